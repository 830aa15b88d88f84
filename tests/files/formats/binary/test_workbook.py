import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.binary import workbook as xlsx
from tests.files.reading import read, workbook, write

ROWS = {3: ("k", "x", "y", "at"), 4: (7, 1.5, 2, (25570.5,)), 5: ("b", 0.1, 4, (25571,)), 6: ("Total", 1.6, 6, (0,))}
TABLE = {"B1": "Survey, part 1"} | {
    f"{c}{row}": value for row, values in ROWS.items() for c, value in zip("BCDE", values, strict=True)
}
NOTES = {"A1": "Collected by bicycle"}


def test_a_sheet_with_a_title_dates_and_totals(tmp_path):
    result = read(write(tmp_path, "a.xlsx", workbook(Notes=NOTES, Data=TABLE, Empty={})), key="k", time="at")
    assert (result.points, result.keys, result.times) == ([[1.5, 2], [0.1, 4]], ["7", "b"], [129_600e6, 172_800e6])
    assert result.reasons == ["the row is a row of totals"]


def test_one_of_several_tables_has_to_be_chosen(tmp_path):
    path = write(tmp_path, "a.xlsx", workbook(May={"A1": "x", "A2": 5}, June={"A1": "x", "A2": 6}))
    with pytest.raises(InputError, match=r"several sheets \(May, June\); choose one with --sheet"):
        read(path)
    assert [read(path, options={"sheet": sheet}).points for sheet in ("june", "1")] == [[[6]], [[5]]]
    with pytest.raises(InputError, match="no sheet 'July'; its sheets are May, June"):
        read(path, options={"sheet": "July"})


def test_a_sheet_too_large_to_hold_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        read(write(tmp_path, "a.xlsx", workbook(Data={"A1": 1, "XFD1048576": 2})))
    monkeypatch.setattr(xlsx, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="past a workbook's limit"):
        read(write(tmp_path, "a.xlsx", workbook(Data=TABLE)))
