"""Merges saved sketches in two passes, which `merge` runs in one process or as two pipelines.

The first pass takes an `Inventory` of each file. Those give a `MergePlan`, which has checked that the sketches can be
merged, and knows the limits that cover them all. The second pass opens each sketch within those limits, and merges it.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.rollup import Rollup, format_window, saved_key_names
from gk_beam.files.saved_sketches import MetadataChecker, SketchFile, format_sigmas
from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.metadata import Metadata
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import frame
from gk_beam.tables.labels import UNNAMED_KEY, Window

ResultId = tuple[str | None, Window | None, float]  # the key, the window and the sigma of a result
_SMALL_BYTES = 4096  # such sketches share a seed, which is quicker; what is merged into them sets their samples apart
_LOG = logging.getLogger(__name__)


@dataclass
class Inventory:
    """What one file holds.

    Attributes:
        file: The file.
        kinds: The first row that has each pair of settings and metadata.
        sigma_sets: The first row of a label that has each set of sigmas.
        windows: Sets of the sketches' own windows that must not overlap: those of each saved key, and those of one
            length that are merged into one key. The second catches sliding windows whose keys have a further column.
        has_unnamed_key: Whether a sketch has a key of one column, whose name was not saved.
        null_rows: The rows that have no sketch.
    """

    file: SketchFile
    kinds: dict[tuple[Settings, Metadata], int] = field(default_factory=dict)
    sigma_sets: dict[frozenset[float], int] = field(default_factory=dict)
    windows: dict[Hashable, set[Window]] = field(default_factory=lambda: defaultdict(set))
    has_unnamed_key: bool = False
    null_rows: list[int] = field(default_factory=list)


def name_keys(rollup: Rollup, files: Sequence[SketchFile]) -> Rollup:
    """Returns the rollup with its key's columns found in the first sketch of these files."""
    for file in files:
        for label, _ in file.rows():
            try:
                return rollup.for_label(label)
            except InputError as error:
                raise file.error(0, error) from None
    raise InputError("the files hold no sketch")


def take_inventory(file: SketchFile, rollup: Rollup) -> Inventory:
    """Reads a file, and checks each sketch's checksum and label."""
    inventory, rows_by_label = Inventory(file), defaultdict(list)
    for row, (label, stored) in enumerate(file.rows()):
        if stored is None:
            inventory.null_rows.append(row)
            continue
        try:
            settings, metadata, body = frame.read_frame(stored)
            (n,) = body.unpack("d")
            key = rollup.key_of(label)
        except ValueError as error:
            raise file.error(row, error) from None
        inventory.kinds.setdefault((settings, metadata), row)
        rows_by_label[label.key, label.window].append((settings.sigma, n, row))
        inventory.has_unnamed_key |= saved_key_names(label) == (UNNAMED_KEY,)
        if label.window:
            inventory.windows[label.key].add(label.window)
            inventory.windows[key, label.window[1] - label.window[0]].add(label.window)
    for rows in rows_by_label.values():
        inventory.sigma_sets.setdefault(frozenset(sigma for sigma, _, _ in rows), rows[0][2])
        if len(rows) > 1:
            _check_same_points(file, rows)
    return inventory


def _check_same_points(file: SketchFile, rows: Sequence[tuple[float, float, int]]) -> None:
    """Takes the sigma, n and row of each sketch with one label. Several sigmas must each have all the points."""
    totals, first_rows = defaultdict[float, float](float), dict[float, int]()
    for sigma, n, row in rows:
        totals[sigma] += n
        first_rows.setdefault(sigma, row)
    first, *others = totals
    for sigma in others:
        if not math.isclose(totals[sigma], totals[first]):
            one, other = (f"{file.name_row(first_rows[s])} has sigma {format_sigmas([s])}" for s in (sigma, first))
            raise InputError(f"{one}, but {other}, and they are not of the same points")


