"""Every point's own density in up to three dimensions, and how to share that work out by tile."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches.compiled.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.compiled.hashing import AXIS_STEPS, GOLDEN
from gk_beam.sketches.grid.blob_sums import Field
from gk_beam.sketches.grid.cells import CellTable, Grid
from gk_beam.sketches.pairs import kernel_sums

# Of the 1% promised for each point: the bound on the cells' error, and what may lie beyond the reach.
CELL_ERROR, FAR_ERROR = 0.007, 0.001
CELL_SIDES = (1 / 2, 1 / 4, 1 / 16)  # in sigmas; a point whose bound fails at one is tried at the next, then exactly
SHELL_SIGMAS = 12.0  # the cells just out of reach would fit in a box this wide
TILE_REACHES = 10.0  # a tile's side over its halo: a fifth more points an axis, copied to neighbours


def densities(targets: Coords, own: Floats, coords: Coords, weights: Floats, sigma: float) -> Floats:
    """The density at some of the points, each within 1%. `own` is the targets' weights."""
    out, open_rows = np.zeros(len(targets)), np.arange(len(targets))
    coords, weights = coords[weights > 0], weights[weights > 0]
    if not len(weights) or not len(targets):
        return out
    targets, floor, d = float64(targets), np.maximum(own, weights.min()), coords.shape[1]
    for side in CELL_SIDES:
        cells = CellTable(Grid.of(sigma, 0, d, side))
        cells.add_points(coords, weights)
        field = Field(cells.blobs(), cells.grid, reach2=2 * math.log((SHELL_SIGMAS / side) ** d / FAR_ERROR))
        found = field.at_points(targets[open_rows], floor[open_rows])
        out[open_rows] = found.values
        open_rows = open_rows[~(found.errors <= CELL_ERROR) & (found.values > 0)]
        if not len(open_rows):
            return out
    out[open_rows] = kernel_sums.sums(targets[open_rows], coords, sigma, weights[None], floor[open_rows])[0]
    return out


def reach(total: float, lightest: float, sigma: float) -> float:
    """Beyond this distance, all the points together add under FAR_ERROR to the lightest one's density."""
    return sigma * math.sqrt(2 * math.log(max(total / lightest, 1.0) / FAR_ERROR))


def by_shard(coords: Coords, halo: float, shards: int) -> Iterator[tuple[int, Ints, NDArray[np.bool_]]]:
    """Yields each shard, the rows in or near its tiles, and which of those are in them. No row repeats in a shard."""
    places = float64(coords) / (TILE_REACHES * halo)
    multipliers = np.array(AXIS_STEPS[: coords.shape[1]])

    def shard_of(offsets: tuple[float, ...] | float) -> Ints:
        mixed = np.floor(places + offsets).astype(np.int64).view(np.uint64) @ multipliers
        mixed = (mixed ^ (mixed >> np.uint64(32))) * GOLDEN
        return np.asarray(mixed >> np.uint64(32), np.int64) % shards

    home, rows = shard_of(0.0), np.arange(len(coords))
    pairs = [home * len(coords) + rows]
    for corner in itertools.product((-1 / TILE_REACHES, 1 / TILE_REACHES), repeat=coords.shape[1]):
        near = shard_of(corner)
        pairs.append((near * len(coords) + rows)[near != home])
    shard, row = np.divmod(np.unique(np.concatenate(pairs)), len(coords))
    starts = np.flatnonzero(np.diff(shard, prepend=-1))
    for start, members in zip(starts, np.split(row, starts[1:]), strict=True):
        yield int(shard[start]), members, home[members] == shard[start]
