"""Evaluates a density at many places by interpolating its logarithm, in each box that holds enough of them.

The logarithm of one Gaussian is a parabola, and that of a sum is smooth except midway between distant clusters. So it
is fitted by a polynomial through a box's Chebyshev nodes. A box whose last coefficients are large is tried again in
smaller boxes, and any places that are left are evaluated one by one.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats, Ints, as_float64
from gk_beam.kernels.jit import Axes, vector_kernel
from gk_beam.sketches import distinct

NODES = 6  # on each axis of a box
SIDES = (2.0, 1.0)  # of the boxes, in sigmas
MAX_ERROR = 5e-3  # relative, as the last coefficients bound it; it is seldom a tenth of that

Evaluate = Callable[[Floats], tuple[Floats, Floats]]  # takes places, and gives densities and their relative errors


def evaluate_many(evaluate: Evaluate, places: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Returns what `evaluate` would, with errors that include the interpolation's."""
    values, errors, pending = np.empty(len(places)), np.empty(len(places)), np.arange(len(places))
    for side in SIDES if len(places) > NODES ** places.shape[1] else ():
        values[pending], errors[pending] = _interpolate(evaluate, places, side * sigma)
        left = np.flatnonzero(np.isnan(values.take(pending)))
        places, pending = places.take(left, axis=0), pending.take(left)
    if len(pending):
        values[pending], errors[pending] = evaluate(places)
    return values, errors


def _interpolate(evaluate: Evaluate, places: Floats, side: float) -> tuple[Floats, Floats]:
    """Returns NaN for each place whose box has fewer places than nodes, or is not fitted well."""
    nodes, to_powers, to_last = _box_matrices(places.shape[1])
    corners = np.floor(scaled := places / side)
    firsts, boxes = distinct.group_equal_rows(corners, None)
    crowded = np.flatnonzero(np.bincount(boxes, minlength=len(firsts)) > len(nodes))
    fits, box_errors, logs = np.full(len(firsts), -1), np.zeros(len(firsts)), np.full(len(places), np.nan)
    if len(crowded):
        at_nodes = evaluate(((corners[firsts[crowded], None] + nodes) * side).reshape(-1, nodes.shape[1]))
        densities, node_errors = (each.reshape(len(crowded), -1) for each in at_nodes)
        node_logs = np.log(np.maximum(densities, 1e-300))
        misfits = np.abs(np.einsum("bn,nc->bc", node_logs, to_last)).sum(axis=1)
        fits[crowded] = np.where((misfits <= MAX_ERROR) & densities.all(axis=1), np.arange(len(crowded)), -1)
        box_errors[crowded], powers = misfits + node_errors.max(axis=1), np.einsum("bn,nc->bc", node_logs, to_powers)

        def work(start: int, stop: int) -> None:
            rows, axes = slice(start, stop), (0,) * places.shape[1]
            _sum_polynomials(scaled[rows], fits.take(boxes[rows]), powers, axes, np.empty(len(nodes)), logs[rows])

        threads.parallel_for(work, len(places), 1)
    return np.exp(logs, out=logs), box_errors.take(boxes)


@functools.cache
def _box_matrices(dimension: int) -> tuple[Floats, Floats, Floats]:
    """Returns the nodes of the unit box, and two matrices to multiply the values there by.

    One gives the polynomial's coefficients, in coordinates from -1 to 1. The other gives those of its Chebyshev
    coefficients that have one of the two highest degrees on some axis. One degree would not do, since a symmetric
    function has no odd terms.
    """
    roots, degrees = chebyshev.chebpts1(NODES), np.indices((NODES,) * dimension).reshape(dimension, -1).T
    to_powers, to_chebyshev = (
        functools.reduce(np.kron, [np.linalg.inv(basis).T] * dimension)
        for basis in (np.vander(roots, increasing=True), chebyshev.chebvander(roots, NODES - 1))
    )
    return (
        (roots[degrees] + 1) / 2,
        as_float64(to_powers),
        as_float64(to_chebyshev[:, degrees.max(axis=1) >= NODES - 2]),
    )


@vector_kernel
def _sum_polynomials(scaled: Floats, fits: Ints, powers: Floats, axes: Axes, scratch: Floats, out: Floats) -> None:
    """Evaluates polynomial fits[i], unless that is -1, at place i, by Horner's rule on one axis after another."""
    for i in range(len(fits)):
        if fits[i] < 0:
            continue
        fit, size = np.uint64(fits[i]), NODES ** len(axes)
        for axis in range(len(axes)):
            x, size = 2 * (scaled[i, axis] - np.floor(scaled[i, axis])) - 1, size // NODES
            for k in range(size):
                total = 0.0
                for degree in range(NODES - 1, -1, -1):
                    term = np.uint64(degree * size + k)
                    total = total * x + (scratch[term] if axis else powers[fit, term])
                scratch[np.uint64(k)] = total
        out[i] = scratch[0]
