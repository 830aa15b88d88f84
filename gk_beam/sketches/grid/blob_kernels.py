"""The compiled loops of `blob_sums`.

They read a table with a row for each blob: its mean, from its centre in the tree, and its covariance, both in sigmas;
then its weight, twice the log of that, and its roughness. The table's float type is that of the arithmetic.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.jit import Axes, exp_same_type, inline_vector_kernel, kernel, vector_kernel
from gk_beam.kernels.pairs.tree import Search, Tree, bound, gather

BLOCK = 256  # sources at a time, so that they stay in the first-level cache
LANES = 16  # a block is filled out to whole vectors with weightless sources
# |r^3 - 3r|, the kernel's third derivative over the kernel, is under NEAR + FAR * r^4 (within a third, near r = 3).
THIRD_DERIVATIVE_NEAR, THIRD_DERIVATIVE_FAR = 1.75, 0.2
# Centres are rounded to this many steps a sigma, off the round numbers. The order of the points changes a mean's last
# digits; it then changes neither the tree nor, with it, how float32 rounds.
STEPS, OFF_ROUND = 1024.0, 0.618
CENTRE_SLACK = 0.25  # in the squared reach, for that rounding and float64's, which is 0.002 sigmas far from the origin
# A block's lines, laid out for three dimensions. The last five gather what the targets give the sources.
MEAN, COVARIANCE, WEIGHT, BONUS, ROUGHNESS, LANE, GIVEN, LINES = 0, 3, 9, 10, 11, 12, 13, 18
DENSITY, SLOPE, ERROR, SUMS = 0, 1, 4, 5


class Groups(NamedTuple):
    """Targets, in groups that share one search."""

    table: Coords
    centres: Floats
    bounds: Ints
    windows: Ints  # if there are any, a group sees only the keys from windows[group, :d] to windows[group, d:]


def table_width(dimension: int) -> int:
    return dimension + dimension * (dimension + 1) // 2 + 3


@kernel
def centres(rows: Floats, sigma: float, axes: Axes, out: Floats) -> None:
    d, per_unit = len(axes), STEPS / sigma
    for i in range(len(rows)):
        for axis in range(d):
            mean = rows[i, d + axis] + sigma * (rows[i, 2 * d + 1 + axis] / rows[i, 2 * d])
            out[i, axis] = np.floor(mean * per_unit + OFF_ROUND) * (sigma / STEPS)


@kernel
def fill(
    rows: Floats, tree: Tree, sigma: float, side: float, shift: Floats, unit: float, axes: Axes, table: Coords
) -> None:
    """Roughness bounds a cell's third central moment along any line, and has a like term for the fourth."""
    d, last = len(axes), table.shape[1] - 1
    for i in range(len(table)):
        at = np.uint64(tree.order[i])
        share, column, skew, trace = 1 / rows[at, 2 * d], 0, 0.0, 0.0
        for a in range(d):
            mean = rows[at, 2 * d + 1 + a] * share
            table[i, a] = (rows[at, d + a] - tree.points[i, a]) / sigma + mean
            variance = 0.0
            for b in range(a + 1):
                variance = (rows[at, 3 * d + 1 + column] - mean * rows[at, 2 * d + 1 + b]) * share
                table[i, d + column] = variance
                column += 1
            if variance > 0:
                place = (rows[at, d + a] / sigma / side + shift[a] - rows[at, a]) * side + mean
                wall = min(abs(place - side / 2), side / 2) + side / 2
                # The most lopsided cell of this mean and variance has two points, one of them on the farther wall.
                skew += _two_thirds_power(abs(variance * (wall - variance / wall)))
                trace += variance
        table[i, last - 2], table[i, last - 1] = rows[at, 2 * d] / unit, tree.bonus[i]
        table[i, last] = skew * np.sqrt(skew) + trace * trace


@kernel
def _two_thirds_power(x: float) -> float:
    return float(np.float32(x) ** np.float32(2 / 3))  # several times faster than a cube root in float64


