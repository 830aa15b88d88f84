import argparse

import numpy as np
import pytest

from gk_beam.cli.flags import input_flags
from tests.cli.running import parquet

A, B = np.random.default_rng(0).normal(size=(2, 50))


@pytest.mark.parametrize(
    ("columns", "options", "warnings"),
    [
        ({"x": A, "grid": np.round(B)}, [], []),
        ({"x": A, "userId": np.round(B)}, [], ["userId looks like an id"]),
        ({"x": A, "n": np.arange(50)}, [], ["n looks like an id"]),
        ({"x": A, "price": B * 1000}, [], ["price spreads"]),
        ({"x": A, "price": B * 1000}, ["--columns", "x,price"], []),
        ({"start_lng": A, "start_lat": B}, [], ["--geo start_lat,start_lng"]),
        ({"lon": A, "lat": B}, ["--geo", "lon,lat"], ["did you mean --geo lat,lon?"]),
    ],
)
def test_doubtful_coordinates_get_a_warning(tmp_path, capsys, columns, options, warnings):
    parser = argparse.ArgumentParser()
    input_flags.add_arguments(parser)
    input_flags.dataset_from(parser.parse_args([str(parquet(tmp_path / "a.parquet", **columns)), *options]))
    printed = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert len(printed) == len(warnings)
    assert all(part in line for part, line in zip(warnings, printed, strict=True))
