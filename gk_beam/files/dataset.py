"""Deciding, before a pipeline starts, which columns of which files to read, and in what parts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.formats import detect, unpacking
from gk_beam.files.formats.source import FormatOptions, Source, Span, Wanted
from gk_beam.tables.selection import Binding, Selection, bind

SPLIT_BYTES = 256 << 20  # seconds of work, beside which merging one more sketch is cheap
_LEAST_REMOTE_BYTES = 64 << 20  # a worker reads 4 MiB of text at each end of a split to find where rows start
_INSPECTORS = 8  # threads; looking at many remote files is mostly waiting


@dataclass(frozen=True)
class Split:
    """What one worker reads at a time. Splits are numbered in the order of the rows."""

    number: int
    binding: Binding[Source]
    span: Span


@dataclass(frozen=True)
class Dataset:
    bindings: tuple[Binding[Source], ...]
    empty: tuple[str, ...]  # files with no rows

    @property
    def geo(self) -> bool:
        return self.bindings[0].geo

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.bindings[0].names

    @property
    def dimension(self) -> int:
        return self.bindings[0].dimension

    @property
    def size(self) -> int:
        return sum(binding.source.size for binding in self.bindings)

    def splits(self, target_bytes: int = SPLIT_BYTES) -> list[Split]:
        found: list[Split] = []
        for binding in self.bindings:
            with unpacking.naming(binding.source.name):
                least = 0 if storage.is_local(binding.source.path) else _LEAST_REMOTE_BYTES
                for span in binding.source.spans(max(target_bytes, least)):
                    found.append(Split(len(found), binding, span))
        return found


def open_dataset(patterns: Iterable[str], selection: Selection, options: FormatOptions | None = None) -> Dataset:
    asked = selection.geo or selection.columns
    wanted = Wanted(asked or (), tuple(selection.besides))
    with ThreadPoolExecutor(_INSPECTORS) as pool:
        found = list(
            pool.map(lambda file: detect.inspect(file, options or FormatOptions(), wanted), listing.match(patterns))
        )
    sources = [source for source in found if source.columns]
    if not found:
        raise InputError("no file was given, other than markers and checksums")
    if not sources:
        raise InputError(f"no usable row: {found[0].name if len(found) == 1 else 'every file'} is empty")
    first = _bind(sources[0], selection)
    bindings = [first]
    for source in sources[1:]:
        # Files line up by name, but each says for itself where its geometry is.
        own = first.geo or first.crs or not first.source.named or (first.source.default_columns and not source.named)
        bindings.append(_bind(source, selection if asked or own else replace(selection, columns=first.names)))
        _check_alike(first, bindings[-1])
    return Dataset(tuple(bindings), tuple(source.name for source in found if not source.columns))


def open_reference(plan: Dataset, patterns: Sequence[str], selection: Selection, options: FormatOptions) -> Dataset:
    """The plan of another set of files, whose points are to be compared with those of `plan`."""
    other, first = open_dataset(patterns, selection, options), plan.bindings[0]
    _check_alike(first, other.bindings[0])
    by_name = first.source.named and other.bindings[0].source.named and not (first.geo or first.crs)
    if by_name and first.names[1:] and other.coordinates != first.names and not selection.columns:
        return open_dataset(patterns, replace(selection, columns=first.names), options)
    return other


def _bind(source: Source, selection: Selection) -> Binding[Source]:
    with unpacking.naming(source.name):
        return bind(source, selection)


def _check_alike(first: Binding[Source], other: Binding[Source]) -> None:
    one, name = first.source.name, other.source.name
    if other.geo != first.geo:
        raise InputError(f"only one of {one} and {name} says that it is in degrees; give --geo or --columns")
    if other.dimension != first.dimension:
        raise InputError(f"{name} has points of dimension {other.dimension}, but {one} has dimension {first.dimension}")
    differs = not first.geo and first.crs and other.crs and str(first.crs) != str(other.crs)
    if differs and not (first.crs and first.crs.in_degrees() and other.crs and other.crs.in_degrees()):
        raise InputError(f"{name} has the crs {other.crs}, but {one} has {first.crs}; project them to one system")
