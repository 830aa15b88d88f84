import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest

import gk_beam as gk
from tests.sketches.calibration import assert_calibrated
from tests.support import assert_close, estimates, holds, sketch_of, truth

STORED = Path(__file__).parent
# Name: (points, dimension, spread, budget, method). The files were written from these by format version 1, or 2 for
# the codes, and must never be written again.
CASES = {
    "exact": (50, 2, 10, 1 << 20, "exact"),
    "cells": (2500, 2, 8, 1 << 20, "cells"),
    "sampled": (6000, 2, 150, 32 << 10, "tiles"),
    "reservoir": (1000, 6, 4, 16 << 10, "bracket"),
    "embeddings": (600, 24, 2.2, 40 << 10, "bracket"),
    "codes": (600, 24, 2.2, 40 << 10, "codes"),
}


def points_of(name):
    """By integer arithmetic, so that no change to NumPy's generators can alter them."""
    count, dimension, spread, _, _ = CASES[name]
    index = np.arange(1, count + 1)[:, None]
    factors = (
        [7919, 104729, 1299709, 15485863, 611953, 350377] if dimension <= 6 else 7919 + 104729 * np.arange(24) ** 2
    )
    return (index * index * np.array(factors)[:dimension] % 999983) / 999983 * spread


def options_of(name):
    return {"max_bytes": CASES[name][3], "seed": 3, "delta": 0.01}


def stored(name):
    return (STORED / f"v{2 if name == 'codes' else 1}-{name}.gks").read_bytes()


def with_new_checksum(data):
    return bytes(data[:-4]) + struct.pack("<I", zlib.crc32(data[:-4]))


@pytest.mark.parametrize("name", CASES)
def test_a_stored_sketch_opens_unchanged(name):
    sketch, points = gk.DensitySketch.from_bytes(stored(name)), points_of(name)
    assert (sketch.n, sketch.dimension, sketch.settings.seed) == (*points.shape, 3)
    assert sketch.to_bytes() == stored(name)
    report, expected = sketch.report(), truth(points)
    assert report.diversity_index.method == CASES[name][4]
    assert all(holds(estimate, expected[order]) for order, estimate in estimates(report).items())


@pytest.mark.parametrize("name", ["exact", "cells", "sampled"])
def test_version_one_merges_with_a_new_sketch(name):
    """The same points again leave the diversity alone and make M1 four times, only if grids and hashes still agree.

    The counters are summed in float32, whose rounding may differ between machines.
    """
    sketch = gk.DensitySketch.from_bytes(stored(name))
    before = sketch.report()
    sketch.merge(sketch_of(points_of(name), **options_of(name)))
    assert sketch.report().diversity_index.value == pytest.approx(before.diversity_index.value, rel=1e-9)
    assert sketch.report().m1.value == pytest.approx(4 * before.m1.value, rel=1e-5)


def test_stored_codes_agree_with_new_ones():
    """The same points again leave the diversity alone and make M1 four times, only if they get the same codes."""
    sketch, points = gk.DensitySketch.from_bytes(stored("codes")), points_of("codes")
    sketch.merge(sketch_of(points, **options_of("codes")))
    report, expected = sketch.report(), truth(points)
    assert holds(report.diversity_index, expected[-1]) and holds(report.m1, 4 * expected[1])
    assert report.m1.lower > 3 * expected[1]  # with other codes, it would be about twice


@pytest.mark.parametrize("old_first", [True, False])
def test_a_reservoir_without_codes_merges_and_compares_with_a_sketch_that_has_them(old_first):
    old_points, runs = points_of("embeddings"), []
    new_points = np.vstack([old_points[:300] + 0.1, old_points[300:] + 50])
    for _ in range(30):
        old, new = gk.DensitySketch.from_bytes(stored("embeddings")), sketch_of(new_points, **options_of("codes"))
        first, second = (old, new) if old_first else (new, old)
        assert first.compare(second).union.method == "bracket"
        first.merge(second)
        runs.append(estimates(gk.DensitySketch.from_bytes(first.to_bytes()).report()))
    assert (first.n, runs[0][-1].method) == (1200, "codes")
    for order, value in list(truth(np.vstack([old_points, new_points])).items())[:3]:
        assert_calibrated([found[order] for found in runs], value, 0.1 * abs(order))


