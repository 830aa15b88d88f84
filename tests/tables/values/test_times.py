from datetime import date

import pyarrow as pa
import pytest

from gk_beam.tables.values.times import NO_TIME, to_micros

LEAP_DAY = 1_709_164_800  # 2024-02-29T00:00:00Z
SPELLINGS = {
    "2024-02-29": 0,
    "2024/02/29 00:01": 60e6,
    "2024-02-29T00:00:00.25Z": 0.25e6,
    "2024-02-29 00:00:01.123456789": 1_123_456,
    "2024-02-29T05:30:00+05:30": 0,
    "2024-02-28T19:00:00-0500": 0,
    " 2024-02-29 00:00:00 UTC": 0,
    f"{LEAP_DAY}": 0,
    f"{LEAP_DAY}.5": 0.5e6,
}
UNREADABLE = ["2023-02-29", "2024-13-01", "2024-00-10", "2024-01-00", "2024-01-01 25:00", "01/02/2024", "", None]


def test_text_means_the_same_alone_or_among_bad_values():
    expected = [LEAP_DAY * 10**6 + int(offset) for offset in SPELLINGS.values()]
    assert [to_micros(pa.array([text]))[0] for text in SPELLINGS] == expected
    assert to_micros(pa.array([*SPELLINGS, *UNREADABLE])).tolist() == expected + [NO_TIME] * len(UNREADABLE)


@pytest.mark.parametrize(
    ("array", "time_format", "offset"),
    [
        (pa.array([LEAP_DAY * 10**9 - 1, None], pa.timestamp("ns")), None, -1),
        (pa.array([LEAP_DAY, None], pa.timestamp("s", "Asia/Tokyo")), None, 0),
        (pa.array([date(2024, 2, 29), None]), None, 0),
        (pa.array([LEAP_DAY, LEAP_DAY * 1000]), None, 0),
        (pa.array([LEAP_DAY * 1000.0, float("nan")]), "ms", 0),
        (pa.array([str(LEAP_DAY * 10**9 - 1), None]), "ns", -1),
        (pa.array(["29/02/2024", "30/02/2024"]), "%d/%m/%Y", 0),
        (pa.array([20240229, None]), "%Y%m%d", 0),
        (pa.array(["20240229.0", "20230229"]), "yyyymmdd", 0),
        (pa.array([45351.25, 1e300]), "excel", 6 * 3600 * 10**6),
        (pa.array([45350.999999999993, None]), "excel", 0),
        (pa.array(["2024", "24"]), "year", -59 * 86_400 * 10**6),
        (pa.array([2024.5, float("nan")]), "year", (183 - 59) * 86_400 * 10**6),
        (pa.array([LEAP_DAY // 86_400, 2**62]), "days", 0),
        (pa.array([LEAP_DAY, None]), "seconds", 0),
    ],
)
def test_types_and_units(array, time_format, offset):
    assert to_micros(array, time_format).tolist() == [LEAP_DAY * 10**6 + offset, NO_TIME]
