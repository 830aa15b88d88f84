"""Chooses a given number of rows that stand for the rest.

Spreading the choice evenly picks outliers, and following the density picks copies. So it does one and then the other.

1. A row's *gap* is its distance to the nearest row of better rank. The N rows of widest gap are the winners of a hard
   race, so the next widest gap is the *spacing* of N evenly spread rows. It is the only scale that the data must give.
2. The *candidates* are the rows whose gap is over 0.6 spacings. That leaves one of each group of near-copies.
3. A row whose gap is over two spacings is chosen outright, so that no separate group is left out.
4. Greedy facility location chooses the rest. It maximizes the sum, over all the candidates, of each one's greatest
   likeness to a chosen one.

A key that is too large for this is cut into parts (`planners.PartPlanner`), and gaps are measured within each. The
widest are then measured again across the parts, since a group may lie in several. Each part's *quota* is how many of
the key's N widest gaps it has. The constants were chosen on embeddings of texts and on images of digits.
"""

import math
import numbers
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask
from gk_beam.kernels.jit import kernel
from gk_beam.kernels.pairs.gram_sums import squared_distance
from gk_beam.kernels.pairs.kernel_sums import TREE_DIMENSION
from gk_beam.kernels.pairs.matches import Matcher, Matches
from gk_beam.neighbours.greedy_pass import LOOPED_ROWS
from gk_beam.neighbours.kmeans_lists import NearestPoints
from gk_beam.neighbours.query_kinds import NEAREST
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches.distinct import group_equal_rows

CANDIDATE_GAP, SEPARATE_GAP, LIKENESS_SIGMA = 0.6, 2.0, 0.45  # in spacings
NEIGHBOURS = 32  # a candidate stands only for so many of the nearest
CANDIDATES_PER_ROW = 24  # at most, for each row to choose; with more, their neighbours would not cover the rest
REMEASURED_ROWS = 10_000  # of all a key's parts together
BINS_PER_DOUBLING = 64  # of the histogram of gaps from which quotas are set


class Amount(NamedTuple):
    """How many of each key's rows to keep: a number, or else a share."""

    rows: int | None
    share: Fraction = Fraction(1)

    @classmethod
    def parse(cls, keep: object, name: str = "keep") -> "Amount":
        """Takes a whole number, or text such as "500" or "10%". `name` is for the error."""
        text = str(keep).strip() if isinstance(keep, str | numbers.Integral) else ""
        if re.fullmatch("[0-9]+", text) and int(text):
            return cls(int(text))
        if re.fullmatch(r"[0-9]*\.?[0-9]+ ?%", text) and 0 < (percent := Fraction(text[:-1].strip())) <= 100:
            return cls(None, percent / 100)
        raise ValueError(f"{name} must be a number of rows, such as 500, or a share, such as '10%', not {keep!r}")

    def of(self, rows: int) -> int:
        """Returns how many of so many rows to keep. A share is rounded to the nearest row, and is at least one."""
        return min(self.rows or max(math.floor(self.share * rows + Fraction(1, 2)), 1), rows)


def _unit_of(coords: Coords) -> float:
    """Returns a length of the order of the points' extent, in which squared distances neither overflow nor vanish."""
    return float(np.ptp(coords, axis=0).max()) or 1.0


def measure_gaps(coords: Coords) -> Floats:
    """Returns each point's distance to the nearest one before it. That is infinite for the first."""
    firsts, gaps = group_equal_rows(coords, None)[0], np.zeros(len(coords))
    gaps[firsts] = _measure_distinct_gaps(coords if len(firsts) == len(coords) else coords[firsts])
    return gaps


def _measure_distinct_gaps(coords: Coords) -> Floats:
    unit, best = _unit_of(coords), Matches.none(len(coords))
    _search_earlier_in_runs(coords, LOOPED_ROWS, unit, best.costs)
    size = LOOPED_ROWS
    while size < len(coords):  # the second of each two runs searches the first, and then they are one run
        for start in range(size, len(coords), 2 * size):
            earlier = Matcher(coords[start - size : start], np.zeros(size), np.arange(size), unit, NEAREST)
            earlier.update_matches(coords, best, np.arange(start, min(start + size, len(coords))))
        size *= 2
    return np.asarray(np.sqrt(best.costs) * unit)


def _to_finite(gaps: Floats) -> Floats:
    """Returns the gaps with the first row's set to the widest of the others."""
    return np.asarray(np.minimum(gaps, gaps.max(initial=0.0, where=np.isfinite(gaps))))


def _descending(values: Floats) -> Ints:
    return np.argsort(-values, kind="stable")


class PartGaps(NamedTuple):
    """What the quotas need to know of one part."""

    widest_rows: SearchRows
    widest_gaps: Floats
    bins: Floats  # the histogram of the other rows' gaps
    counts: Ints

    @classmethod
    def of(cls, rows: SearchRows, gaps: Floats, parts: int) -> "PartGaps":
        widest, others = np.split(_descending(gaps), [math.ceil(REMEASURED_ROWS / parts)])
        return cls(rows.take(widest), gaps[widest], *np.unique(_to_bins(gaps[others]), return_counts=True))


class Quota(NamedTuple):
    """How many rows one part keeps, and what its widest gaps are once the other parts count too."""

    rows: int
    widest_gaps: Floats

    def correct(self, gaps: Floats) -> Floats:
        corrected = gaps.copy()
        corrected[_descending(gaps)[: len(self.widest_gaps)]] = self.widest_gaps
        return corrected


def _to_bins(gaps: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.floor(BINS_PER_DOUBLING * np.log2(gaps)))


