"""One routine puts every CombineFn through all that a runner may do to it."""

import itertools
import pickle

import numpy as np
import pytest
from apache_beam.transforms.display import DisplayData

import gk_beam as gk
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.combine_fns import SketchFn
from gk_beam.transforms.combine.merge import MergeFn
from tests.support import SMALL, assert_close, cloud, estimates, holds, run, sketch_of

# Sampled answers are checked against their intervals dozens of times a case, so each must rarely miss.
SURE = {"delta": 1e-4}
FUNCTIONS = {
    "diversity": (gk.DiversityIndexFn, {}, lambda output: {-1: output}),
    "first moment": (gk.FirstMomentFn, {}, lambda output: {1: output}),
    "moment": (gk.DensityMomentFn, {"p": 3}, lambda output: {3: output}),
    "envelope": (gk.EnvelopeDiversityFn, {"repetitions": 64, "cell_side": 0.5}, lambda output: {-1: output}),
    "report": (gk.DensityStatsFn, {"moments": (2, 3)}, estimates),
    "sketch": (
        lambda sigma, **options: SketchFn(Settings(sigma, **options)),
        {},
        lambda output: estimates(output.report()),
    ),
}
# Name: (points, dimension, spread, budget)
INPUTS = {
    "few points": (30, 2, 2, 1 << 20),
    "cells": (3000, 2, 5, 1 << 20),
    "past the budget": (9000, 2, 12, 96 << 10),
    "many dimensions": (300, 30, 0.3, 1 << 20),
    "many dimensions past the budget": (3000, 8, 0.5, SMALL),
}


def exercise(fn, points):
    """Yields what was done, and the output."""
    shards = np.split(points, [1, len(points) // 4])

    def filled(*elements):
        return fn.add_inputs(fn.create_accumulator(), elements)

    def merged(parts):
        return fn.extract_output(fn.merge_accumulators(iter(parts)))

    yield "one batch", fn.extract_output(filled(points))
    yield "in sequence", fn.extract_output(filled(*map(tuple, points.tolist())))
    yield "mixed elements", fn.extract_output(filled(points[0], gk.Points(shards[1], 1.0), shards[2].tolist()))
    for order in itertools.permutations(shards):
        yield "a merge order", merged(map(filled, order))
    yield "nested", merged([filled(shards[0]), fn.merge_accumulators(map(filled, shards[1:]))])
    yield "empties", merged([filled(), filled(points), fn.merge_accumulators([]), filled(np.empty((0, 9)))])
    yield "pickled", merged(pickle.loads(pickle.dumps(filled(shard))) for shard in shards)
    coder = pickle.loads(pickle.dumps(fn)).get_accumulator_coder()
    yield "compacted and coded", merged(coder.decode(coder.encode(fn.compact(filled(shard)))) for shard in shards)
    accumulator = filled(*shards[:2])
    early = fn.extract_output(accumulator)
    before = pickle.dumps(early)
    yield "extract, add, extract", fn.extract_output(fn.add_input(accumulator, shards[2]))
    assert pickle.dumps(early) == before
    later = [filled(shard) for shard in shards[1:]]
    before = list(map(coder.encode, later))
    fn.add_input(fn.merge_accumulators([filled(), *later]), shards[0])
    assert list(map(coder.encode, later)) == before


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("kind", INPUTS)
def test_every_route_gives_the_answer(name, kind):
    make, options, unpack = FUNCTIONS[name]
    *shape, budget = INPUTS[kind]
    points, expected = cloud(*shape)
    fn, firsts, errors = make(1.0, max_bytes=budget, **SURE, **options), {}, {}
    for route, output in exercise(fn, points):
        for order, estimate in unpack(output).items():
            assert holds(estimate, expected[order]), (route, order, estimate)
            error = estimate.value / expected[order] - 1
            if estimate.method in ("exact", "cells"):
                assert abs(error) < 1e-3, (route, order)
            elif estimate.method in ("tiles", "ams"):  # these depend on the seed alone
                assert estimate.value == pytest.approx(firsts.setdefault(order, estimate.value), rel=1e-3), route
            elif estimate.method != "bracket":
                errors.setdefault(order, []).append(error)
    for order, found in errors.items():
        assert abs(np.mean(found)) < 0.04, order
    assert len(pickle.dumps(fn.add_input(fn.create_accumulator(), points))) <= budget + 300


@pytest.mark.parametrize("name", FUNCTIONS)
def test_nothing_gives_zeros_and_little_stays_small(name, rng):
    make, options, unpack = FUNCTIONS[name]
    fn = make(1.0, **options)
    assert {estimate.value for estimate in unpack(run(fn)).values()} == {0}
    assert len(pickle.dumps(fn.add_input(fn.create_accumulator(), rng.normal(size=(10, 2))))) < 2000


@pytest.mark.parametrize("name", FUNCTIONS)
def test_hints_and_display_data(name):
    make, options, _ = FUNCTIONS[name]
    fn = make(2.5, seed=2**63, **options)
    assert fn.get_type_hints().output_types[0][0] is type(run(fn))
    data = DisplayData.create_from(fn)
    assert {item.key: item.value for item in data.items}.items() >= {"sigma": 2.5, "max_bytes": 32 << 20}.items()
    assert data.to_proto()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gk.DensityMomentFn(1.0, p=1), "p must"),
        (lambda: gk.FirstMomentFn(0.0), "sigma"),
        (lambda: gk.EnvelopeDiversityFn(1.0, cell_side=3), "cell_side"),
        (lambda: gk.EnvelopeDiversityFn(1.0, repetitions=2), "repetitions"),
        (lambda: gk.DensityStats.PerKey(1.0, fanout=0), "fanout"),
    ],
)
def test_bad_parameters_fail_before_the_pipeline_runs(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_merging_sketches_keeps_every_workers_share():
    points, expected = cloud(300, 2, 8)
    fn, sketches = MergeFn(), [sketch_of(shard) for shard in np.split(points, 6)]
    parts = [], sketches[:2], [sketches[2].to_bytes()], [], sketches[3:]
    merged = fn.extract_output(fn.merge_accumulators(fn.add_inputs(fn.create_accumulator(), part) for part in parts))
    assert merged.n == 300
    assert_close(merged.report(), expected, 1e-9)
