"""Finds the highest local maxima of a density, by Newton's method from each cell that is higher than its neighbours."""

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask
from gk_beam.sketches.grid.cell_densities import CellDensity

SEPARATION = 2.0  # in sigmas; two equal points that are nearer make one peak
NEIGHBOURS = 0.75  # in sigmas; more than the diagonal of a 2-D cell
MAX_RISE = 1.5  # the greatest ratio of a peak to its best cell; a hollow shell in three dimensions has 1.35
BATCH, BATCHES = 256, 8
PROBE = 0.05  # in sigmas, between the gradients that give the curvature
LEAST_CURVATURE = 1e-3  # of the log density; where there is less, the step goes straight uphill
LONGEST_STEP, SHRINKING, STEPS, CONVERGED = 0.25, 0.92, 40, 2e-3  # in sigmas; a climb can go 3


def find_highest(density: CellDensity, heights: Floats, k: int, radius: float) -> tuple[Floats, Floats]:
    """Returns the positions of up to k peaks and their densities, highest first.

    `heights` has the density at each cell. A `radius` other than 0 keeps the peaks on that sphere. On a plateau every
    peak is about as high as the next, so at most BATCHES batches of cells are used as starts.
    """
    sigma, centres, batch = density.cells.grid.sigma, density.centres, max(BATCH, 4 * k)
    order = np.argsort(-heights, kind="stable")
    has_higher_neighbour = np.isin(np.arange(len(order)), _near_pairs(centres[order] / sigma, NEIGHBOURS)[:, 1])
    seeds = order[~has_higher_neighbour][: BATCHES * batch]
    positions, densities = np.empty((0, centres.shape[1])), np.empty(0)
    for start in range(0, len(seeds), batch):
        if len(densities) >= k and MAX_RISE * heights[seeds[start]] < densities[k - 1]:
            break
        floors = heights[seeds[start : start + batch]]
        tops, converged = _climb(density, centres[seeds[start : start + batch]], floors, radius)
        converged[0] |= start == 0
        positions = np.concatenate([positions, tops[converged]])
        if converged.any():
            densities = np.append(densities, density.at_points(tops[converged], floors[converged]).values)
        kept = _separated_peaks(positions / sigma, densities)
        positions, densities = positions[kept], densities[kept]
    return positions[:k], densities[:k]


def _near_pairs(positions: Floats, distance: float) -> Ints:
    """Returns the pairs of indices of the positions within this distance, with the lower index first."""
    from scipy import spatial  # slow to import, and most runs never get here

    pairs: Ints = spatial.KDTree(positions, balanced_tree=False).query_pairs(distance, output_type="ndarray")
    return pairs


def _separated_peaks(positions: Floats, densities: Floats) -> Ints:
    """Returns the indices of the peaks that are not near a higher one that was kept, highest first."""
    order = np.argsort(-densities, kind="stable")
    kept = np.ones(len(order), bool)
    for higher, lower in sorted(_near_pairs(positions[order], SEPARATION).tolist()):
        kept[lower] &= not kept[higher]
    return order[kept]


def _climb(density: CellDensity, starts: Floats, floors: Floats, radius: float) -> tuple[Floats, Mask]:
    """Climbs from each start. Returns where each one ended, and whether it converged to a peak."""
    sigma, d = density.cells.grid.sigma, starts.shape[1]
    positions, moving = _project(starts, radius), np.arange(len(starts))
    for step in range(STEPS):
        probes = _project(positions[moving, None] + np.eye(d + 1, d, -1) * (PROBE * sigma), radius)
        gradients = density.log_gradients(probes, floors[moving])
        if radius:
            gradients -= probes / radius * np.sum(gradients * probes / radius, axis=-1, keepdims=True)
        hessians = (gradients[:, :1] - gradients[:, 1:]) / PROBE
        curvatures, axes = np.linalg.eigh((hessians + hessians.transpose(0, 2, 1)) / 2)
        along = np.einsum("nij,ni->nj", axes, gradients[:, 0]) / np.maximum(curvatures, LEAST_CURVATURE)
        longest = LONGEST_STEP * SHRINKING**step
        moves = np.einsum("nij,nj->ni", axes, np.clip(along, -longest, longest))
        before, positions[moving] = positions[moving], _project(positions[moving] + sigma * moves, radius)
        moving = moving[np.linalg.norm((positions[moving] - before) / sigma, axis=1) > CONVERGED]
        if not len(moving):
            break
    return positions, ~np.isin(np.arange(len(positions)), moving)


def _project(positions: Floats, radius: float) -> Floats:
    """Returns a copy of the positions, projected onto the sphere of this radius unless it is 0."""
    if not radius:
        return positions.copy()
    lengths = np.linalg.norm(positions, axis=-1, keepdims=True)
    pole = np.eye(positions.shape[-1])[0]
    projected: Floats = radius * np.where(lengths > 0, positions / np.maximum(lengths, 1e-300), pole)
    return projected
