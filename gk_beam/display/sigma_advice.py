"""Words the advice on sigma: what a profile concludes, and the warnings about a count that says little."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.display import table
from gk_beam.display.thinning_summary import format_pair

if TYPE_CHECKING:
    from gk_beam.profiling.advice import Advice
    from gk_beam.sketches.settings import Settings

_ALL_DISTINCT = 0.99  # a diversity index of this share of the rows means that sigma is too small
_ALL_ALIKE = 1.05  # and one this low means that it is too large
_LEAST_ROWS = 10  # in a group; fewer are all distinct or all alike at most sigmas
_CROWD_DECIDES = "many loosely related rows, and not duplicates, decide the count"


def describe_doubt(indices: Sequence[float], crowded: int, rows: float, settings: Settings, profile: str) -> str | None:
    """Returns a warning if sigma seems too small or too large.

    Args:
        indices: The diversity index of each group.
        crowded: In how many of the groups the crowd decides it.
        rows: How many rows the groups have together.
        settings: Those of the sigma.
        profile: The user's name for a profile.
    """
    at = f"at sigma {table.format_sigma(settings.sigma, geo=settings.geo)}"
    if crowded:
        where = "" if len(indices) == 1 else f" in {crowded:,} of {len(indices):,} results"
        return f"{at} {_CROWD_DECIDES}{where}; {profile} suggests a smaller sigma"
    if rows < _LEAST_ROWS * len(indices) or not any(indices):
        return None
    if sum(indices) >= _ALL_DISTINCT * rows:
        return f"{at} nearly every point is distinct; {profile} shows what larger sigmas give"
    if max(indices) <= _ALL_ALIKE:
        return f"{at} all the points count as the same; {profile} shows what smaller sigmas give"
    return None


def render_pairs(advice: Advice, heading: str) -> str:
    """Lays out each sigma's crowd share and example, or nothing if there are none. `heading` says what names a row."""
    if not advice.pairs:
        return ""
    rows = [["sigma", "crowd", table.escape(heading), "is about half alike to"]]
    for count, pair in zip(advice.counts, advice.pairs, strict=True):
        names = ["-", ""] if pair is None else format_pair(pair.first, pair.second)
        rows.append([table.format_sigma(count.sigma, geo=False), f"{count.crowd_share:.0%}", *names])
    legend = "crowd  how much of the density comes from rows that are under a quarter alike"
    return f"{table.align(rows, '>><<')}\n\n{legend}"


def list_conclusions(advice: Advice, settings: Settings) -> list[str]:
    """Returns sentences on where the crowd decides the count, and on which sigma to take."""

    def name(sigma: float) -> str:
        cosine = f" (cosine {table.format_half_alike_cosine(sigma)})" if settings.normalize else ""
        return table.format_sigma(sigma, geo=settings.geo) + cosine

    crowded = [f"{count.sigma:.12g}" for count in advice.counts if count.crowd_decides]
    sentences = [f"at sigma {', '.join(crowded)} {_CROWD_DECIDES}"] if crowded else []
    if advice.plateau:
        sigma, clusters = advice.plateau
        last = f"the diversity levels off near sigma {name(sigma)}: the data has about {clusters:,.0f} natural clusters"
    elif advice.suggested:
        last = f"try sigma {name(advice.suggested)}, the largest at which duplicates clearly decide the count"
    elif advice.pairs:
        last = "no sigma here is clear of the crowd, so try smaller ones"
    else:
        last = "no plateau stands out, so choose the distance within which you would call two points alike"
    return [*sentences, last]
