import pyarrow as pa

from gk_beam.tables.values import geometry, numbers
from tests.files.reading import wkb_point


def test_view_types_are_read_like_ordinary_text_and_bytes():
    assert numbers.to_numbers(pa.array(["1.5", "2"], pa.string_view())).tolist() == [1.5, 2]
    assert geometry.to_points(pa.array([wkb_point(1, 2)], pa.binary_view()), 2, None).coords.tolist() == [[1, 2]]
