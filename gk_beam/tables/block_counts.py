"""Counts the usable, rejected and doubtful rows of validated blocks, and words the warnings about them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from gk_beam.tables import distortion
from gk_beam.tables.rows import AT_ORIGIN, ValidatedRows
from gk_beam.tables.values import keys

_REASONS_SHOWN = 4
_MANY_AT_ORIGIN = 5  # points; fewer may be real


@dataclass
class BlockCounts:
    """The counts of some blocks, in types that JSON has. `files.audit.AuditSummary` describes the fields."""

    rows: int = 0
    points: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    first_rejections: dict[str, tuple[int, str, str]] = field(default_factory=dict)  # position, value, advice
    notes: list[str] = field(default_factory=list)
    warning_counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    ranges: distortion.Ranges = field(default_factory=dict)
    sample: list[list[float]] = field(default_factory=list)

    def add(self, rows: ValidatedRows) -> None:
        self.rows += rows.size
        self.points += len(rows.coords)
        self.notes = sorted({*self.notes, *rows.block.notes})
        self.ranges = distortion.merge(self.ranges, rows.ranges)
        for topic, count, example in rows.warnings:
            self.warning_counts[topic] += count
            self.examples.setdefault(topic, example)
        self.reasons.update(rows.rejects.reasons)
        for reason in [reason for reason in self.reasons if reason not in self.first_rejections]:
            index = rows.rejects.reasons.index(reason)
            self.first_rejections[reason] = int(rows.rejects.positions[index]), *rows.rejects.details([index])[0]


def describe_reasons(reasons: Counter[str], first_rejections: Mapping[str, str]) -> str:
    """Lists the commonest reasons for rejecting rows, each with its count and where it first arose."""
    commonest = reasons.most_common(_REASONS_SHOWN)
    return "; ".join(f"{reason} ({count:,}, first in {first_rejections[reason]})" for reason, count in commonest)


def describe_doubts(
    warning_counts: Counter[str], examples: Mapping[str, str], ranges: distortion.Ranges
) -> Iterator[str]:
    """Yields warnings about values that are usable, but suspicious."""
    if (count := warning_counts[AT_ORIGIN]) >= _MANY_AT_ORIGIN:
        yield f"{count:,} points are at exactly 0,0, where failed fixes often land; they are counted as they are"
    if warning_counts[keys.MERGED_KEYS]:
        yield keys.merged_keys_note(warning_counts[keys.MERGED_KEYS], examples[keys.MERGED_KEYS])
    yield from distortion.describe(ranges)
