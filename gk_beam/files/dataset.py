"""Deciding, before a pipeline starts, which columns of which files to read, and in what parts."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats import detect
from gk_beam.files.formats.source import FormatOptions, Source, Span
from gk_beam.files.formats.text import streams
from gk_beam.tables.selection import Binding, Selection, bind

SPLIT_BYTES = 256 << 20  # seconds of work, beside which merging one more sketch is cheap
_INSPECTORS = 8  # threads; looking at many remote files is mostly waiting


@dataclass(frozen=True)
class Split:
    """What one worker reads at a time. Splits are numbered in the order of the rows."""

    number: int
    binding: Binding[Source]
    span: Span


@dataclass(frozen=True)
class Plan:
    bindings: tuple[Binding[Source], ...]
    geo: bool
    empty: tuple[str, ...]  # files with no rows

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
            with streams.naming(binding.source.name):
                for span in binding.source.spans(target_bytes):
                    found.append(Split(len(found), binding, span))
        return found


def make_plan(patterns: Iterable[str], selection: Selection, options: FormatOptions | None = None) -> Plan:
    asked = selection.geo or selection.columns
    hints = [*(asked or ()), *selection.besides]
    with ThreadPoolExecutor(_INSPECTORS) as pool:
        found = list(
            pool.map(lambda file: detect.inspect(file, options or FormatOptions(), hints), storage.match(patterns))
        )
    sources = [source for source in found if source.columns]
    if not found:
        raise InputError("no file was given")
    if not sources:
        raise InputError(f"no usable row: {found[0].name if len(found) == 1 else 'every file'} is empty")
    first = sources[0]
    bindings = [bind(first, selection)]
    for source in sources[1:]:
        by_name = not asked and first.named and (source.named or first.default_columns is None)
        bindings.append(bind(source, replace(selection, columns=bindings[0].names) if by_name else selection))
        if bindings[-1].dimension != bindings[0].dimension:
            raise InputError(
                f"{source.name} has points of dimension {bindings[-1].dimension}, "
                f"but {first.name} has dimension {bindings[0].dimension}"
            )
        if not asked and source.default_geo != first.default_geo:
            raise InputError(f"only one of {first.name} and {source.name} is GeoJSON; read them apart, then merge")
    geo = bool(selection.geo) or (not asked and first.default_geo)
    return Plan(tuple(bindings), geo, tuple(source.name for source in found if not source.columns))
