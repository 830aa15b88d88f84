import numpy as np
import pytest

from gk_beam.errors import InputError
from gk_beam.files.dataset import open_dataset
from gk_beam.tables.selection import Selection
from tests.files.reading import read, write


def test_files_line_up_by_name(tmp_path):
    write(tmp_path, "a.csv", "x,y\n1,2\n")
    write(tmp_path, "b.tsv", "extra\tY\tX \n0\t4\t3\n")
    write(tmp_path, "c.jsonl", '{"y": 6, "x": 5}\n')
    write(tmp_path, "_SUCCESS", "done")
    write(tmp_path, "0.csv", "")
    write(tmp_path, "1.csv", "x,y\n")
    assert read(tmp_path).points == [[1, 2], [3, 4], [5, 6]]


def test_a_file_named_twice_is_read_once(tmp_path):
    path = write(tmp_path, "a [1].csv", "x\n1\n")
    assert read(path, tmp_path / "*.csv").points == [[1]]


def test_columns_with_another_part_are_not_coordinates(tmp_path):
    result = read(write(tmp_path, "a.csv", "k,x,w,t\n7,1,2,3\n"), key="k", weight="w", time="t")
    assert (result.points, result.keys, result.weights, result.times) == ([[1]], ["7"], [2], [3_000_000])


def test_one_column_may_play_two_parts(tmp_path):
    result = read(write(tmp_path, "a.csv", "x;y\n1,5;2\n"), columns=("x", "y"), key="x", weight="y")
    assert (result.points, result.keys, result.weights) == ([[1.5, 2]], ["1,5"], [2])


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"columns": ("lats",)}, "no column 'lats' .did you mean 'lat'.*its columns are lat, a, a, v"),
        ({"columns": ("a",)}, "give its number instead: 2 and 3"),
        ({"columns": ("lat", "LAT")}, "twice"),
        ({"columns": ("lat",), "weight": "v"}, "holds vectors"),
    ],
)
def test_bad_choices_say_why(tmp_path, selection, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "a.csv", 'lat,a,a,v\n1,2,3,"[1,2]"\n'), **selection)


def test_files_of_different_dimensions_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((1, 2)))
    np.save(tmp_path / "b.npy", np.ones((1, 3)))
    with pytest.raises(InputError, match=r"b.npy has points of dimension 3, but .*a.npy has dimension 2"):
        read(tmp_path)


def test_every_pattern_must_match(tmp_path):
    with pytest.raises(InputError, match=r"no file matches .*\*.tsv"):
        read(write(tmp_path, "a.csv", "x\n1\n"), tmp_path / "*.tsv")


def test_a_reference_is_read_by_the_names_of_the_dataset(tmp_path):
    dataset = open_dataset([str(write(tmp_path, "a.csv", "x,y\n1,2\n"))], Selection())
    reference = open_dataset([str(write(tmp_path, "b.csv", "Y,x\n2,1\n"))], Selection(), like=dataset)
    assert reference.coordinates == ("x", "Y")


def test_a_name_from_another_file_is_never_a_columns_number(tmp_path):
    with pytest.raises(InputError, match=r"b\.jsonl has no column '1', which is a coordinate in"):
        read(write(tmp_path, "a.jsonl", '{"2": 1, "1": 2}'), write(tmp_path, "b.jsonl", '{"p": 1, "q": 2}'))
