import datetime
import decimal

import numpy as np
import pyarrow as pa
import pytest

from gk_beam.errors import InputError
from gk_beam.tables.values import preferences

ASCENDING = {
    "floats": pa.array([-np.inf, -1.5, 0, 1e-300, np.inf]),
    "int64": pa.array([-(2**63), -(2**62) - 1, -(2**62), 0, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1]),
    "uint64": pa.array([0, 2**64 - 2, 2**64 - 1], pa.uint64()),
    "int8": pa.array([-128, 0, 127], pa.int8()),
    "flags": pa.array([False, True]),
    "decimals": pa.array([decimal.Decimal("-0.5"), decimal.Decimal("9.99"), decimal.Decimal("10")]),
    "nanoseconds": pa.array([-1, 0, 17 * 10**17, 17 * 10**17 + 1], pa.timestamp("ns", "Asia/Tokyo")),
    "dates": pa.array([datetime.date(1700, 1, 1), datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)]),
    "times of day": pa.array([1, 2, 86_399], pa.time32("s")),
    "durations": pa.array([-5, 0, 3], pa.duration("us")),
    "numbers as text": pa.array(["-1e3", " 9 ", "9.5", "10", "9007199254740992", "9007199254740993"]),
    "flags as text": pa.array(["False", "TRUE"]),
    "times as text": pa.array(
        ["1999-12-31", "2020-01-01T12:00:00+09:00", "2020-01-01 04:00:00", "2020-01-01T04:00:01Z"]
    ),
    "months and intervals": pa.array(["2020-04-30", "2020-05", "2020-05-02/2020-09-01", "2020-05-03T10:00/12:00"]),
    "categories": pa.array(["9", "10"]).dictionary_encode(),
}


@pytest.mark.parametrize("lowest", [False, True])
@pytest.mark.parametrize("array", ASCENDING.values(), ids=ASCENDING)
def test_values_are_ordered_exactly_and_a_missing_one_is_the_worst(array, lowest):
    worst_first = array.take(pa.array([None, *range(len(array))[:: -1 if lowest else 1]], pa.int64()))
    column = preferences.to_column(preferences.parse(worst_first, "c"))
    values = preferences.orient(preferences.from_column(column, preferences.PARSED), lowest=lowest)
    assert (values[:-1] < values[1:]).all()


@pytest.mark.parametrize("array", [pa.array([np.nan]), pa.array(["", "NA", "null", "NaN"]), pa.nulls(2)])
def test_every_spelling_of_nothing_is_missing(array):
    assert np.isnan(preferences.parse(array, "c")).all()


def test_times_in_different_units_and_forms_compare_across_files():
    arrays = pa.array([1], pa.timestamp("s")), pa.array([10**9], pa.timestamp("ns")), pa.array(["1970-01-01T00:00:01"])
    assert len({preferences.parse(array, "c")[0] for array in arrays}) == 1


@pytest.mark.parametrize(
    ("values", "cause"),
    [(["3", "good"], "'good', which is not"), ([[1]], "holds list")],
)
def test_what_has_no_order_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        preferences.parse(pa.array(values), "c")
