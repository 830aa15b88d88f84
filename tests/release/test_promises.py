"""Programs, pickles and files of each release go on working. A release's folder is written once, by that release."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from apache_beam.coders.typecoders import registry

import gk_beam as gk
from tests.cli.running import assert_true_to, run_json
from tests.release.surface import surface
from tests.support import assert_close, cloud, sketch_of, truth

FIRST = Path(__file__).parent / "0.1.0"
POINTS = [[0, 0], [0.5, 0], [3, 1], [40, 40]]  # what its pickles and sketches were made of, at sigma 1


def test_every_name_parameter_and_flag_is_still_there():
    now = surface()
    for name, then in json.loads((FIRST / "surface.json").read_text()).items():
        by_place = [p.rstrip("=") for p in then if not p.startswith("*")]
        assert [p.rstrip("=") for p in now[name][: len(by_place)]] == by_place, name
        optional, required = ({p.strip("*=") for p in now[name] if p.endswith("=") == o} for o in (True, False))
        assert {p.strip("*=") for p in then} <= optional | required, name
        assert required <= {p.strip("*") for p in then}, name


def test_pickled_results_open():
    sketch, report, points, result, letter = pickle.loads((FIRST / "results.pickle").read_bytes())
    for found in (sketch.report(), report, result.report):
        assert_close(found, truth(POINTS), 1e-9)
    assert points.coords.tolist() == POINTS
    assert result.to_dict().items() >= {"key": "a", "window_end": "1970-01-01T00:01:00Z", "pane": 2}.items()
    assert letter.to_dict() == {"reason": "malformed", "detail": "not JSON", "size": 1, "data": "ew=="}


def test_beams_coder_names_no_private_module():
    values = pickle.loads((FIRST / "results.pickle").read_bytes())
    cells = sketch_of(cloud(3000, 2, 5)[0]).report()
    for value in (*values, cells, cells.m1, gk.RejectedRow({"x": None}, "x is missing")):
        coder = registry.get_coder(type(value))
        encoded = coder.encode(value)
        assert b"gk_beam." not in encoded, value
        assert coder.encode(coder.decode(encoded)) == encoded
    assert pickle.loads(pickle.dumps(cells)).diversity(0.5) == cells.diversity(0.5)
    assert pickle.loads(pickle.dumps(values[3])).to_dict() == values[3].to_dict()


def test_a_pickle_opens_before_the_package_is_imported():
    code = f"import pickle; pickle.load(open({str(FIRST / 'window.pickle')!r}, 'rb')).to_dict()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("command", ["merge", "stats"])
def test_a_saved_bundle_opens_and_the_json_fields_stay(command, tmp_path):
    (tmp_path / "a.csv").write_text("k,t,x,y\n" + "".join(f"a,5,{x},{y}\n" for x, y in POINTS))
    stats = [tmp_path / "a.csv", "--sigma", 1, "--key", "k", "--time-column", "t"]
    (record,), _ = run_json(command, *(stats if command == "stats" else [FIRST / "bundle.gks"]), "--window", "60s")
    assert_true_to(record, POINTS, 1)
    assert record.items() >= {"key": "a", "window_start": "1970-01-01T00:00:00Z", "rejected": 0, "dimension": 2}.items()
    assert record["m2"].keys() >= {"value", "lower", "upper", "method"}
