"""The compiled loops of `cell_densities`.

They read a table with a row for each cell Gaussian: its mean, measured from its centre in the tree, and its covariance,
both in sigmas; then its weight, its bias (twice the log of the weight, which widens its cut-off) and its skew bound.
The table's float type is that of the arithmetic.

References are copied BLOCK at a time into a flat block of LINES lines, laid out for three dimensions. The first lines
are the table's columns, and the last five, from REVERSE, collect what the queries add to the references' sums.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.jit import Axes, exp_same_type, inline_vector_kernel, kernel, vector_kernel
from gk_beam.kernels.pairs.tree import KdTree, RangeQuery, bounding_box, find_near_points

BLOCK = 256  # references at a time, so that they stay in the first-level cache
LANES = 16  # a block is padded to a multiple of this with references of weight 0
# |r^3 - 3r|, the kernel's third derivative over the kernel, is under NEAR + FAR * r^4 (within a third, near r = 3).
THIRD_DERIVATIVE_NEAR, THIRD_DERIVATIVE_FAR = 1.75, 0.2
STEPS, OFF_ROUND = 1024.0, 0.618  # see `round_centres`
CENTRE_SLACK = 0.25  # in the squared cut-off, for that rounding and float64's (0.002 sigmas far from the origin)
MEAN, COVARIANCE, WEIGHT, BIAS, SKEW, LANE, REVERSE, LINES = 0, 3, 9, 10, 11, 12, 13, 18
DENSITY, GRADIENT, ERROR, SUMS = 0, 1, 4, 5


class QueryGroups(NamedTuple):
    """Queries, as rows of a table and their centres, in groups between `bounds` that each share one range query."""

    table: Coords
    centres: Floats
    bounds: Ints
    windows: Ints  # if not empty, a group sums only the keys from windows[group, :d] to windows[group, d:]


def table_width(dimension: int) -> int:
    """Returns the number of columns in a table of cell Gaussians."""
    return dimension + dimension * (dimension + 1) // 2 + 3


@kernel
def round_centres(rows: Floats, sigma: float, axes: Axes, out: Floats) -> None:
    """Writes each cell's mean, rounded to STEPS steps a sigma at thresholds that avoid the round numbers.

    The order of the points changes a mean's last digits. After this rounding it changes neither the tree nor, with it,
    how float32 rounds.
    """
    d, per_unit = len(axes), STEPS / sigma
    for i in range(len(rows)):
        for axis in range(d):
            mean = rows[i, d + axis] + sigma * (rows[i, 2 * d + 1 + axis] / rows[i, 2 * d])
            out[i, axis] = np.floor(mean * per_unit + OFF_ROUND) * (sigma / STEPS)


@kernel
def fill_table(
    rows: Floats, tree: KdTree, sigma: float, side: float, shift: Floats, unit: float, axes: Axes, table: Coords
) -> None:
    """Fills in the table of cell Gaussians, in tree order, with weights in units of `unit`.

    The skew bound limits a cell's third central moment along any line, and has a like term for the fourth. The most
    skewed cell of a given mean and variance has two points, one of them on the farther wall. Its power of 2 / 3 is
    taken in float32, which is several times faster than a cube root in float64.
    """
    d, last = len(axes), table.shape[1] - 1
    for i in range(len(table)):
        row = np.uint64(tree.order[i])
        per_weight, column, skew, trace = 1 / rows[row, 2 * d], 0, 0.0, 0.0
        for a in range(d):
            mean = rows[row, 2 * d + 1 + a] * per_weight
            table[i, a] = (rows[row, d + a] - tree.points[i, a]) / sigma + mean
            variance = 0.0
            for b in range(a + 1):
                variance = (rows[row, 3 * d + 1 + column] - mean * rows[row, 2 * d + 1 + b]) * per_weight
                table[i, d + column] = variance
                column += 1
            if variance > 0:
                position = (rows[row, d + a] / sigma / side + shift[a] - rows[row, a]) * side + mean
                wall = min(abs(position - side / 2), side / 2) + side / 2
                skew += float(np.float32(abs(variance * (wall - variance / wall))) ** np.float32(2 / 3))
                trace += variance
        table[i, last - 2], table[i, last - 1] = rows[row, 2 * d] / unit, tree.bias[i]
        table[i, last] = skew * np.sqrt(skew) + trace * trace


@vector_kernel
def sum_groups(
    references: KdTree,
    table: Coords,
    keys: Ints,
    queries: QueryGroups,
    sigma: float,
    cutoff2: float,
    axes: Axes,
    symmetric: tuple[bool, ...],
    scratch: tuple[Ints, Ints, Floats, Coords, Coords],
    out: Floats,
    reference_out: Floats,
) -> None:
    """Adds the density, gradient and error bound of query i to out[i - queries.bounds[0]].

    `symmetric` is a flag that is compiled in by the tuple's length. If it has an item, a pair is computed once for both
    its cells. The references' sums then go to `reference_out` if that has rows. If it has none, the groups are a run of
    the references' own leaves: pairs within the run are added both ways, and no cell is paired with itself.
    """
    stack, indices, box, block, query = scratch
    d, last, base = len(axes), table.shape[1] - 1, queries.bounds[0]
    per_sigma, two_sets = 1 / sigma, len(reference_out) > 0
    reverse, reverse_start = (reference_out, 0) if two_sets else (out, base)
    for j in range(BLOCK):
        block[LANE * BLOCK + j] = j
    for group in range(len(queries.bounds) - 1):
        start, stop = queries.bounds[group], queries.bounds[group + 1]
        bounding_box(queries.centres, start, stop, box)
        min_bias, max_bias = np.inf, -np.inf
        for i in range(start, stop):
            min_bias = min(min_bias, queries.table[i, last - 1])
            max_bias = max(max_bias, queries.table[i, last - 1])
        in_group = stop - start if len(symmetric) and not two_sets else 0
        for j in range(in_group):
            indices[j] = start + j
        ceiling = max_bias if len(symmetric) else -np.inf
        search = RangeQuery(cutoff2 + CENTRE_SLACK, min_bias, ceiling, base, stop if in_group else base)
        count = in_group + find_near_points(references, box, sigma, search, axes, stack, indices[in_group:])
        if len(queries.windows):
            kept = 0
            for j in range(count):
                inside = True
                for axis in range(d):
                    inside &= queries.windows[group, axis] <= keys[indices[j], axis] <= queries.windows[group, d + axis]
                indices[kept] = indices[j]
                kept += inside
            count = kept
        for first in range(0, count, BLOCK):
            size = min(BLOCK, count - first)
            lanes = (size + LANES - 1) // LANES * LANES
            for j in range(size):
                _copy_to_block(table, references.points, indices[first + j], box, per_sigma, axes, block, BLOCK, j)
            for j in range(size, lanes):
                block[WEIGHT * BLOCK + j] = 0
            for line in range(REVERSE, LINES if len(symmetric) else REVERSE):
                for j in range(lanes):
                    block[np.uint64(line * BLOCK + j)] = 0
            for i in range(start, stop):
                _copy_to_block(queries.table, queries.centres, i, box, per_sigma, axes, query, 1, 0)
                after = i - start - first if in_group else -1
                _add_block(query, cutoff2, axes, symmetric, block, after, lanes, out, i - base)
            for j in range(size if len(symmetric) else 0):
                if 0 <= indices[first + j] - reverse_start < len(reverse):
                    row = np.uint64(indices[first + j] - reverse_start)
                    for line in range(1 + d):
                        reverse[row, line] += block[np.uint64((REVERSE + line) * BLOCK + j)]
                    reverse[row, ERROR] += block[np.uint64((REVERSE + ERROR) * BLOCK + j)]


@inline_vector_kernel
def _copy_to_block(
    table: Coords, points: Floats, i: int, box: Floats, per_sigma: float, axes: Axes, block: Coords, step: int, j: int
) -> None:
    """Copies a cell Gaussian to lane j of a block, with its mean measured from the box's lower corner."""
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
    query: Coords,
    cutoff2: float,
    axes: Axes,
    symmetric: tuple[bool, ...],
    block: Coords,
    after: int,
    size: int,
    out: Floats,
    row: int,
) -> None:
    """Adds one query's density, gradient and error bound, from the block's lanes past `after`.

    With the dimension known, unused terms compile away. Every constant is cast, or numba would widen float32.
    """
    d, f = len(axes), block.dtype.type
    zero, one, limit, first = f(0), f(1), f(cutoff2), f(after)
    x, y, z = query[MEAN], query[MEAN + 1], query[MEAN + 2]
    own_xx, own_xy, own_yy = one + query[COVARIANCE], query[COVARIANCE + 1], one + query[COVARIANCE + 2]
    own_xz, own_yz, own_zz = query[COVARIANCE + 3], query[COVARIANCE + 4], one + query[COVARIANCE + 5]
    own_weight, own_bias, own_skew = query[WEIGHT], query[BIAS], query[SKEW]
    density = grad_x = grad_y = grad_z = error = zero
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
        similarity = root * exp_same_type(f(-0.5) * inverse * form)
        extra = block[BIAS * BLOCK + j] - own_bias
        extra = abs(extra) if len(symmetric) else (extra if extra > zero else zero)
        similarity = similarity if (r2 <= limit + extra) & (block[LANE * BLOCK + j] > first) else zero
        skew_error = own_skew + block[SKEW * BLOCK + j]
        skew_error *= f(THIRD_DERIVATIVE_NEAR) + f(THIRD_DERIVATIVE_FAR) * r2 * r2 if similarity > zero else zero
        term = block[WEIGHT * BLOCK + j] * similarity
        density += term
        error += term * skew_error
        grad_x += term * inverse * ux
        if d > 1:
            grad_y += term * inverse * uy
        if d > 2:
            grad_z += term * inverse * uz
        if len(symmetric):
            term = own_weight * similarity
            block[(REVERSE + DENSITY) * BLOCK + j] += term
            block[(REVERSE + ERROR) * BLOCK + j] += term * skew_error
            block[(REVERSE + GRADIENT) * BLOCK + j] -= term * inverse * ux
            if d > 1:
                block[(REVERSE + GRADIENT + 1) * BLOCK + j] -= term * inverse * uy
            if d > 2:
                block[(REVERSE + GRADIENT + 2) * BLOCK + j] -= term * inverse * uz
    out[row, DENSITY] += density
    out[row, GRADIENT] += grad_x
    out[row, GRADIENT + 1] += grad_y
    out[row, GRADIENT + 2] += grad_z
    out[row, ERROR] += error