def test_a_reservoir_without_codes_stays_in_version_one_until_it_meets_codes():
    sketch = sketch_of(points_of("embeddings")[:9], **options_of("codes"))
    sketch.merge(gk.DensitySketch.from_bytes(stored("embeddings")))
    sketch.update(points_of("embeddings") + 50)
    assert (sketch.to_bytes()[8], sketch.n, sketch.report().diversity_index.method) == (1, 1209, "bracket")


def test_the_documented_layout():
    data = sketch_of([[1.5, 2.5]], [2], sigma=3.0, seed=9).to_bytes()
    fields = struct.unpack("<8sHQ dddQQBII I ddQIB QBddd I", data)
    frame, settings = (b"GKSKETCH", 1, len(data)), (3.0, 0.02, 0.05, 32 << 20, 9, 0, 1, 0, 2)
    assert fields == (*frame, *settings, 2.0, 2.0, 0, 2, 1, 1, 8, 1.5, 2.5, 2.0, zlib.crc32(data[:-4]))


@pytest.mark.parametrize("options", [{"geo": True}, {"normalize": True}, {"scale": (2.0, 3.0)}, {"moments": (2, 5)}])
def test_settings_survive(options):
    sketch = sketch_of([[10, 20], [10, 21]], sigma=1e5, **options)
    opened = gk.DensitySketch.from_bytes(bytearray(sketch.to_bytes()))
    assert opened.settings == sketch.settings
    assert opened.report() == sketch.report()


def test_an_opened_sketch_can_be_added_to():
    points, sketch = points_of("cells"), gk.DensitySketch.from_bytes(stored("cells"))
    sketch.update(points + 3)
    assert_close(sketch.report(), truth(np.vstack([points, points + 3])), 1e-3)


def test_foreign_and_newer_bytes_are_named():
    for data, cause in (
        (b"PAR1" * 50, "not a gk_beam sketch"),
        ("GKSKETCH", "is bytes"),
        (b"", "truncated"),
        (stored("exact") + b"\0", "bytes, not the"),
        (stored("exact")[:8] + b"\3\0" + stored("exact")[10:], "version 3, newer"),
    ):
        with pytest.raises(ValueError, match=cause):
            gk.DensitySketch.from_bytes(data)


@pytest.mark.parametrize("name", CASES)
def test_truncated_and_altered_bytes_are_refused(name, rng):
    data = stored(name)
    for at in [*range(120), *rng.integers(len(data), size=200)]:
        with pytest.raises(ValueError, match="truncated"):
            gk.DensitySketch.from_bytes(data[:at])
        altered = bytearray(data)
        altered[at] ^= 1 << rng.integers(8)
        with pytest.raises(ValueError, match="sketch"):
            gk.DensitySketch.from_bytes(altered)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_damage_behind_a_good_checksum_is_refused_or_harmless(name, rng):
    """`make test` runs this once more with numba's bounds checks on."""
    data, refused = stored(name), 0
    gk.DensitySketch.from_bytes(data).report()  # compiling takes memory of its own
    poisons = [struct.pack("<d", x) for x in (np.nan, np.inf, -1.0, 1e300, 1e-300, 0.0)] + [
        b"\xff" * 8,
        b"\x01",
        b"\x7f",
    ]
    for at in [*range(18, 130), *rng.integers(130, len(data) - 12, size=100)]:
        altered, poison = bytearray(data), poisons[rng.integers(len(poisons))]
        altered[at : at + len(poison)] = poison
        tracemalloc.start()
        try:
            sketch = gk.DensitySketch.from_bytes(with_new_checksum(altered))
        except ValueError:
            sketch = None
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 4 << 20, at
        refused += sketch is None
        if sketch is not None:
            sketch.merge(sketch)
            assert all(e.lower <= e.value <= e.upper for e in estimates(sketch.report()).values()), at
    assert refused > 50
