"""Decides, before a pipeline starts, which columns of which files to read, and in what splits."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.formats import compression, detect
from gk_beam.files.formats.source import ColumnHints, FileSource, FormatOptions, OffsetRange
from gk_beam.tables.selection import Binding, Selection, bind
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


@dataclass(frozen=True)
class Dataset:
    """Files that have been inspected, and whose points agree in dimension and coordinate system."""

    bindings: tuple[Binding[FileSource], ...]  # one for each file that has rows
    empty: tuple[str, ...]  # the names of the files that have none

    @property
    def geo(self) -> bool:
        """Whether the points are latitude and longitude."""
        return self.bindings[0].geo

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinate columns in the first file."""
        return self.bindings[0].names

    @property
    def crs(self) -> Crs | None:
        """The coordinate reference system that the files declare for the coordinates, if any does."""
        return next((binding.crs for binding in self.bindings if binding.crs), None)

    @property
    def dimension(self) -> int:
        return self.bindings[0].dimension

    @property
    def size(self) -> int:
        """The stored size of all the files, in bytes."""
        return sum(binding.source.size for binding in self.bindings)

    def splits(self, target_bytes: int = SPLIT_BYTES) -> list[Split]:
        """Cuts the files into splits of about `target_bytes`. A file that cannot be cut is one split."""
        splits: list[Split] = []
        for binding in self.bindings:
            with compression.wrap_errors(binding.source.name):
                min_bytes = 0 if storage.is_local(binding.source.path) else _MIN_REMOTE_BYTES
                for offsets in binding.source.split_ranges(max(target_bytes, min_bytes)):
                    splits.append(Split(len(splits), binding, offsets))
        return splits


def open_dataset(patterns: Iterable[str], selection: Selection, options: FormatOptions | None = None) -> Dataset:
    """Lists and inspects files, and resolves the selection in each. Raises InputError if they cannot be read together.

    Where no coordinates are named, the first file's are looked up by name in the others. The exceptions are geometry
    and columns without names, which each file finds for itself.
    """
    requested = selection.geo or selection.columns
    hints = ColumnHints(requested or (), tuple(selection.other_columns))
    files = listing.match(patterns)
    with ThreadPoolExecutor(_INSPECT_THREADS) as pool:
        inspected = list(pool.map(lambda file: detect.inspect(file, options or FormatOptions(), hints), files))
    sources = [source for source in inspected if source.columns]
    if not inspected:
        raise InputError("no file was given, other than markers and checksums")
    if not sources:
        raise InputError(f"no usable row: {inspected[0].name if len(inspected) == 1 else 'every file'} is empty")
    first = _bind(sources[0], selection)
    bindings = [first]
    for source in sources[1:]:
        has_names = first.source.named and (source.named or not first.source.default_columns)
        by_name = has_names and not (requested or first.geo or first.crs)
        bindings.append(_bind(source, replace(selection, columns=first.names) if by_name else selection))
        _check_compatible(first, bindings[-1])
    return Dataset(tuple(bindings), tuple(source.name for source in inspected if not source.columns))


def open_reference(dataset: Dataset, patterns: Sequence[str], selection: Selection, options: FormatOptions) -> Dataset:
    """Opens the files whose points are to be compared with those of `dataset`, with columns lined up by name."""
    reference, first = open_dataset(patterns, selection, options), dataset.bindings[0]
    _check_compatible(first, reference.bindings[0])
    by_name = first.source.named and reference.bindings[0].source.named and not (first.geo or first.crs)
    if by_name and len(first.names) > 1 and reference.coordinates != first.names and not selection.columns:
        return open_dataset(patterns, replace(selection, columns=first.names), options)
    return reference


def _bind(source: FileSource, selection: Selection) -> Binding[FileSource]:
    with compression.wrap_errors(source.name):
        return bind(source, selection)


def _check_compatible(first: Binding[FileSource], other: Binding[FileSource]) -> None:
    """Raises InputError unless two files' points have one dimension and one coordinate system."""
    one, name = first.source.name, other.source.name
    if other.geo != first.geo:
        raise InputError(f"only one of {one} and {name} says that it is in degrees; give --geo or --columns")
    if other.dimension != first.dimension:
        raise InputError(f"{name} has points of dimension {other.dimension}, but {one} has dimension {first.dimension}")
    differs = not first.geo and first.crs and other.crs and str(first.crs) != str(other.crs)
    if differs and not (first.crs and first.crs.in_degrees() and other.crs and other.crs.in_degrees()):
        raise InputError(f"{name} has the crs {other.crs}, but {one} has {first.crs}; project them to one system")