class MergePlan:
    """Opens sketches for merging. Making it raises InputError unless all the files' sketches can be merged."""

    def __init__(self, rollup: Rollup, inventories: Sequence[Inventory]) -> None:
        self._rollup, self._metadata = rollup, dict[Metadata, Metadata]()
        kinds = [(inventory.file, row, *kind) for inventory in inventories for kind, row in inventory.kinds.items()]
        nulls = [(inventory.file, row) for inventory in inventories for row in inventory.null_rows]
        if not kinds:
            raise nulls[0][0].error(nulls[0][1], "its sketch is null, and so is every other")
        self.limits = merging.covering_settings(settings for _, _, settings, _ in kinds)
        checker = MetadataChecker("merge")
        for file, row, settings, metadata in kinds:
            try:
                self._metadata[metadata] = checker.add(metadata, file.name, geo=settings.geo)
                self.limits.check_same_space(settings)
            except ValueError as error:
                raise file.error(row, error) from None
        _check_sigmas(inventories)
        _check_disjoint(inventories)
        checker.warn_of_different_names()
        names = () if rollup.keeps_all else rollup.key_names
        if names and names != (UNNAMED_KEY,) and any(each.has_unnamed_key for each in inventories):
            _LOG.warning("a saved key of one column has no name, so it is taken to be %s", names[0])
        if nulls:
            _LOG.warning(
                "warning: null sketches are skipped: %d, from %s", len(nulls), nulls[0][0].name_row(nulls[0][1])
            )

    def entries(self, file: SketchFile) -> Iterator[tuple[ResultId, int, bytes]]:
        """Yields each sketch's row and bytes, once for each group that it is merged into."""
        for row, (label, stored) in enumerate(file.rows()):
            if stored is not None:
                try:
                    key, windows = self._rollup.key_of(label), self._rollup.windows_of(label)
                except InputError as error:
                    raise file.error(row, error) from None
                sigma = frame.sigma_of(stored)
                yield from (((key, window, sigma), row, stored) for window in windows)

    def open(self, file: SketchFile, row: int, stored: bytes, sampling_seed: int | None = None) -> Accumulator:
        """Returns a sketch with the limits that cover all the others."""
        try:
            sketch = restore(stored, sampling_seed=sampling_seed)
            sketch.metadata = self._metadata[sketch.metadata]
            return merging.raise_limits(sketch, self.limits)
        except ValueError as error:
            raise file.error(row, error) from None


def _check_sigmas(inventories: Sequence[Inventory]) -> None:
    """Refuses keys, windows or files that differ in their sigmas, since a result would then lack some points."""
    first, *others = [(sigmas, each.file, row) for each in inventories for sigmas, row in each.sigma_sets.items()]
    if other := next((each for each in others if each[0] != first[0]), None):
        one, two = (f"{file.name_row(row)} has sigma {format_sigmas(sigmas)}" for sigmas, file, row in (other, first))
        raise InputError(f"{one}, but {two}; merge one sigma at a time")


def _check_disjoint(inventories: Sequence[Inventory]) -> None:
    """Refuses sliding windows, which share their points. Equal windows are parts of one, as from two sources."""
    by_key: dict[Hashable, set[Window]] = defaultdict(set)
    for key, windows in (pair for inventory in inventories for pair in inventory.windows.items()):
        by_key[key] |= windows
    for earlier, later in (pair for windows in by_key.values() for pair in pairwise(sorted(windows))):
        if later[0] < earlier[1]:
            spans = f"{format_window(earlier)} and {format_window(later)}"
            raise InputError(f"the windows {spans} overlap, so points would count twice")


def merge_files(files: Sequence[SketchFile], rollup: Rollup) -> tuple[tuple[str, ...], dict[ResultId, Accumulator]]:
    """Runs both passes in this process. Returns the key's columns, and the merged sketches."""
    rollup = name_keys(rollup, files)
    plan, merged = MergePlan(rollup, [take_inventory(file, rollup) for file in files]), dict[ResultId, Accumulator]()
    for file in files:
        seed = derive_seed(0, storage.canonical_path(file.name))  # so that a merge repeats
        for group, row, stored in plan.entries(file):
            if group not in merged:
                own_seed = derive_seed(seed, group, len(stored)) if len(stored) > _SMALL_BYTES else seed
                merged[group] = plan.open(file, row, stored, own_seed)
                continue
            sketch = plan.open(file, row, stored)
            try:
                merged[group].merge(sketch)
            except ValueError as error:
                raise file.error(row, error) from None
    return rollup.key_names or (), merged
