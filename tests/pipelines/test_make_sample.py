import json
import subprocess
import sys

import numpy as np
import pytest

from pipelines import make_sample
from tests.cli.running import assert_true_to

# Beam and Arrow try to import some of these libraries, and manage without them.
DEMO_WITHOUT_EXTRAS = """
import sys

class HideExtras:
    def find_spec(self, name, *_):
        if name in {
            "matplotlib", "shapely", "pyproj", "python_calamine", "laspy", "pandas", "jinja2", "google.cloud",
            "google.auth", "google.api_core", "apitools",
        }:
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, HideExtras())
from gk_beam.cli.main import main
from pipelines import make_sample
make_sample.main(sys.argv[1:])
sys.exit(main(["stats", sys.argv[1], "--columns", "x,y", "--sigma", "25", "--key", "kind", "--json"]))
"""


@pytest.mark.slow
def test_the_demo_needs_no_extra(tmp_path):
    argv = [sys.executable, "-c", DEMO_WITHOUT_EXTRAS, tmp_path / "build" / "sample.parquet"]
    result = subprocess.run(argv, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    farms, towns = map(json.loads, result.stdout.splitlines())
    table = make_sample.sample()
    assert_true_to(farms, np.c_[table["x"], table["y"]][-make_sample.FARMS :], 25)
    assert towns["n"] == make_sample.TOWN_POINTS
