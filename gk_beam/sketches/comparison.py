"""The result of comparing two sets of points."""

from dataclasses import dataclass
from typing import Any

from gk_beam.display import comparisons
from gk_beam.display.printing import Printable
from gk_beam.sketches.estimate import Estimate, json_fields
from gk_beam.sketches.settings import Settings


@dataclass(frozen=True)
class Comparison(Printable):
    """How two sets of points, a and b, overlap and differ.

    The four counts are soft, like the diversity index: points much nearer than sigma count as one, and points much
    further apart count separately.

    Attributes:
        union: The diversity index of both sets together. It is the sum of `shared`, `only_a` and `only_b`.
        shared: The part of the union that both sets have: the two diversity indices less that of the union.
        only_a: What a adds to the diversity index of b. It can be slightly negative, where a dense cluster of a raises
            the density of its neighbours in b.
        only_b: What b adds to the diversity index of a. It too can be slightly negative.
        pairs: The sum of the Gaussian kernel over the pairs of a point from each set: the size of their soft join.
        similarity: `pairs` divided by the geometric mean of the two sets' M1. It is 0 if no points are near, and 1 if
            the two sets have the same distribution.
        mmd: The maximum mean discrepancy, which is a distance between the two distributions, from 0 to sqrt(2).
        mmd_by_chance: The `mmd` that two samples of these sizes from one distribution exceed with probability under
            delta. A greater `mmd` is evidence that the distributions differ.
        n_a: The number of points in a, or their total weight.
        n_b: The number of points in b, or their total weight.
        sigma: The bandwidth of the Gaussian kernel.
    """

    __module__ = "gk_beam"

    union: Estimate
    shared: Estimate
    only_a: Estimate
    only_b: Estimate
    pairs: Estimate
    similarity: Estimate
    mmd: Estimate
    mmd_by_chance: float
    n_a: float
    n_b: float
    sigma: float

    def to_dict(self) -> dict[str, Any]:
        """Returns the object that `gk-beam compare --json` prints."""
        fields = json_fields(self)
        return {name: fields[name] for name in ("n_a", "n_b", "sigma")} | fields

    def _record(self) -> dict[str, Any]:
        return self.to_dict()

    def _render(self, settings: Settings) -> str:
        return comparisons.render([self._record()], settings)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython prefers a class's own `repr` to a method that it inherits."""
        super()._repr_pretty_(printer, cycle)

    def within(self, epsilon: float) -> bool:
        """Returns whether all four counts are known closely enough.

        Args:
            epsilon: How far each end of a count's interval may be from its value, as a fraction of the union.
        """
        counts = self.union, self.shared, self.only_a, self.only_b
        return all(max(x.upper - x.value, x.value - x.lower) <= epsilon * self.union.value for x in counts)
