import sys

import laspy
import numpy as np
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats import source
from tests.files.reading import read, write

STORED = np.random.default_rng(0).integers(-9000, 9000, (1000, 3))


def saved(path, offsets=(500_000, 6_000_000, 0), wkt=None):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001, 0.001, 0.01], offsets
    if wkt:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(wkt))
    cloud = laspy.LasData(header)
    cloud.X, cloud.Y, cloud.Z = STORED.T
    cloud.classification = np.arange(len(STORED)) % 3
    cloud.write(path)
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_points_are_scaled_and_offset_and_come_in_parts(tmp_path, monkeypatch, name):
    monkeypatch.setattr(source, "BLOCK_ROWS", 150)
    result = read(saved(tmp_path / name), key="classification", split_bytes=3000)
    np.testing.assert_allclose(result.points, STORED * [0.001, 0.001, 0.01] + [500_000, 6_000_000, 0], rtol=1e-15)
    assert result.keys == [str(i % 3) for i in range(1000)]
    assert len(result.splits) > 1
    assert max(block.size for block in result.blocks) <= 150


def test_a_cloud_in_degrees_is_geographic(tmp_path):
    result = read(saved(tmp_path / "a.las", (10, 60, 0), 'GEOGCS["WGS 84",DATUM["WGS_1984"]]'))
    assert result.dataset.geo
    np.testing.assert_allclose(result.points, STORED[:, 1::-1] * 0.001 + [60, 10])


@pytest.mark.parametrize(("name", "cut"), [("a.las", 300), ("a.las", 7), ("a.laz", 3000)])
def test_a_cut_file_is_refused(tmp_path, name, cut):
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read(write(tmp_path, "cut", saved(tmp_path / name).read_bytes()[:-cut]))


def test_a_missing_library_gives_the_line_that_installs_it(tmp_path, monkeypatch):
    path = saved(tmp_path / "a.las")
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(InputError, match=r"LAS needs laspy: pip install 'gk-beam\[lidar\]'"):
        read(path)