@vector_kernel
def sums(
    sources: Tree,
    table: Coords,
    keys: Ints,
    targets: Groups,
    sigma: float,
    reach2: float,
    axes: Axes,
    mirrored: tuple[bool, ...],
    scratch: tuple[Ints, Ints, Floats, Coords, Coords],
    out: Floats,
    theirs: Floats,
) -> None:
    """Adds to out[i - targets.bounds[0]] the sums of target i.

    If `mirrored` has an item, a pair is worked out once for both. If `theirs` has rows, it gets the sources' sums.
    If not, the groups are a run of the sources' own leaves: pairs within it are mirrored, and no blob meets itself.
    """
    stack, found, box, block, own = scratch
    d, last, base = len(axes), table.shape[1] - 1, targets.bounds[0]
    per_sigma, crossed = 1 / sigma, len(theirs) > 0
    given, given_from = (theirs, 0) if crossed else (out, base)
    for j in range(BLOCK):
        block[LANE * BLOCK + j] = j
    for group in range(len(targets.bounds) - 1):
        start, stop = targets.bounds[group], targets.bounds[group + 1]
        bound(targets.centres, start, stop, box)
        lightest, heaviest = np.inf, -np.inf
        for i in range(start, stop):
            lightest, heaviest = min(lightest, targets.table[i, last - 1]), max(heaviest, targets.table[i, last - 1])
        mine, search = 0, Search(reach2 + CENTRE_SLACK, lightest, -np.inf, 0, 0)
        if crossed:
            search = Search(reach2 + CENTRE_SLACK, lightest, heaviest, 0, 0)
        elif len(mirrored):
            mine, search = stop - start, Search(reach2 + CENTRE_SLACK, lightest, heaviest, base, stop)
            for j in range(mine):
                found[j] = start + j
        count = mine + gather(sources, box, sigma, search, axes, stack, found[mine:])
        if len(targets.windows):
            kept = 0
            for j in range(count):
                inside = True
                for axis in range(d):
                    inside &= targets.windows[group, axis] <= keys[found[j], axis] <= targets.windows[group, d + axis]
                found[kept] = found[j]
                kept += inside
            count = kept
        for first in range(0, count, BLOCK):
            size = min(BLOCK, count - first)
            lanes = (size + LANES - 1) // LANES * LANES
            for j in range(size):
                _place(table, sources.points, found[first + j], box, per_sigma, axes, block, BLOCK, j)
            for j in range(size, lanes):
                block[WEIGHT * BLOCK + j] = 0
            for line in range(GIVEN, LINES if len(mirrored) else GIVEN):
                for j in range(lanes):
                    block[np.uint64(line * BLOCK + j)] = 0
            for i in range(start, stop):
                _place(targets.table, targets.centres, i, box, per_sigma, axes, own, 1, 0)
                after = i - start - first if mine else -1
                _add_block(own, reach2, axes, mirrored, block, after, lanes, out, i - base)
            for j in range(size if len(mirrored) else 0):
                if 0 <= found[first + j] - given_from < len(given):
                    row = np.uint64(found[first + j] - given_from)
                    for line in range(1 + d):
                        given[row, line] += block[np.uint64((GIVEN + line) * BLOCK + j)]
                    given[row, ERROR] += block[np.uint64((GIVEN + ERROR) * BLOCK + j)]


@inline_vector_kernel
def _place(
    table: Coords, points: Floats, i: int, box: Floats, per_sigma: float, axes: Axes, block: Coords, step: int, j: int
) -> None:
    """Copies a blob to the block, with its mean measured from the box."""
    d, row = len(axes), np.uint64(i)
    moments = d * (d + 1) // 2
    for axis in range(d):
        block[np.uint64((MEAN + axis) * step + j)] = (points[row, axis] - box[axis]) * per_sigma + table[row, axis]
    for column in range(moments):
        block[np.uint64((COVARIANCE + column) * step + j)] = table[row, d + column]
    for column in range(3):
        block[np.uint64((WEIGHT + column) * step + j)] = table[row, d + moments + column]


