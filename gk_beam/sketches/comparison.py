"""What a comparison answers."""

from dataclasses import dataclass
from typing import Any

from gk_beam.sketches.estimate import Estimate


@dataclass(frozen=True)
class Comparison:
    """How two sets of points, a and b, overlap and differ. The four counts are soft, like the diversity index.

    Attributes:
        union: How many really different points the two hold together. It is the sum of the next three.
        shared: How many of those both have.
        only_a: What a adds to b. A crowd that swamps its neighbours can make it slightly negative.
        only_b: What b adds to a, likewise.
        pairs: How many pairs of a point from each are alike: the size of their soft join.
        similarity: From 0, if no points are near, to 1, if the two are spread alike.
        mmd: The maximum mean discrepancy: the distance between the two distributions, from 0 to the root of 2.
        mmd_by_chance: The `mmd` that two samples of one source, of these sizes, exceed with chance under delta.
        n_a, n_b: The number of points, or their total weight.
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
        """The object that `gk-beam compare --json` prints."""
        fields = {name: value.to_dict() if isinstance(value, Estimate) else value for name, value in vars(self).items()}
        return {name: fields[name] for name in ("n_a", "n_b", "sigma")} | fields

    def within(self, epsilon: float) -> bool:
        """Whether each count's interval lies within that share of the union."""
        counts = self.union, self.shared, self.only_a, self.only_b
        return all(max(e.upper - e.value, e.value - e.lower) <= epsilon * self.union.value for e in counts)