@kernel
def finish_sums(
    totals: Floats, table: Coords, order: Ints, unit: float, own_weights: Floats, axes: Axes, out: Floats
) -> None:
    """Writes each query's density, variance of log density and relative error to out[:, order].

    If `own_weights` is not empty, the queries are the cells themselves, and each one's term with itself is added.
    """
    d = len(axes)
    for i in range(len(totals)):
        xx, xy, yy, xz, yz, zz = np.float64(table[i, d]), 0.0, 0.0, 0.0, 0.0, 0.0
        if d > 1:
            xy, yy = np.float64(table[i, d + 1]), np.float64(table[i, d + 2])
        if d > 2:
            xz, yz, zz = np.float64(table[i, d + 3]), np.float64(table[i, d + 4]), np.float64(table[i, d + 5])
        row, density, error = np.uint64(order[i]), unit * totals[i, DENSITY], unit * totals[i, ERROR]
        if len(own_weights):
            a, b, c = xx + 0.5, yy + 0.5, zz + 0.5
            det = 8 * (a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz))
            term = own_weights[row] / np.sqrt(det)
            density += term
            error += term * 2 * table[i, table.shape[1] - 1] * THIRD_DERIVATIVE_NEAR
        inverse = 1 / density if density > 1e-300 else 0.0  # a query of weight 0 may have nothing near
        x, y, z = totals[i, GRADIENT] * unit * inverse, totals[i, 2] * unit * inverse, totals[i, 3] * unit * inverse
        variance = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
        out[0, row], out[1, row], out[2, row] = density, max(variance, 0.0), error * inverse / 6
