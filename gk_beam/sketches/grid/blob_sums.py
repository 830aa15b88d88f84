"""Densities from cells. Each cell is taken as a Gaussian blob, and two blobs have a mean kernel in closed form.

With t the difference of their means and S = I + C_a + C_b, all in sigmas, it is exp(-t' S^-1 t / 2) / sqrt(det S).
"""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.sketches.compiled import threads
from gk_beam.sketches.compiled.arrays import Floats, Ints
from gk_beam.sketches.compiled.jit import Axes, exp_negative, vector_kernel
from gk_beam.sketches.grid.cells import Blobs, CellTable, Grid
from gk_beam.sketches.pairs import tree
from gk_beam.sketches.pairs.tree import Tree, bound, gather
from gk_beam.sketches.spectrum import Spectrum

# A cell is left out of another's density where it would add under this share of that one's own weight, and is more
# than 4.8 sigmas away. The rule looks at the pair alone, so the answer does not depend on the tree.
REACH2 = 2 * math.log(1e5)
REACH_ERROR = 1e-4  # the share of a density that lies beyond: 6e-5 in a filled volume
BLOCK = 256  # sources at a time, so that they stay in the first-level cache
# |r^3 - 3r|, the kernel's third derivative over the kernel, is under NEAR + FAR * r^4 (within a third, near r = 3).
THIRD_DERIVATIVE_NEAR, THIRD_DERIVATIVE_FAR = 1.75, 0.2
# Columns of the table that the kernel reads. It is laid out for three dimensions, with zeros where there are fewer.
ANCHOR, MEAN, COVARIANCE, WEIGHT, BONUS, ROUGHNESS, COLUMNS = 0, 3, 6, 12, 13, 14, 15


class Densities(NamedTuple):
    values: Floats  # each target's mean density
    variances: Floats  # of the log density across the target, from its gradient
    errors: Floats  # a bound on the relative error, from the moments that cells do not keep


class Field:
    """The density that some cells make."""

    def __init__(self, blobs: Blobs, grid: Grid, reach2: float = REACH2) -> None:
        self._grid = grid
        self._reach2 = reach2
        table = _table(blobs, _roughness(blobs, grid))
        self._tree = tree.build(blobs.anchors + grid.sigma * blobs.means, grid.sigma, table[:, BONUS].copy())
        self._table = table.take(self._tree.order, axis=0)
        self._keys = blobs.keys.take(self._tree.order, axis=0)

    @property
    def heavy(self) -> float:
        """A weight that few cells exceed."""
        return float(np.quantile(self._table[:, WEIGHT], 0.9))

    def at_cells(self) -> Densities:
        """At the cells themselves, in their order."""
        return self._sums(self._table, self._tree.points, self._tree.leaves, self._tree.order, None)

    def at_points(self, coords: Floats, weights: Floats) -> Densities:
        """`weights` are the points' own for the rule of reach. Any up to their densities will do."""
        targets = tree.build(coords, self._grid.sigma)
        table = np.zeros((len(coords), COLUMNS))
        table[:, ANCHOR : ANCHOR + coords.shape[1]] = targets.points
        table[:, BONUS] = 2 * np.log(weights[targets.order])
        return self._sums(table, targets.points, targets.leaves, targets.order, None, has_spread=False)

    def through_windows(self, cells: Ints, bounds: Ints, windows: Ints) -> Densities:
        """At groups of cells, each of which sees only the keys from windows[group, :d] to windows[group, d:]."""
        position = np.empty_like(self._tree.order)
        position[self._tree.order] = np.arange(len(position))
        chosen = position[cells]
        return self._sums(self._table[chosen], self._tree.points[chosen], bounds, np.arange(len(cells)), windows)

    def _sums(
        self, table: Floats, centres: Floats, bounds: Ints, order: Ints, windows: Ints | None, has_spread: bool = True
    ) -> Densities:
        out = np.zeros((len(table), 5))
        d, sigma = len(self._grid.axes), self._grid.sigma
        limits = np.empty((0, 2 * d), np.int64) if windows is None else windows

        def work(first: int, last: int) -> None:
            scratch = (
                np.empty(len(self._tree.links) + 1, np.int64),
                np.empty(len(self._table) + 1, np.int64),
                np.empty(2 * d),
                np.zeros(COLUMNS * BLOCK),
            )
            targets = table, centres, bounds[first : last + 1], limits[first:last]
            _sums(self._tree, self._table, self._keys, *targets, sigma, self._reach2, self._grid.axes, scratch, out)

        threads.spread(work, len(bounds) - 1)
        divisor = np.maximum(out[:, :1], np.finfo(np.float64).tiny)  # a weightless target may have nothing near
        found = Densities(*np.zeros((3, len(table))))
        found.values[order], found.errors[order] = out[:, 0], out[:, 4] / divisor[:, 0] / 6
        if has_spread:
            slopes, variances = out[:, 1:4] / divisor, np.zeros(len(table))
            for column, (i, j) in enumerate(zip(*np.tril_indices(d), strict=True)):
                variances += (1 if i == j else 2) * table[:, COVARIANCE + column] * slopes[:, i] * slopes[:, j]
            found.variances[order] = np.maximum(variances, 0)
        return found


