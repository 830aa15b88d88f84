"""The random ranks by which rows are thinned, and the races between them.

The method is the *exponential race* of Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics". Each
row draws a *rank* E / w, where E is a standard exponential variable and w is the row's weight. Think of the rank as a
finishing time: among any rows, each has the lowest rank with a chance in proportion to its weight.

- In the *soft* race, a row is dropped if some other row's rank, divided by the likeness of the two, is below its own
  rank. Rows under `MIN_LIKENESS` do not compete. So a row is kept with the chance w / its density among those that do.
- In the *hard* race, a row loses if some row within a given distance, the *edge*, has a lower rank. The winners are
  rows that a greedy pass keeps, so this race is a step of `greedy_rounds.py`.

Both are searches for a match. With distances in sigmas, 2 ln(rank / likeness) = distance² + 2 ln(rank). That is a
match rule's cost, slope * distance² - bias, with a slope of 1 and a bias of -2 ln(rank). The hard race has a slope of
0, so that within its radius the rank alone counts. Either way, a row wins if it is its own match.
"""

import math
import numbers

import numpy as np

from gk_beam.kernels.arrays import Floats, Mask, Words
from gk_beam.kernels.hashing import HashPurpose, salt
from gk_beam.kernels.pairs.matches import MatchRule
from gk_beam.neighbours import row_hashes
from gk_beam.neighbours.query_kinds import QueryResults
from gk_beam.neighbours.search_rows import SearchRows

MIN_LIKENESS = 0.01  # rows less alike do not compete, or one very low rank would drop thousands of unrelated rows
SOFT_RACE = MatchRule(1.0, -2 * math.log(MIN_LIKENESS))  # the slope, and the squared radius in sigmas
HARD_RACE = MatchRule(0.0, 1 + 1e-12)  # sigma is the edge; a pair exactly that far apart competes, however it rounds


def draw_biases(hashes: Words, weights: Floats, seed: int) -> Floats:
    """Draws each row's rank from its hash, and returns -2 ln(rank). A row of weight 0 gets -inf, and is never kept."""
    exponentials = -np.log(row_hashes.to_uniform(row_hashes.combine(hashes, salt(seed, HashPurpose.RANKS))))
    with np.errstate(divide="ignore"):
        return np.asarray(2 * np.log(weights / exponentials))


def kept_mask(rows: SearchRows, results: QueryResults) -> Mask:
    """Returns which rows are kept, given the results of their race: those that are their own match."""
    return np.asarray(results["match"] == rows.search_ids)


def cosine_to_distance(cosine: float) -> float:
    """Returns the distance between two unit vectors that have this cosine."""
    if isinstance(cosine, bool) or not isinstance(cosine, numbers.Real) or not -1 <= cosine <= 1:
        raise ValueError(f"cosine must be from -1 to 1, such as 0.95, not {cosine!r}")
    return math.sqrt(2 * (1 - cosine))
