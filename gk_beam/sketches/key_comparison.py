"""The result of comparing one key's points with those of all the other keys."""

from dataclasses import dataclass, field
from typing import Any

from gk_beam.display import comparisons
from gk_beam.display.printing import Printable
from gk_beam.sketches.estimate import Estimate, json_fields
from gk_beam.sketches.settings import Settings


@dataclass(frozen=True)
class KeyComparison(Printable):
    """What one key adds to all the others, and what it shares with them. The last two fields are alike for every key.

    Attributes:
        n: The number of the key's points, or their total weight.
        sigma: The bandwidth of the Gaussian kernel.
        diversity_index: That of the key's own points. It is the sum of `only` and `shared`.
        only: What the total would lose without this key. Like `Comparison.only_a`, it can be slightly negative.
        shared: The part of the key's diversity index that the other keys have too.
        most_like: The other key with the highest `similarity` to this one. It is None if that is 0.
        similarity: Between those two keys, as in `Comparison`: from 0 if no points are near, to 1.
        total: The diversity index of all the keys' points together.
        beta_diversity: The number of effectively distinct keys: from 1 if all are spread alike, to their number if no
            two have points in common. It is Reeve et al.'s normalised beta diversity of order 0.
    """

    __module__ = "gk_beam"

    n: float
    sigma: float
    diversity_index: Estimate
    only: Estimate
    shared: Estimate
    most_like: Any
    similarity: Estimate
    total: Estimate
    beta_diversity: Estimate
    _most_like_field: Any = field(default=None, repr=False, compare=False)  # as JSON has a key

    def to_dict(self) -> dict[str, Any]:
        """Returns the object that `gk-beam compare FILE --key K --json` prints, without its `key`."""
        return json_fields(self) | {"most_like": self._most_like_field}

    def _record(self) -> dict[str, Any]:
        return self.to_dict()

    def _render(self, settings: Settings) -> str:
        return comparisons.render_keys([self._record()], settings)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython prefers a class's own `repr` to a method that it inherits."""
        super()._repr_pretty_(printer, cycle)

    def within(self, epsilon: float) -> bool:
        """Returns whether the counts are known closely enough.

        Args:
            epsilon: How far each end of a count's interval may be from its value, as a fraction of the total.
        """
        counts = self.diversity_index, self.only, self.shared, self.total
        return all(max(x.upper - x.value, x.value - x.lower) <= epsilon * self.total.value for x in counts)
