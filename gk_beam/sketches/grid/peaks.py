"""The highest local maxima of a field: Newton's method, from each cell that is higher than those round it."""

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask
from gk_beam.sketches.grid.blob_sums import Field

APART = 2.0  # sigmas; two equal points that are nearer make one peak
NEIGHBOURS = 0.75  # sigmas: past the diagonal of a flat cell
RISE = 1.5  # a peak over its best cell, at most; a hollow shell in three dimensions has 1.35
# On a plain, every peak is about as high as the next. Only so many batches of cells then set out.
BATCH, BATCHES = 256, 8
PROBE = 0.05  # sigmas, between the gradients that give the curvature
LEAST_CURVATURE = 1e-3  # of the log density; where there is less, the step goes straight uphill
LONGEST_STEP, SHRINKING, STEPS, SETTLED = 0.25, 0.92, 40, 2e-3  # in sigmas; a climb can go 3


def highest(field: Field, heights: Floats, k: int, radius: float) -> tuple[Floats, Floats]:
    """The places of up to k peaks, and their densities, highest first. A `radius` keeps them to a sphere."""
    sigma, centres, batch = field.cells.grid.sigma, field.centres, max(BATCH, 4 * k)
    order = np.argsort(-heights, kind="stable")
    seeds = order[~np.isin(np.arange(len(order)), _pairs(centres[order] / sigma, NEIGHBOURS)[:, 1])][: BATCHES * batch]
    places, densities = np.empty((0, centres.shape[1])), np.empty(0)
    for at in range(0, len(seeds), batch):
        if len(densities) >= k and RISE * heights[seeds[at]] < densities[k - 1]:
            break
        floors = heights[seeds[at : at + batch]]
        tops, settled = _climbed(field, centres[seeds[at : at + batch]], floors, radius)
        settled[0] |= at == 0
        places = np.concatenate([places, tops[settled]])
        densities = (
            np.append(densities, field.at_points(tops[settled], floors[settled]).values) if settled.any() else densities
        )
        kept = _separate(places / sigma, densities)
        places, densities = places[kept], densities[kept]
    return places[:k], densities[:k]


def _pairs(places: Floats, distance: float) -> Ints:
    """Those that are so near, the earlier of each first."""
    from scipy import spatial  # slow to import, and most runs never get here

    found: Ints = spatial.KDTree(places, balanced_tree=False).query_pairs(distance, output_type="ndarray")
    return found


def _separate(places: Floats, densities: Floats) -> Ints:
    order = np.argsort(-densities, kind="stable")
    kept = np.ones(len(order), bool)
    for higher, lower in sorted(_pairs(places[order], APART).tolist()):
        kept[lower] &= not kept[higher]
    return order[kept]


def _climbed(field: Field, starts: Floats, floors: Floats, radius: float) -> tuple[Floats, Mask]:
    """Where each got to, and whether that is a peak."""
    sigma, d = field.cells.grid.sigma, starts.shape[1]
    places, moving = _placed(starts, radius), np.arange(len(starts))
    for step in range(STEPS):
        probes = _placed(places[moving, None] + np.eye(d + 1, d, -1) * (PROBE * sigma), radius)
        slopes = field.slopes(probes, floors[moving])
        if radius:
            slopes -= probes / radius * np.sum(slopes * probes / radius, axis=-1, keepdims=True)
        bends = (slopes[:, :1] - slopes[:, 1:]) / PROBE
        sizes, axes = np.linalg.eigh((bends + bends.transpose(0, 2, 1)) / 2)
        along = np.einsum("nij,ni->nj", axes, slopes[:, 0]) / np.maximum(sizes, LEAST_CURVATURE)
        longest = LONGEST_STEP * SHRINKING**step
        moves = np.einsum("nij,nj->ni", axes, np.clip(along, -longest, longest))
        before, places[moving] = places[moving], _placed(places[moving] + sigma * moves, radius)
        moving = moving[np.linalg.norm((places[moving] - before) / sigma, axis=1) > SETTLED]
        if not len(moving):
            break
    return places, ~np.isin(np.arange(len(places)), moving)


def _placed(places: Floats, radius: float) -> Floats:
    if not radius:
        return places.copy()
    lengths = np.linalg.norm(places, axis=-1, keepdims=True)
    pole = np.eye(places.shape[-1])[0]
    placed: Floats = radius * np.where(lengths > 0, places / np.maximum(lengths, 1e-300), pole)
    return placed
