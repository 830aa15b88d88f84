import itertools
import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.metadata import Metadata
from gk_beam.sketches.sketch import unwrap
from tests.support import estimates, holds, sketch_of, truth

POINTS = [[1.5, 2.5], [40.0, 2.5]]


def named(*columns, points=POINTS, inferred=False, crs="", **options):
    sketch = sketch_of(points, **options)
    unwrap(sketch).metadata = Metadata(columns, inferred, crs)
    return sketch


def version_two(text):
    """Builds a sketch from the documented layout: version 1's, with the metadata after the settings."""
    old = sketch_of(POINTS).to_bytes()
    settings_end = struct.calcsize("<8sHQ dddQQBII I")
    rest = old[18:settings_end] + struct.pack("<I", len(text)) + text + old[settings_end:-4]
    data = struct.pack("<8sHQ", b"GKSKETCH", 2, 18 + len(rest) + 4) + rest
    return data + struct.pack("<I", zlib.crc32(data))


def test_the_documented_layout():
    text = b'{"columns":["x","\\u00e9"],"inferred":true,"crs":"EPSG:27700"}'
    assert named("x", "é", inferred=True, crs="EPSG:27700").to_bytes() == version_two(text)


def test_version_two_opens_unchanged():
    """The file must never be written again."""
    data = (Path(__file__).parent / "v2-exact.gks").read_bytes()
    sketch = gk.DensitySketch.from_bytes(data)
    assert (sketch.columns, sketch.crs, sketch.to_bytes()) == (("x", "é"), "EPSG:27700", data)
    assert sketch.report().diversity_index.value == pytest.approx(2)


def test_metadata_survives_pickling_and_updates():
    sketch = pickle.loads(pickle.dumps(named("x", "y", crs="EPSG:27700")))
    sketch.update([7, 7])
    opened = gk.DensitySketch.from_bytes(sketch.to_bytes())
    assert (opened.columns, opened.crs, opened.n) == (("x", "y"), "EPSG:27700", 3)
    assert (sketch_of(POINTS).columns, sketch_of(POINTS).crs) == (None, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b'{"columns":["x","y"],"units":"m"}', "field 'units', which is newer"),
        (b'{"columns":"xy"}', "wrong type"),
        (b'{"columns":[1,2]}', "wrong type"),
        (b'{"crs":["a"]}', "wrong type"),
        (b"[]", "cannot be read"),
        (b"\xff{", "cannot be read"),
        pytest.param(b"[" * 100_000, "cannot be read", id="deep"),
    ],
)
def test_unknown_or_damaged_metadata_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        gk.DensitySketch.from_bytes(version_two(text))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (Metadata(("x", "y")), Metadata(("y", "x")), r"different orders: \(., .\) and \(., .\)"),
        (Metadata(("Start X", "y")), Metadata(("Y", "start_x")), "different orders"),
        (Metadata(("_id", "id")), Metadata(("id", "_id")), "different orders"),
        (Metadata(("x", "y"), True), Metadata(("price", "y"), True), "different columns"),
        (Metadata(crs="EPSG:27700"), Metadata(crs="EPSG:2154"), "coordinate systems: EPSG:"),
    ],
)
def test_conflicts_are_refused_and_change_nothing(first, second, cause):
    a, b = sketch_of(POINTS), sketch_of(POINTS)
    unwrap(a).metadata, unwrap(b).metadata = first, second
    before = a.to_bytes()
    for operation in (a.merge, a.compare):
        with pytest.raises(ValueError, match=cause):
            operation(b)
    assert a.to_bytes() == before


@pytest.mark.parametrize(
    "all_columns",
    [
        [("x", "y"), ("X", "Y"), ()],
        [("x", "y"), ("point",), ("geometry",)],
        [("pickup_x", "pickup_y"), ("drop_x", "drop_y")],
        [("t0", "t1"), ("t1", "t2")],
    ],
)
def test_what_does_not_conflict_merges_alike_in_any_order(all_columns):
    results = set()
    for order in itertools.permutations(all_columns):
        merged = named(crs="EPSG:27700")
        for columns in order:
            merged.merge(named(*columns))
        results.add((merged.columns, merged.crs, merged.n))
    ((columns, crs, n),) = results
    assert (columns in all_columns, len(columns), crs, n) == (True, 2, "EPSG:27700", 2 + 2 * len(all_columns))


@pytest.mark.parametrize("name_length", [1, 28, 29, 30, 1000])
@pytest.mark.parametrize(("count", "dimension", "spread"), [(670, 2, 99), (6000, 2, 150), (1000, 6, 4), (285, 6, 4)])
def test_a_full_sketch_makes_room_for_its_names(name_length, count, dimension, spread, rng):
    points = rng.random((count, dimension)) * spread
    columns = tuple(letter * name_length for letter in "abcdef"[:dimension])
    sketch = named(*columns, points=points, max_bytes=16 << 10, delta=0.001, sampling_seed=1)
    report, stored = sketch.report(), sketch.to_bytes()
    opened = gk.DensitySketch.from_bytes(stored)
    assert len(stored) <= 16 << 10
    assert (opened.columns, opened.n, opened.settings) == (columns, count, sketch.settings)
    assert (sketch.report(), sketch.to_bytes(), opened.to_bytes()) == (report, stored, stored)
    expected = truth(points)
    assert all(holds(estimate, expected[order]) for order, estimate in estimates(opened.report()).items())


@pytest.mark.parametrize(("max_bytes", "has_room"), [(900_000, True), (768_516, False)])
def test_thousands_of_names_stay_within_the_budget(max_bytes, has_room, rng, caplog):
    columns = tuple(f"gene_{i}" for i in range(3000))
    stored = named(*columns, points=rng.random((50, 3000)), max_bytes=max_bytes).to_bytes()
    assert len(stored) <= max_bytes
    assert gk.DensitySketch.from_bytes(stored).columns == (columns if has_room else None)
    assert ("no room" in caplog.text) != has_room


def test_an_empty_sketch_keeps_its_names():
    stored = named("x", "y", points=np.empty((0, 2))).to_bytes()
    assert gk.DensitySketch.from_bytes(stored).columns == ("x", "y")
