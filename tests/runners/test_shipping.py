import importlib.metadata
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest
from apache_beam.options.pipeline_options import PipelineOptions, SetupOptions

import gk_beam as gk
from gk_beam.errors import InputError
from tests.streams import DATAFLOW

ROOT = Path(__file__).parents[2]
WHEEL = f"gk_beam-{gk.__version__}-py3-none-any.whl"
CLUSTER = ["--runner=FlinkRunner", "--flink_master=127.0.0.1:1"]


def shipped(*flags):
    return gk.ship_package(PipelineOptions(list(flags))).view_as(SetupOptions)


@pytest.mark.parametrize(
    ("flags", "packages"),
    [
        ([], []),
        (["--runner=PrismRunner"], []),
        (["--runner=FlinkRunner"], []),
        ([*CLUSTER, "--environment_type=LOOPBACK"], []),
        ([*CLUSTER, "--environment_type=DOCKER", "--environment_config=mine"], []),
        ([*DATAFLOW, "--sdk_container_image=mine"], []),
        (CLUSTER, [WHEEL]),
        ([*DATAFLOW, "--extra_package=mine.whl"], [WHEEL, "mine.whl"]),
        ([*DATAFLOW, "--extra_package=dist/gk_beam-0.0.1.tar.gz"], ["gk_beam-0.0.1.tar.gz"]),
    ],
)
def test_ships_to_workers_that_lack_the_package(flags, packages):
    assert [Path(path).name for path in shipped(*flags).extra_packages or []] == packages


def test_a_setup_file_without_setuptools(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    ours = shipped(*DATAFLOW, f"--setup_file={ROOT / 'setup.py'}")
    assert (ours.setup_file, [Path(path).name for path in ours.extra_packages]) == (None, [WHEEL])
    (tmp_path / "setup.py").touch()
    with pytest.raises(InputError, match="pip install build setuptools"):
        shipped(*DATAFLOW, f"--setup_file={tmp_path / 'setup.py'}")


def test_pip_installs_the_wheel_with_every_module_and_requirement(tmp_path):
    (wheel,) = shipped(*DATAFLOW).extra_packages
    offline = ["--no-index", "--no-deps", "--no-compile", "--disable-pip-version-check", "--quiet"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path, wheel], check=True)
    installed, source = ({p.relative_to(top) for p in top.glob("gk_beam/**/*.py")} for top in (tmp_path, ROOT))
    assert installed == source
    (distribution,) = importlib.metadata.distributions(path=[str(tmp_path)])
    assert {"apache-beam", "numba", "pyarrow", "scipy"} <= {line.partition(">")[0] for line in distribution.requires}
