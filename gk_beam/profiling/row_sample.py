"""A sample of the distinct points, each with its row's name. It does not depend on how the rows were batched."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.hashing import HashPurpose, salt
from gk_beam.neighbours import row_hashes
from gk_beam.row_search.batches import hash_given_points
from gk_beam.sketches import crowd
from gk_beam.sketches.points import Points, embed
from gk_beam.sketches.settings import Settings
from gk_beam.tables.adapters.arrow import take_rows
from gk_beam.tables.added_columns import ROW_POSITION

_FEW_DIMENSIONS_VALUES = 1 << 20  # coordinates in a sample; a search for neighbours then takes a fraction of a second
_MANY_DIMENSIONS_VALUES, _MANY_DIMENSIONS_ROWS = 1 << 23, 1 << 15  # more, so that some close pairs are in it


@dataclass(frozen=True)
class RowSample:
    """The points of lowest priority, which is a hash, in that order. Of copies it keeps the first.

    Attributes:
        priorities: Each point's, between 0 and 1.
        coords: The points, in the space where distances are taken.
        table: Their rows' positions, and any ids or texts.
    """

    priorities: Floats
    coords: Coords
    table: pa.Table

    @classmethod
    def of(cls, points: Points, table: pa.Table, settings: Settings) -> "RowSample":
        """Samples a batch, whose rows must be in the order of their positions."""
        hashes = hash_given_points(points.coords, table)
        priorities = row_hashes.to_uniform(row_hashes.combine(hashes, salt(settings.seed, HashPurpose.TRAINING_SAMPLE)))
        present = np.arange(len(points)) if points.weights is None else np.flatnonzero(points.weights)
        firsts = np.unique(priorities[present], return_index=True)[1]
        chosen = present[firsts[: _capacity(3 if settings.geo else points.coords.shape[1])]]
        return cls(priorities[chosen], embed(points.coords[chosen], settings), take_rows(table, chosen))

    def merged(self, other: "RowSample") -> "RowSample":
        """Returns the sample of the rows of both."""
        is_new = other.priorities <= (self.priorities[-1] if self._is_full else 1)
        priorities = np.concatenate([self.priorities, other.priorities[is_new]])
        table = pa.concat_tables([self.table, take_rows(other.table, np.flatnonzero(is_new))]).combine_chunks()
        order = np.argsort(priorities, kind="stable")  # which is quick, as both parts are sorted
        is_copy = np.flatnonzero(np.diff(priorities[order]) == 0)  # of the next in order
        positions = table[ROW_POSITION].to_numpy()[order]
        later = is_copy + (positions[is_copy] < positions[is_copy + 1])
        chosen = np.delete(order, later)[: _capacity(self.coords.shape[1])]
        coords = np.concatenate([self.coords, other.coords[is_new]])
        return RowSample(priorities[chosen], coords[chosen], take_rows(table, chosen))

    @property
    def _is_full(self) -> bool:
        return len(self.priorities) == _capacity(self.coords.shape[1])

    @property
    def distinct_points(self) -> float:
        """The k-minimum-values estimate of how many distinct points were sampled from."""
        return (len(self.priorities) - 1) / self.priorities[-1] if self._is_full else len(self.priorities)


def _capacity(dimension: int) -> int:
    if dimension < crowd.MIN_DIMENSION:
        return _FEW_DIMENSIONS_VALUES // dimension
    return min(_MANY_DIMENSIONS_VALUES // dimension, _MANY_DIMENSIONS_ROWS)
