"""The account of every row that was read: how many there were, and which were rejected and why.

A worker knows only a row's position within its split. It leaves a tally, and the launcher, which sees them all, turns
positions into row numbers. Files are named by split, so a split that is read twice is counted once.
"""

import contextlib
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Split
from gk_beam.files.formats.source import Request, Span
from gk_beam.files.formats.text import streams
from gk_beam.tables.rows import Rows

_SHOWN_CHARACTERS = 120  # of a row in a message


@dataclass(frozen=True)
class Audit:
    folder: str
    strict: bool = False
    keep_rows: bool = False

    def watch(self, split: Split, blocks: Iterator[Rows]) -> Iterator[Rows]:
        """Passes the blocks on, and leaves the split's tally once they are done."""
        size = 0
        reasons: Counter[str] = Counter()
        firsts: dict[str, int] = {}
        notes: set[str] = set()
        with contextlib.ExitStack() as stack:
            kept = stack.enter_context(storage.atomic_write(self._path("rejects", split))) if self.keep_rows else None
            for rows in blocks:
                size += rows.size
                notes.update(rows.notes)
                if rejects := rows.rejects:
                    if self.strict:
                        raise _stop(split, rows)
                    positions = rejects.positions.tolist()
                    reasons.update(rejects.reasons)
                    firsts = dict(zip(reversed(rejects.reasons), reversed(positions), strict=True)) | firsts
                    if kept is not None:
                        for entry in zip(positions, rejects.reasons, rejects.rows(), strict=True):
                            kept.write(json.dumps(_jsonable(entry)).encode() + b"\n")
                yield rows
        with storage.atomic_write(self._path("tally", split)) as file:
            file.write(json.dumps([size, reasons, firsts, sorted(notes)]).encode())

    def summary(self, splits: Sequence[Split]) -> "Summary":
        summary = Summary()
        before: Counter[str] = Counter()
        for split in splits:
            name = split.binding.source.name
            with storage.open_file(self._path("tally", split)) as file:
                size, reasons, firsts, notes = json.load(file)
            summary.offsets.append(before[name])
            summary.starts.append(summary.rows)
            summary.rows += size
            summary.reasons.update(reasons)
            for reason, position in firsts.items():
                summary.firsts.setdefault(reason, f"row {before[name] + position} of {name}")
            summary.notes.update(dict.fromkeys(f"{name} {note}" for note in notes))
            before[name] += size
        return summary

    def rejected_rows(self, splits: Sequence[Split], summary: "Summary") -> Iterator[dict[str, Any]]:
        for split, offset in zip(splits, summary.offsets, strict=True):
            with storage.open_file(self._path("rejects", split)) as file:
                for position, reason, data in map(json.loads, file):
                    yield {"file": split.binding.source.name, "row": offset + position, "reason": reason, "data": data}

    def _path(self, kind: str, split: Split) -> str:
        return f"{self.folder}/{kind}-{split.number}"


@dataclass
class Summary:
    rows: int = 0  # usable or not
    reasons: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, str] = field(default_factory=dict)  # where each reason first arose
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set
    offsets: list[int] = field(default_factory=list)  # the number within its file of each split's first row
    starts: list[int] = field(default_factory=list)  # the same, counting on from file to file

    @property
    def rejected(self) -> int:
        return self.reasons.total()


def _stop(split: Split, rows: Rows) -> InputError:
    source = split.binding.source
    with streams.naming(source.name):
        earlier = source.read(Span(0, split.span.start), Request(split.binding.kinds())) if split.span.start else ()
        row = sum(block.size for block in earlier) + rows.rejects.positions[0]
    shown = json.dumps(_jsonable(rows.rejects.rows()[0]), ensure_ascii=False)
    if len(shown) > _SHOWN_CHARACTERS:
        shown = shown[:_SHOWN_CHARACTERS] + "..."
    return InputError(f"row {row} of {source.name} (counting from 0): {rows.rejects.reasons[0]}: {shown}")


def _jsonable(value: Any) -> Any:
    """JSON has no NaN, time, decimal or bytes, so those are kept as text."""
    if isinstance(value, dict):
        return {str(name): _jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)
