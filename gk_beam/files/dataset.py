"""Decides, before a pipeline starts, which columns of which files to read, and in what splits."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

from gk_beam.errors import InputError
from gk_beam.files import listing, storage, versions
from gk_beam.files.formats import compression, detect, hive, vector_files
from gk_beam.files.formats.source import ColumnHints, FileSource, FormatOptions, OffsetRange
from gk_beam.tables.alignment import check_compatible, for_reference, line_up
from gk_beam.tables.selection import Binding, Selection, bind
from gk_beam.tables.text_models import NO_EMBEDDING, TextModel
from gk_beam.tables.values.crs import Crs

SPLIT_BYTES = 256 << 20  # seconds of work, beside which merging one more sketch is cheap
_MIN_REMOTE_BYTES = 64 << 20  # a worker reads 4 MiB of text at each end of a split to find where rows start
_INSPECT_THREADS = 8  # looking at many remote files is mostly waiting


@dataclass(frozen=True)
class Split:
    """The part of a file that one worker reads at a time. Splits are numbered in the order of the rows."""

    number: int
    binding: Binding[FileSource]
    offset_range: OffsetRange
    vector_cache: str | None = None  # the start of the paths at which to keep the vectors of its texts


@dataclass(frozen=True)
class Dataset:
    """Files that have been inspected, and whose points agree in dimension and coordinate system."""

    bindings: tuple[Binding[FileSource], ...]  # one for each file that has rows
    empty: tuple[str, ...]  # the names of the files that have none
    warnings: tuple[str, ...] = ()  # doubts about how the files were read

    @property
    def geo(self) -> bool:
        """Whether the points are latitude and longitude."""
        return self.bindings[0].geo

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinate columns in the first file."""
        return self.bindings[0].names

    @property
    def name(self) -> str:
        """The name of the first file."""
        return self.bindings[0].source.name

    @property
    def key_names(self) -> tuple[str, ...]:
        """The names of the key's columns in the first file."""
        return self.bindings[0].key_names

    @property
    def model(self) -> TextModel | None:
        """What embeds the points, if they are texts."""
        return self.bindings[0].model

    @cached_property
    def crs(self) -> Crs | None:
        """The coordinate reference system that the files declare for the coordinates, if any does."""
        return next((binding.crs for binding in self.bindings if binding.crs), None)

    @property
    def dimension(self) -> int:
        return self.bindings[0].dimension

    @cached_property
    def size(self) -> int:
        """The stored size of all the files, in bytes."""
        return sum(binding.source.size for binding in self.bindings)

    def without_embedding(self) -> "Dataset":
        """Returns the dataset for a reader that wants the rows, but not the vectors of their texts."""
        bindings = tuple(replace(binding, model=binding.model and NO_EMBEDDING) for binding in self.bindings)
        return replace(self, bindings=bindings)

    def splits(self, target_bytes: int = SPLIT_BYTES) -> list[Split]:
        """Cuts the files into splits of about `target_bytes`. A file that cannot be cut is one split."""
        splits: list[Split] = []
        for binding in self.bindings:
            with compression.wrap_errors(binding.source.name), versions.explain_errors(binding.source.versions):
                min_bytes = 0 if storage.is_local(binding.source.path) else _MIN_REMOTE_BYTES
                for offsets in binding.source.split_ranges(max(target_bytes, min_bytes)):
                    splits.append(Split(len(splits), binding, offsets))
        return splits


def open_dataset(
    patterns: Iterable[str],
    selection: Selection,
    options: FormatOptions | None = None,
    *,
    normalize: bool = False,
    like: Dataset | None = None,
    allow_empty: bool = False,
) -> Dataset:
    """Lists and inspects files, and resolves the selection in each. Raises InputError if they cannot be read together.

    Args:
        patterns: Paths, globs and folders.
        selection: The columns. Where no coordinates are named, the first file's are looked up by name in the others.
        options: What is known of the files' format.
        normalize: Whether the points will be scaled to unit length, which shows that they are not single numbers.
        like: A dataset whose points these are to be compared with. Its first file then counts as the first.
        allow_empty: Whether the files may have no rows at all. The dataset then has no bindings.
    """
    hints = ColumnHints(selection.geo or selection.columns or (), tuple(selection.other_columns))
    files, options = listing.match(patterns), options or FormatOptions()
    with ThreadPoolExecutor(_INSPECT_THREADS) as pool:
        inspected = list(pool.map(lambda file: detect.inspect(file, options, hints), files))
    sources = [source for source in inspected if source.columns]
    if not inspected:
        raise InputError("no file was given, other than markers and checksums")
    if not sources and allow_empty:
        return Dataset((), tuple(source.name for source in inspected))
    if not sources:
        raise InputError(f"no usable row: {inspected[0].name if len(inspected) == 1 else 'every file'} is empty")
    sources, warnings = vector_files.choose_layout(sources, options.vector_per_file, normalize)
    bindings: list[Binding[FileSource]] = []
    given = selection
    standard = like and next((binding for binding in like.bindings if binding.crs), like.bindings[0])  # to agree with
    for source in sources:
        source = hive.add_partition_columns(source, listing.partition_values(source.name))
        first = bindings[0] if bindings else like and like.bindings[0]
        selection = for_reference(given, source) if like else given
        with compression.wrap_errors(source.name):
            if standard and not bindings:  # a reference with further coordinates is refused, not cut to fit
                check_compatible(standard, bind(source, selection))
            binding = bind(source, line_up(selection, source, first, not bindings) if first else selection)
        bindings.append(binding)
        check_compatible(standard or binding, binding)
        if not standard or (binding.crs and not standard.crs):  # a file that declares no system agrees with any
            standard = binding
    return Dataset(tuple(bindings), tuple(source.name for source in inspected if not source.columns), warnings)
