"""The account of every row that was read: how many there were, and which were rejected and why.

A worker knows only a row's position within its split. It leaves a tally, and the launcher, which sees them all, turns
positions into row numbers. Files are named by split, so a split that is read twice is counted once.
"""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Split
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import Request, Span
from gk_beam.tables.copies import jsonable
from gk_beam.tables.faults import OTHER_COLUMNS
from gk_beam.tables.rows import Rows

_SHOWN_CHARACTERS = 120  # of a row in a message
_SAMPLE_VALUES = 1 << 15  # coordinates; enough to judge the spread of each column
REJECT_FIELDS = ("file", "row", "reason", "data", "found", "advice")


@dataclass(frozen=True)
class Audit:
    folder: str
    strict: bool = False
    keep_rows: bool = False
    keep_sample: bool = False

    def watch(self, split: Split, blocks: Iterator[Rows]) -> Iterator[Rows]:
        """Passes the blocks on, and leaves the split's tally once they are done."""
        tally = _Tally()
        with contextlib.ExitStack() as stack:
            kept = stack.enter_context(storage.atomic_write(self._path("rejects", split))) if self.keep_rows else None
            for rows in blocks:
                if rows.rejects and self.strict:
                    raise _stop(split, rows)
                if self.keep_sample and not split.number and not tally.sample:
                    tally.sample = rows.coords[: _SAMPLE_VALUES // split.binding.dimension].tolist()
                tally.add(rows)
                if kept is not None and (rejects := rows.rejects):
                    details = rejects.details(list(range(len(rejects))))
                    for entry in zip(rejects.positions.tolist(), rejects.reasons, rejects.rows(), details, strict=True):
                        kept.write(json.dumps(jsonable(entry, as_printed=True)).encode() + b"\n")
                yield rows
        with storage.atomic_write(self._path("tally", split)) as file:
            file.write(json.dumps(vars(tally)).encode())

    def summary(self, splits: Sequence[Split]) -> "AuditSummary":
        summary = AuditSummary()
        before = 0  # rows in the file's earlier splits
        for split in splits:
            name, before = split.binding.source.name, before if split.span.start else 0
            with storage.open_file(self._path("tally", split)) as file:
                tally = _Tally(**json.load(file))
            summary.offsets.append(before)
            summary.starts.append(summary.rows)
            summary.rows += tally.rows
            summary.points.append(tally.points)
            summary.sample += tally.sample
            summary.reasons.update(tally.reasons)
            summary.remarks.update(tally.remarks)
            summary.examples = tally.examples | summary.examples
            for reason, (position, found, advice) in tally.firsts.items():
                summary.firsts.setdefault(reason, f"row {before + position} of {name}, which has {found}; {advice}")
            summary.notes.update(dict.fromkeys(f"{name} {note}" for note in tally.notes))
            before += tally.rows
        return summary

    def rejected_rows(self, splits: Sequence[Split], summary: "AuditSummary") -> Iterator[dict[str, Any]]:
        for split, offset in zip(splits, summary.offsets, strict=True):
            with storage.open_file(self._path("rejects", split)) as file:
                for position, reason, data, detail in map(json.loads, file):
                    values = split.binding.source.name, offset + position, reason, data, *detail
                    yield dict(zip(REJECT_FIELDS, values, strict=True))

    def _path(self, kind: str, split: Split) -> str:
        return f"{self.folder}/{kind}-{split.number}"


@dataclass
class _Tally:
    """What a worker leaves of one split. `AuditSummary` describes the fields."""

    rows: int = 0
    points: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, tuple[int, str, str]] = field(default_factory=dict)  # the position, the value and the advice
    notes: list[str] = field(default_factory=list)
    remarks: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    sample: list[list[float]] = field(default_factory=list)

    def add(self, rows: Rows) -> None:
        self.rows, self.points = self.rows + rows.size, self.points + len(rows.coords)
        self.notes = sorted({*self.notes, *rows.notes})
        for topic, count, example in rows.remarks:
            self.remarks[topic] += count
            self.examples.setdefault(topic, example)
        self.reasons.update(rows.rejects.reasons)
        for reason in [reason for reason in self.reasons if reason not in self.firsts]:
            place = rows.rejects.reasons.index(reason)
            self.firsts[reason] = int(rows.rejects.positions[place]), *rows.rejects.details([place])[0]


@dataclass
class AuditSummary:
    rows: int = 0  # usable or not
    points: list[int] = field(default_factory=list)  # in each split's usable rows
    remarks: Counter[str] = field(default_factory=Counter)  # by topic, the rows remarked on
    examples: dict[str, str] = field(default_factory=dict)  # by topic
    sample: list[list[float]] = field(default_factory=list)  # the first points, if they were asked for
    reasons: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, str] = field(default_factory=dict)  # where each reason first arose, and with what value
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set
    offsets: list[int] = field(default_factory=list)  # the number within its file of each split's first row
    starts: list[int] = field(default_factory=list)  # the same, counting on from file to file

    @property
    def rejected(self) -> int:
        return self.reasons.total()


def _stop(split: Split, rows: Rows) -> InputError:
    source = split.binding.source
    with unpacking.naming(source.name):
        earlier = source.read(Span(0, split.span.start), Request(split.binding.kinds())) if split.span.start else ()
        row = sum(block.size for block in earlier) + rows.rejects.positions[0]
    shown = json.dumps(jsonable(rows.rejects.rows()[0], as_printed=True), ensure_ascii=False)
    if len(shown) > _SHOWN_CHARACTERS:
        shown = shown[:_SHOWN_CHARACTERS] + "..."
    found, advice = rows.rejects.details([0])[0]
    value = f" ({found})" if shown.endswith("...") and not found.endswith("...") else ""
    advice = "" if advice == OTHER_COLUMNS else f"; {advice}"
    return InputError(
        f"row {row} of {source.name} (counting from 0): {rows.rejects.reasons[0]}{value}: {shown}{advice}"
    )