def share_out(parts: Sequence[PartGaps], amount: Amount) -> list[Quota]:
    """Returns the quota of each part of one key. The parts share the last bin in proportion to their rows in it."""
    rows, gaps = SearchRows.concat([p.widest_rows for p in parts]), np.concatenate([p.widest_gaps for p in parts])
    order, sizes = rows.rank_order(), [len(part.widest_gaps) for part in parts]
    gaps[order] = _to_finite(np.minimum(gaps[order], measure_gaps(rows.coords[order])))
    bins = np.concatenate([_to_bins(gaps), *(part.bins for part in parts)])
    counts = np.concatenate([np.ones(len(gaps), np.int64), *(part.counts for part in parts)])
    owners = np.repeat([*range(len(parts))] * 2, sizes + [len(part.bins) for part in parts])
    total, by_bin = amount.of(int(counts.sum())), _descending(bins)
    last_bin = bins[by_bin[np.searchsorted(np.cumsum(counts[by_bin]), total)]]
    above = np.bincount(owners, counts * (bins > last_bin)).astype(np.int64)
    within = np.bincount(owners, counts * (bins == last_bin)).astype(np.int64)
    shared = np.diff(np.cumsum(within) * (total - above.sum()) // within.sum(), prepend=0)
    return list(map(Quota, (above + shared).tolist(), np.split(gaps, np.cumsum(sizes[:-1], dtype=int))))


def choose(coords: Coords, gaps: Floats, count: int) -> tuple[Mask, float]:
    """Returns which `count` of some points in rank order to keep, and their spacing.

    If there are too few distinct points, the copies of best rank make up the number, and the spacing is 0.
    """
    widest_first, chosen = _descending(gaps), np.zeros(len(coords), bool)
    spacing = float(gaps[widest_first[count]]) if 0 < count < len(coords) else 0.0
    if not spacing:
        chosen[widest_first[:count]] = True
        return chosen, spacing
    is_separate = _to_finite(gaps) > SEPARATE_GAP * spacing
    sampled = np.flatnonzero(gaps > CANDIDATE_GAP * spacing)[: max(CANDIDATES_PER_ROW * count, NEIGHBOURS)]
    candidates = np.union1d(sampled, np.flatnonzero(is_separate))
    points, sigma = coords[candidates], LIKENESS_SIGMA * spacing
    neighbours = _nearest_neighbours(points, sigma, min(NEIGHBOURS + 1, len(points)))
    likeness, picks = np.empty(neighbours.shape), np.empty(count, np.int64)
    _fill_likeness(points, neighbours, sigma, likeness)
    gains = np.where(is_separate[candidates], np.inf, likeness.sum(axis=1))
    _locate_facilities(neighbours, likeness, gains, _descending(gains), np.zeros(len(points)), picks)
    chosen[candidates[picks]] = True
    return chosen, spacing


def find_nearest(dropped: Coords, kept: Coords, sigma: float) -> tuple[Ints, Floats]:
    """Returns the index of each dropped point's nearest kept point, and their squared distance in sigmas."""
    firsts = group_equal_rows(kept, None)[0]
    matcher = Matcher(kept[firsts], np.zeros(len(firsts)), firsts, sigma, NEAREST)
    matcher.update_matches(dropped, best := Matches.none(len(dropped)))
    return best.ids, best.costs


def _nearest_neighbours(points: Coords, sigma: float, count: int) -> Ints:
    """Returns the indices of each point's `count` nearest, itself included."""
    if points.shape[1] > TREE_DIMENSION // 2:
        return NearestPoints(points, sigma).nearest(points, count)
    from scipy.spatial import cKDTree  # slow to import, and only `keep` gets here

    return np.asarray(cKDTree(points).query(points, count, workers=threads.thread_count())[1], np.int64)


@kernel
def _search_earlier_in_runs(coords: Coords, size: int, unit: float, least: Floats) -> None:
    """Lowers `least` to each point's squared distance from the nearest before it in its run of `size` points."""
    for i in range(len(coords)):
        for j in range(i - i % size, i):
            least[i] = min(least[i], squared_distance(coords, i, coords, j, unit))


@kernel
def _fill_likeness(points: Coords, neighbours: Ints, sigma: float, likeness: Floats) -> None:
    for i in range(len(points)):
        for k in range(neighbours.shape[1]):
            likeness[i, k] = np.exp(-0.5 * squared_distance(points, i, points, neighbours[i, k], sigma))


@kernel
def _locate_facilities(
    neighbours: Ints, likeness: Floats, gains: Floats, heap: Ints, covered: Floats, picks: Ints
) -> None:
    """Fills `picks` greedily. `covered` is each point's greatest likeness to a pick, and a gain is what a pick adds.

    Gains only fall, so the heap of points by their last known gain is lazy: its top is picked if that gain still holds.
    A point whose gain is given as infinite is picked in any case.
    """
    picked = 0
    while picked < len(picks):
        top, gain = heap[0], 0.0
        for k in range(neighbours.shape[1]):
            gain += max(likeness[top, k] - covered[neighbours[top, k]], 0.0)
        if gain >= gains[top] or gains[top] == np.inf:
            for k in range(neighbours.shape[1]):
                covered[neighbours[top, k]] = max(covered[neighbours[top, k]], likeness[top, k])
            picks[picked], gain = top, -1.0
            picked += 1
        gains[top] = gain
        _sift_down(heap, gains)


@kernel
def _sift_down(heap: Ints, gains: Floats) -> None:
    """Restores a heap, whose top has the greatest gain, after that gain has fallen."""
    node, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and gains[heap[child + 1]] > gains[heap[child]]:
            child += 1
        if gains[heap[child]] <= gains[heap[node]]:
            return
        heap[node], heap[child] = heap[child], heap[node]
        node, child = child, 2 * child + 1