@inline_vector_kernel
def _add_block(
    own: Coords,
    reach2: float,
    axes: Axes,
    mirrored: tuple[bool, ...],
    block: Coords,
    after: int,
    size: int,
    out: Floats,
    row: int,
) -> None:
    """Adds one target's density, gradient and error bound, from the lanes past `after`.

    With the dimension known, unused terms compile away. Every constant is cast, or numba would widen float32.
    """
    d, f = len(axes), block.dtype.type
    zero, one, limit, first = f(0), f(1), f(reach2), f(after)
    x, y, z = own[MEAN], own[MEAN + 1], own[MEAN + 2]
    own_xx, own_xy, own_yy = one + own[COVARIANCE], own[COVARIANCE + 1], one + own[COVARIANCE + 2]
    own_xz, own_yz, own_zz = own[COVARIANCE + 3], own[COVARIANCE + 4], one + own[COVARIANCE + 5]
    own_weight, own_bonus, own_roughness = own[WEIGHT], own[BONUS], own[ROUGHNESS]
    density = slope_x = slope_y = slope_z = error = zero
    for j in range(size):
        tx, ty, tz = block[MEAN * BLOCK + j] - x, zero, zero
        xx = own_xx + block[COVARIANCE * BLOCK + j]
        det, ux, uy, uz = xx, tx, zero, zero  # u is the adjugate of S, times t
        r2, form = tx * tx, tx * tx
        if d > 1:
            ty = block[(MEAN + 1) * BLOCK + j] - y
            xy, yy = own_xy + block[(COVARIANCE + 1) * BLOCK + j], own_yy + block[(COVARIANCE + 2) * BLOCK + j]
            det, ux, uy = xx * yy - xy * xy, yy * tx - xy * ty, xx * ty - xy * tx
            r2, form = r2 + ty * ty, tx * ux + ty * uy
            if d > 2:
                tz = block[(MEAN + 2) * BLOCK + j] - z
                xz, yz = own_xz + block[(COVARIANCE + 3) * BLOCK + j], own_yz + block[(COVARIANCE + 4) * BLOCK + j]
                zz = own_zz + block[(COVARIANCE + 5) * BLOCK + j]
                a_xy, a_xz, a_yz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
                ux = (yy * zz - yz * yz) * tx + a_xy * ty + a_xz * tz
                uy = a_xy * tx + (xx * zz - xz * xz) * ty + a_yz * tz
                uz = a_xz * tx + a_yz * ty + det * tz
                det = xz * a_xz + yz * a_yz + zz * det
                r2, form = r2 + tz * tz, tx * ux + ty * uy + tz * uz
        root = one / np.sqrt(det)
        inverse = root * root
        near = root * exp_same_type(f(-0.5) * inverse * form)
        extra = block[BONUS * BLOCK + j] - own_bonus
        extra = abs(extra) if len(mirrored) else (extra if extra > zero else zero)
        near = near if (r2 <= limit + extra) & (block[LANE * BLOCK + j] > first) else zero
        rough = own_roughness + block[ROUGHNESS * BLOCK + j]
        rough *= f(THIRD_DERIVATIVE_NEAR) + f(THIRD_DERIVATIVE_FAR) * r2 * r2 if near > zero else zero
        term = block[WEIGHT * BLOCK + j] * near
        density += term
        error += term * rough
        slope_x += term * inverse * ux
        if d > 1:
            slope_y += term * inverse * uy
        if d > 2:
            slope_z += term * inverse * uz
        if len(mirrored):
            term = own_weight * near
            block[(GIVEN + DENSITY) * BLOCK + j] += term
            block[(GIVEN + ERROR) * BLOCK + j] += term * rough
            block[(GIVEN + SLOPE) * BLOCK + j] -= term * inverse * ux
            if d > 1:
                block[(GIVEN + SLOPE + 1) * BLOCK + j] -= term * inverse * uy
            if d > 2:
                block[(GIVEN + SLOPE + 2) * BLOCK + j] -= term * inverse * uz
    out[row, DENSITY] += density
    out[row, SLOPE] += slope_x
    out[row, SLOPE + 1] += slope_y
    out[row, SLOPE + 2] += slope_z
    out[row, ERROR] += error


@kernel
def finish(
    totals: Floats, table: Coords, order: Ints, unit: float, own_weights: Floats, axes: Axes, out: Floats
) -> None:
    """Writes each target's density, variance and error to out[:, order]. Any `own_weights` add a blob's own term."""
    d = len(axes)
    for i in range(len(totals)):
        xx, xy, yy, xz, yz, zz = np.float64(table[i, d]), 0.0, 0.0, 0.0, 0.0, 0.0
        if d > 1:
            xy, yy = np.float64(table[i, d + 1]), np.float64(table[i, d + 2])
        if d > 2:
            xz, yz, zz = np.float64(table[i, d + 3]), np.float64(table[i, d + 4]), np.float64(table[i, d + 5])
        at, density, error = np.uint64(order[i]), unit * totals[i, DENSITY], unit * totals[i, ERROR]
        if len(own_weights):
            a, b, c = xx + 0.5, yy + 0.5, zz + 0.5
            det = 8 * (a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz))
            term = own_weights[at] / np.sqrt(det)
            density += term
            error += term * 2 * table[i, table.shape[1] - 1] * THIRD_DERIVATIVE_NEAR
        share = 1 / density if density > 1e-300 else 0.0  # a weightless target may have nothing near
        x, y, z = totals[i, SLOPE] * unit * share, totals[i, 2] * unit * share, totals[i, 3] * unit * share
        variance = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
        out[0, at], out[1, at], out[2, at] = density, max(variance, 0.0), error * share / 6
