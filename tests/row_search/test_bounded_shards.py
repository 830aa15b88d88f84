"""Crowded rows get right answers from shards that keep to their bound, with limits thousands of times too small."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gk_beam as gk
from gk_beam.frames import frame
from gk_beam.neighbours import condensing, kmeans_lists, list_samples, planners, row_counts, shard_map
from gk_beam.row_search import shards
from tests.support import clumps, densities, greedy

SHARD_BYTES = 60_000


@pytest.fixture(autouse=True)
def shard_rows(monkeypatch):
    """Gives the number of rows in each shard that is searched, and fails if one has too many."""
    for module, name, value in (
        (shard_map, "SHARD_BYTES", SHARD_BYTES),
        (shard_map, "SHARD_ROWS", 500),
        (row_counts, "CHUNK_BYTES", 0),
        (frame, "BATCH_BYTES", 40_000),
    ):
        monkeypatch.setattr(module, name, value)
    sizes, search = [], shards.search_shard

    def record(shard, read, plan, kind, *args):
        rows = sum(len(chunk.rows) for each in (shards.ReferenceChunk, shards.QueryChunk) for chunk in read(each))
        assert (
            (kind.greedy and not kind.matches_only_copies)
            or plan.large_keys
            or rows * plan.counts.row_bytes <= SHARD_BYTES * 256 / 176
        )
        sizes.append(rows)
        return search(shard, read, plan, kind, *args)

    monkeypatch.setattr(shards, "search_shard", record)
    return sizes


def city(rng, count=4000):
    """Half of the points are within a twentieth of a sigma, and most of the others within one tile."""
    return rng.permutation(
        rng.normal(size=(count, 2)) * np.repeat([0.02, 3, 3, 100, 0.02, 0.02], count // 6 + 1)[:count, None]
    )


def test_scores_of_a_crowded_place(rng):
    points, weights = city(rng), rng.uniform(0.5, 2, 4000)
    assert gk.score(points, 1.0, weight=weights).density == pytest.approx(densities(points, 1.0, weights), rel=0.01)


def test_condensing_shuffles_fewer_rows_for_the_same_scores(rng, shard_rows, monkeypatch):
    points, weights, keys = city(rng), rng.choice([0, 1, 1, 1e3], 4000), np.arange(4000) % 4 == 0
    points[500:] = rng.normal(size=(3500, 2)) * 0.02
    plain = gk.score(points, 1.0, weight=weights, key=keys)
    shuffled = sum(shard_rows)
    monkeypatch.setattr(condensing, "MIN_ROWS", 0)
    monkeypatch.setattr(condensing, "_MIN_KEY_ROWS", 20)
    scores = gk.score(points, 1.0, weight=weights, key=keys)
    assert sum(shard_rows) - shuffled < shuffled / 2
    assert scores.weight == pytest.approx(plain.weight, rel=0.003)
    for key in (False, True):
        expected = densities(points[keys == key], 1.0, weights[keys == key])
        assert scores.density[keys == key] == pytest.approx(expected, rel=0.01, abs=0.001)


def test_the_nearest_row_in_a_crowded_place(rng):
    queries, references = city(rng, 900), city(rng, 2400)
    distances, scores = cdist(queries, references), gk.score(queries, 1.0, against=references)
    is_near = distances.min(axis=1) < 10
    assert scores.nearest[is_near].tolist() == distances.argmin(axis=1)[is_near].tolist()


@pytest.mark.parametrize("fixed_rows", [0, 1500])
def test_thinning_a_crowded_place_shuffles_each_row_a_few_times(rng, shard_rows, fixed_rows):
    points, quality = city(rng), rng.random(4000)
    fixed = rng.normal(size=(fixed_rows, 2)) * 0.01 + [0.6, 0]
    thinned = gk.thin(points, within=0.5, prefer=quality, against=fixed if fixed_rows else None)
    order = np.argsort(-quality)
    order = order[cdist(points[order], fixed).min(axis=1, initial=9) > 0.5]
    assert thinned.mask.tolist() == greedy(points, order, 0.5).tolist()
    assert fixed_rows or sum(shard_rows) < 7 * 4000


@pytest.mark.parametrize("within", [0, 1])
def test_copies_of_one_point_with_different_preferences(rng, within):
    quality, weights = rng.permutation(4000), np.ones(4000)
    weights[quality == 3999] = 0
    thinned = gk.thin(np.zeros((4000, 2)), within=within, prefer=quality, weight=weights)
    assert quality[thinned.mask].tolist() == [3998]
    assert set(quality[thinned.duplicate_of[~thinned.mask]]) == {3998}


def test_the_soft_race_in_a_crowded_place_keeps_the_rows_that_one_shard_does(rng, monkeypatch):
    thinned = gk.thin(points := city(rng), 1.0)
    monkeypatch.undo()
    assert thinned.mask.tolist() == gk.thin(points, 1.0).mask.tolist()


def test_many_keys_of_vectors_and_one_that_outgrows_a_shard(rng):
    points, keys = clumps(rng, 2000, 20, 1), np.minimum(rng.geometric(0.04, 2000), 25)
    scores = gk.score(points, 1.0, key=keys)
    for key in np.unique(keys):
        assert scores.density[keys == key] == pytest.approx(densities(points[keys == key]), rel=1e-5)


def test_lists_in_two_levels_outnumber_what_one_sample_trains(rng, monkeypatch):
    monkeypatch.setattr(shard_map, "SHARD_BYTES", 10 * SHARD_BYTES)
    monkeypatch.setattr(list_samples, "MAX_SAMPLE_BYTES", 600 * (24 * 8 + row_counts.ROW_OVERHEAD_BYTES))
    counts, plan_key = [], planners.RacePlanner.plan_key
    monkeypatch.setattr(planners.RacePlanner, "plan_key", lambda *args: counts.append(len(args[2])) or plan_key(*args))
    points, quality = clumps(rng, 4000, 24, 0.8), rng.random(4000)
    thinned = gk.thin(points, within=1, prefer=quality, max_bytes=1 << 16)
    assert counts[0] > 3 * 600 / planners.TRAINING_ROWS_PER_LIST
    assert np.mean(thinned.mask == greedy(points, np.argsort(-quality), 1)) >= 0.995


def test_a_sample_with_ten_rows_for_each_list_trains_them_all_in_one_level(rng, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(list_samples, "MAX_SAMPLE_BYTES", 2000 * (24 * 8 + row_counts.ROW_OVERHEAD_BYTES))
    levels, build = [], kmeans_lists.Lists.__init__

    def record(self, coarse, fine, sigma):
        levels.append((len(coarse), len(fine)))
        build(self, coarse, fine, sigma)

    monkeypatch.setattr(kmeans_lists.Lists, "__init__", record)
    gk.score(clumps(rng, 2500, 24, 0.6), 1.0, max_bytes=1 << 16)
    assert levels == [(4 * 50, 0)]


def test_rows_probe_more_lists_where_the_far_sample_is_too_rough(rng, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(planners, "PROBES", 8)
    monkeypatch.setattr(planners, "FAR_ROWS", 300)
    points = rng.normal(size=(5000, 8))
    errors = gk.score(points, 0.7, max_bytes=1 << 16).density / densities(points, 0.7) - 1
    assert np.mean(np.abs(errors) < 0.05) > 0.95
