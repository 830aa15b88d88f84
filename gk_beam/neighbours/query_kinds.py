"""What a query row asks of the reference rows, how its results from several shards merge, and how they are checked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Ints
from gk_beam.kernels.pairs.matches import NO_MATCH, MatchRule
from gk_beam.neighbours.search_rows import SearchRows

NEAREST = MatchRule()  # where every bias is 0, the cost is the squared distance in sigmas
CHECK_TOLERANCE = 0.05  # a checked density is right if it is within this share of the exact one
_GOOD_SHARE = 0.9  # if a smaller share of the checked rows is right, that is worth a warning

QueryResults = NDArray[np.void]  # a record for each query row, with the fields that `QueryKind` describes


class CheckResult(NamedTuple):
    """The result of the *exact check*: k-means lists are approximate, so a sample of rows is also searched exactly."""

    rows_checked: int
    rows_right: int

    def describe(self, phrase: str) -> tuple[str, bool] | None:
        """Returns a sentence for the user, and whether it is a warning; or None if no row needed checking."""
        if not self.rows_checked:
            return None
        share = self.rows_right / self.rows_checked
        sentence = f"of {self.rows_checked:,} rows checked exactly, {share:.1%} of the {phrase}"
        return (f"{sentence}; a smaller epsilon probes more lists", True) if share < _GOOD_SHARE else (sentence, False)


@dataclass(frozen=True)
class QueryKind:
    """What every query row of a search asks for: its density, its match, or both.

    Attributes:
        sigma: The kernel's bandwidth, which is also the unit of distance.
        density: Whether the results have a field `density`.
        match_rule: If given, a row's match is the reference row of least cost within the rule's radius, where the cost
            is slope * distance² - bias. The results then have its `cost`, and its search id as `match`.
    """

    sigma: float
    density: bool = False
    match_rule: MatchRule | None = None

    def initial_results(self, queries: SearchRows) -> QueryResults:
        """Returns the results before any search: no density, and a reference row is its own match."""
        fields = [("density", "f8")] if self.density else []
        fields += [("cost", "f8"), ("match", "i8")] if self.match_rule else []
        results = np.zeros(len(queries), fields)
        if queries.biases is not None and queries.search_ids is not None:
            results["cost"] = -queries.biases
            results["match"] = np.where(queries.weights > 0, queries.search_ids, NO_MATCH)
        return results

    def merge_into(self, results: QueryResults, indices: Ints, partial: QueryResults) -> None:
        """Merges `partial` into `results[indices]`: densities add, and the better match stays. No index may repeat."""
        if self.density:
            results["density"][indices] += partial["density"]
        if self.match_rule:
            costs, matches = results["cost"][indices], results["match"][indices]
            is_better = (partial["cost"] < costs) | ((partial["cost"] == costs) & (partial["match"] < matches))
            for name in ("cost", "match"):
                results[name][indices[is_better]] = partial[name][is_better]

    def check(self, queries: SearchRows, approximate: QueryResults, exact: QueryResults) -> CheckResult:
        """Counts the densities that are near enough; or, in thinning, the rows that are rightly kept or dropped."""
        if self.density:
            is_right = np.abs(approximate["density"] - exact["density"]) <= CHECK_TOLERANCE * exact["density"]
        else:
            cost_of_self = self.initial_results(queries)["cost"]
            is_right = (approximate["cost"] < cost_of_self) == (exact["cost"] < cost_of_self)
        return CheckResult(len(queries), int(is_right.sum()))
