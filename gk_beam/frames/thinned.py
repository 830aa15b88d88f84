"""The result of `gk.thin`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.display.printing import PrintedResult
from gk_beam.display.table import pluralize
from gk_beam.display.thinning_summary import EXAMPLES, pick_least_alike, render_examples
from gk_beam.frames import adapters
from gk_beam.frames.row_names import RowNames
from gk_beam.kernels.arrays import Floats, Ints, Mask, group_indices
from gk_beam.tables.added_columns import AGAINST_SET, INPUT_SET


@dataclass(frozen=True, eq=False, repr=False)
class Thinned(PrintedResult):
    """What `thin` gives. Each array has an entry for every row of the input, in order.

    The rows themselves are in `kept` and `dropped`, and `groups` says which stands for which. An unusable row is in
    none of those, but in `rejected`.

    Attributes:
        mask: Which rows are kept.
        duplicate_of: For a dropped row, the position of the row that it was dropped for. It is -1 for any other row,
            and where no such row was found.
        duplicate_in: Which data that position is in: "input", "against", or "" where there is none.
        likeness: How alike those two rows are, or NaN. With `cosine`, or `keep` of unit vectors, it is their cosine.
        rejected: The reason why each unusable row is so, by its position.
        check: If the search was approximate, a sentence on how a sample of the rows compared with an exact search.
    """

    __module__ = "gk_beam"

    mask: Mask
    duplicate_of: Ints
    duplicate_in: NDArray[np.object_]
    likeness: Floats
    rejected: dict[int, str]
    check: str
    _data: Any
    _names: RowNames
    _as_cosine: bool

    @cached_property
    def kept(self) -> Any:
        """The kept rows, in the input's own kind and order, and with its index. They are copied on first use."""
        return adapters.take(self._data, np.flatnonzero(self.mask))

    @cached_property
    def dropped(self) -> Any:
        """The dropped rows, likewise."""
        return adapters.take(self._data, np.setdiff1d(np.flatnonzero(~self.mask), np.fromiter(self.rejected, int)))

    @cached_property
    def groups(self) -> dict[int, Ints]:
        """For each kept row that has duplicates, their positions, by its own. The largest group is first."""
        return self._group(INPUT_SET)

    @cached_property
    def against_groups(self) -> dict[int, Ints]:
        """The same for the rows of `against`: the positions in the input of the rows that each made a duplicate."""
        return self._group(AGAINST_SET)

    def _group(self, side: str) -> dict[int, Ints]:
        dropped = np.flatnonzero(self.duplicate_in == side)
        groups = ((match, dropped[which]) for match, which in group_indices(self.duplicate_of[dropped]))
        return dict(sorted(groups, key=lambda group: -len(group[1])))

    def __str__(self) -> str:
        name, usable = self._names.name, len(self.mask) - len(self.rejected)
        dropped = np.flatnonzero(self.duplicate_of >= 0)
        in_against = self.duplicate_in[dropped] == AGAINST_SET
        all_matches = self.duplicate_of[dropped] + len(self.mask) * in_against  # as `RowNames` numbers the rows
        matches, sizes = np.unique(all_matches, return_counts=True)
        largest = [(name(matches[i]), int(sizes[i])) for i in np.argsort(-sizes, kind="stable")[:EXAMPLES]]
        least = pick_least_alike(self.likeness[dropped], all_matches, dropped)
        least_alike = [(name(dropped[i]), name(all_matches[i]), self.likeness[dropped[i]]) for i in least]
        lines = [render_examples(largest, least_alike, self._names.heading, as_cosine=self._as_cosine), self.check]
        if leaks := int(in_against.sum()):
            lines.append(f"dropped {leaks:,} {pluralize('row', leaks)} for a row of against")
        unusable = f"; {len(self.rejected):,} more were rejected" if self.rejected else ""
        lines.append(f"kept {self.mask.sum():,} of {usable:,} rows ({self.mask.sum() / usable:.1%}){unusable}")
        return "\n".join(filter(None, lines))