def spectrum(cells: CellTable) -> Spectrum:
    blobs = cells.blobs()
    values, variances, errors = Field(blobs, cells.grid).at_cells()
    return Spectrum(blobs.weights, values, variances, errors, np.ones(len(values)), REACH_ERROR, "cells")


def traces(blobs: Blobs) -> Floats:
    """Each cell's total variance."""
    diagonal = [axis * (axis + 3) // 2 for axis in range(blobs.means.shape[1])]
    total: Floats = np.maximum(blobs.covariances[:, diagonal].sum(axis=1), 0)
    return total


def _roughness(blobs: Blobs, grid: Grid) -> Floats:
    """A bound on each cell's third central moment along any line, plus a like term for the fourth."""
    total = np.zeros(len(blobs.weights))
    for axis in range(len(grid.axes)):
        variance = np.maximum(blobs.covariances[:, axis * (axis + 3) // 2], 0)
        place = (blobs.anchors[:, axis] * grid.per_unit + grid.shift[axis] - blobs.keys[:, axis]) * grid.side
        wall = np.clip(np.abs(place + blobs.means[:, axis] - grid.side / 2), 0, grid.side / 2) + grid.side / 2
        # The most lopsided cell of this mean and variance has two points, one of them on the farther wall.
        total += np.cbrt(variance * (wall - variance / wall)) ** 2
    rough: Floats = total * np.sqrt(total) + traces(blobs) ** 2
    return rough


def _table(blobs: Blobs, roughness: Floats) -> Floats:
    d = blobs.means.shape[1]
    table = np.zeros((len(roughness), COLUMNS))
    table[:, ANCHOR : ANCHOR + d] = blobs.anchors
    table[:, MEAN : MEAN + d] = blobs.means
    table[:, COVARIANCE : COVARIANCE + blobs.covariances.shape[1]] = blobs.covariances
    table[:, WEIGHT:] = np.stack([blobs.weights, 2 * np.log(blobs.weights), roughness], axis=1)
    return table


@vector_kernel
def _sums(
    sources: Tree,
    table: Floats,
    keys: Ints,
    targets: Floats,
    centres: Floats,
    bounds: Ints,
    windows: Ints,
    sigma: float,
    reach2: float,
    axes: Axes,
    scratch: tuple[Ints, Ints, Floats, Floats],
    out: Floats,
) -> None:
    stack, found, box, block = scratch
    d = len(axes)
    for group in range(len(bounds) - 1):
        start, stop = bounds[group], bounds[group + 1]
        bound(centres, start, stop, box)
        lightest = np.inf
        for i in range(start, stop):
            lightest = min(lightest, targets[i, BONUS])
        # The tree's centres are rounded, far from the origin by up to 0.002 sigmas: ask for a little more.
        count = gather(sources, box, sigma, reach2 + 0.25, lightest, stack, found)
        if len(windows):
            kept = 0
            for j in range(count):
                inside = True
                for axis in range(d):
                    inside &= windows[group, axis] <= keys[found[j], axis] <= windows[group, d + axis]
                found[kept] = found[j]
                kept += inside
            count = kept
        for first in range(0, count, BLOCK):
            size = min(BLOCK, count - first)
            for j in range(size):
                source = np.uint64(found[first + j])
                for axis in range(d):
                    offset = (table[source, ANCHOR + axis] - box[axis]) / sigma
                    block[np.uint64((MEAN + axis) * BLOCK + j)] = offset + table[source, MEAN + axis]
                for column in range(COVARIANCE, COVARIANCE + d * (d + 1) // 2):
                    block[np.uint64(column * BLOCK + j)] = table[source, column]
                for column in range(WEIGHT, COLUMNS):
                    block[np.uint64(column * BLOCK + j)] = table[source, column]
            lanes = (size + 7) // 8 * 8  # whole vectors, filled out with weightless sources
            for j in range(size, lanes):
                block[WEIGHT * BLOCK + j] = 0.0
            for i in range(start, stop):
                _add_block(targets, i, box, sigma, reach2, axes, block, lanes, out)


@vector_kernel
def _add_block(
    targets: Floats, i: int, box: Floats, sigma: float, reach2: float, axes: Axes, block: Floats, size: int, out: Floats
) -> None:
    """Adds one target's density, gradient and error bound. With the dimension known, unused terms compile away."""
    d = len(axes)
    x = (targets[i, ANCHOR] - box[0]) / sigma + targets[i, MEAN]
    y = (targets[i, ANCHOR + 1] - box[1]) / sigma + targets[i, MEAN + 1] if d > 1 else 0.0
    z = (targets[i, ANCHOR + 2] - box[2]) / sigma + targets[i, MEAN + 2] if d > 2 else 0.0
    own_xx, own_xy, own_yy = 1 + targets[i, COVARIANCE], targets[i, COVARIANCE + 1], 1 + targets[i, COVARIANCE + 2]
    own_xz, own_yz, own_zz = targets[i, COVARIANCE + 3], targets[i, COVARIANCE + 4], 1 + targets[i, COVARIANCE + 5]
    own_bonus, own_roughness = targets[i, BONUS], targets[i, ROUGHNESS]
    density = slope_x = slope_y = slope_z = error = 0.0
    for j in range(size):
        tx, ty, tz = block[MEAN * BLOCK + j] - x, 0.0, 0.0
        xx = own_xx + block[COVARIANCE * BLOCK + j]
        det, ux, uy, uz = xx, tx, 0.0, 0.0  # u is the adjugate of S, times t
        if d > 1:
            ty = block[(MEAN + 1) * BLOCK + j] - y
            xy, yy = own_xy + block[(COVARIANCE + 1) * BLOCK + j], own_yy + block[(COVARIANCE + 2) * BLOCK + j]
            det, ux, uy = xx * yy - xy * xy, yy * tx - xy * ty, xx * ty - xy * tx
            if d > 2:
                tz = block[(MEAN + 2) * BLOCK + j] - z
                xz, yz = own_xz + block[(COVARIANCE + 3) * BLOCK + j], own_yz + block[(COVARIANCE + 4) * BLOCK + j]
                zz = own_zz + block[(COVARIANCE + 5) * BLOCK + j]
                a_xy, a_xz, a_yz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
                ux = (yy * zz - yz * yz) * tx + a_xy * ty + a_xz * tz
                uy = a_xy * tx + (xx * zz - xz * xz) * ty + a_yz * tz
                uz = a_xz * tx + a_yz * ty + det * tz
                det = xz * a_xz + yz * a_yz + zz * det
        root = 1 / np.sqrt(det)
        inverse = root * root
        r2 = tx * tx + ty * ty + tz * tz
        term = block[WEIGHT * BLOCK + j] * root * exp_negative(-0.5 * inverse * (tx * ux + ty * uy + tz * uz))
        extra = block[BONUS * BLOCK + j] - own_bonus
        term = term if r2 <= reach2 + (extra if extra > 0 else 0.0) else 0.0
        density += term
        slope_x += term * inverse * ux
        if d > 1:
            slope_y += term * inverse * uy
        if d > 2:
            slope_z += term * inverse * uz
        derivative = THIRD_DERIVATIVE_NEAR + THIRD_DERIVATIVE_FAR * r2 * r2
        error += term * (own_roughness + block[ROUGHNESS * BLOCK + j]) * derivative
    out[i, 0] += density
    out[i, 1] += slope_x
    out[i, 2] += slope_y
    out[i, 3] += slope_z
    out[i, 4] += error
