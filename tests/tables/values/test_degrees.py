# ruff: noqa: RUF001
import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gk_beam.errors import InputError
from gk_beam.tables.values.degrees import LATITUDE, to_degrees, to_pairs
from tests.files.reading import read, write

SOUTH = -(33 + 52 / 60 + 30 / 3600)  # -33.875
SPELLINGS = [
    *["-33.875", "33.875S", "33.875 s", "S33.875", "33,875° S", "-33.875°", "-33.875 S", "33.875 South"],
    *["33°52'30\"S", "33° 52′ 30″ S", "33º52’30.0’’S", "-33°52'30\"", "S 33° 52.5'", "33 deg 52' 30.00\" S"],
    *["33 52 30 S", "-33:52:30", "33-52-30S", "33d52m30sS", "-33d52m30s", "−33°52'30,0\""],
]
UNREADABLE = ["33.875E", "-33.875N", "N33.875S", "33°61'", "33°52'61\"", "33.5°52'", "33 52", "north", "", None]


def test_an_angle_means_the_same_alone_or_among_bad_ones():
    assert_allclose([to_degrees(pa.array([text]), LATITUDE)[0] for text in SPELLINGS], SOUTH)
    assert_allclose(
        to_degrees(pa.array(SPELLINGS + UNREADABLE), LATITUDE), [SOUTH] * len(SPELLINGS) + [np.nan] * len(UNREADABLE)
    )


def test_the_sign_survives_zero_degrees_and_seconds_are_not_south():
    assert to_degrees(pa.array(["-0°30'", "0°30'N", "0d30m0s"]), LATITUDE).tolist() == [-0.5, 0.5, 0.5]


PAIRS = [
    *["-33.875, 151.25", "-33.875,151.25", "(-33.875, 151.25)", "[-33.875 151.25]", "-33.875 151.25", "-33.875;151.25"],
    *[
        "-33,875; 151,25",
        "-33,875, 151,25",
        "-33,875 151,25",
        "33.875S 151.25E",
        "S 33.875, E 151.25",
        "151.25E, 33.875S",
    ],
    *["33°52'30\"S 151°15'0\"E", "33° 52' 30\" S, 151° 15' E", "S33°52.5' E151°15'", "33.875°S/151.25°E"],
]
NOT_PAIRS = ["-33.875", "1, 2, 3", "33.875S 151.25N", "40,7 4", "here", None]


def test_pairs_have_latitude_first_unless_letters_say_otherwise():
    found = to_pairs(pa.array(PAIRS + NOT_PAIRS))
    assert_allclose(found[: len(PAIRS)], [[SOUTH, 151.25]] * len(PAIRS))
    assert np.isnan(found[len(PAIRS) :]).any(axis=1).all()


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("line", ['{name},"{at}"', '"{at}"', "{name}\t{at}"])
def test_a_file_with_one_column_of_pairs(tmp_path, pair, line):
    text = pair.replace('"', '""') if '"' in line else pair
    rows = [line.format(name="name", at="at"), *[line.format(name="a b", at=text)] * 3]
    assert_allclose(read(write(tmp_path, "a.txt", "\n".join(rows)), geo=("at",)).points, [[SOUTH, 151.25]] * 3)


@pytest.mark.parametrize("header", ["lat,lon\n", ""])
def test_unquoted_seconds_are_not_quotes(tmp_path, header):
    path = write(tmp_path, "a.csv", header + "33°52'30\"S,151°15'0\"E\n" * 3)
    assert_allclose(read(path, geo=("1", "2")).points, [[SOUTH, 151.25]] * 3)
    assert read(path, geo=("2", "1")).rejected == [0, 1, 2]


def test_a_name_can_give_the_unit(tmp_path):
    path = write(tmp_path, "a.csv", "latitudeE7,lng_e6\n-338750000,151250000\n")
    assert read(path, geo=("latitudeE7", "lng_e6")).points == [[SOUTH, 151.25]]
    with pytest.raises(InputError, match="holds 1 number a row; give --geo LAT,LON"):
        read(path, geo=("latitudeE7",))
