"""Rows as the neighbourhood step sees them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, Words, concatenate, runs
from gk_beam.kernels.pairs.matches import NO_MATCH
from gk_beam.sketches import distinct


@dataclass(frozen=True)
class Members:
    """A row of positive weight is a source, which others can find. Any row may be a target, which looks for them."""

    coords: Coords  # in the kernel's space, as float32 or float64
    weights: Floats
    keys: Words | None = None  # hashed; a row finds only those with the same
    bonus: Floats | None = None  # in a `Contest`; -inf for a row that is no source
    order: Ints | None = None  # names a row, and breaks ties

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if array is not None)

    def take(self, rows: Any) -> "Members":
        """`rows` are indices, a mask or a slice."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = slice(None) if rows.all() else np.flatnonzero(rows)
        return Members(**{name: _taken(array, rows) for name, array in vars(self).items() if array is not None})

    @staticmethod
    def joined(parts: Sequence["Members"]) -> "Members":
        present = [name for name, array in vars(parts[0]).items() if array is not None]
        return Members(**{name: concatenate([getattr(part, name) for part in parts]) for name in present})

    def merged(self) -> tuple["Members", Ints | None]:
        """One row for each set of copies, with their weight and the best of them; and each row's set, if any merged."""
        firsts, sets = distinct.grouping(self.coords, self.keys)
        if len(firsts) == len(self):
            return self, None
        merged = replace(self.take(firsts), weights=np.bincount(sets, self.weights).astype(np.float64))
        if self.bonus is None or self.order is None:
            return merged, sets
        bonus, order = np.full(len(firsts), -np.inf), np.full(len(firsts), NO_MATCH)
        np.maximum.at(bonus, sets, self.bonus)
        best = self.bonus == bonus[sets]
        np.minimum.at(order, sets[best], self.order[best])
        return replace(merged, bonus=bonus, order=order), sets

    def all_keys(self) -> Words:
        """No key at all is 0."""
        return np.zeros(len(self), np.uint64) if self.keys is None else self.keys

    def by_key(self) -> Iterator[tuple[int, Ints]]:
        """Each key's rows."""
        return runs(self.all_keys())


def _taken(array: Any, rows: Any) -> Any:
    return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)
