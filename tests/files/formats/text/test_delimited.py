import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pyarrow as pa
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.text import decoding
from tests.files.reading import read, write

CLEAN = "name,x,y\nZoë,1.5,-2.25\nNA,1234.5,4\nNew York,0.125,6.5\n"
POINTS = [[1.5, -2.25], [1234.5, 4], [0.125, 6.5]]
KEYS = ["Zoë", "NA", "New York"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *LINES = CLEAN.splitlines(keepends=True)

SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "whitespace": CLEAN.replace(",", " \t ").replace("New York", '"New York"').replace("\n", " \n  "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "negatives in brackets": CLEAN.replace("-2.25", "(2.25)"),
    "minus behind": EUROPEAN.replace("-2,25", "2,25-"),
    "exponents": CLEAN.replace("1234.5", "+1.2345E3"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-16 titled": ("Résumé\n" + CLEAN).encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Résumé\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("4\n", "4\n\n  \n,,\n") + ',,\n"","",""\n\n',
    "title": "Survey of 2024, part 1\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "export details": "Rows,3,\nExported,today,\n" + CLEAN,
    "group names": ",position,\n" + CLEAN,
    "comments": "# made by a, b, c\n# 1,2,3\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "names in capitals": " NAME , X,Y \n" + "".join(LINES),
    "spaces after separators": CLEAN.replace(",", ", "),
    "spaces before quotes": CLEAN.replace("1.5", ' "1.5"'),
    "separator after every line": CLEAN.replace("\n", ",\n"),
    "separator after data lines": HEADER + "".join(LINES).replace("\n", ",\n"),
    "separator after the header": HEADER.replace("\n", ",\n") + "".join(LINES),
    "row names of R": HEADER + "".join(f'"{i + 1}",{line}' for i, line in enumerate(LINES)),
    "index of pandas": "," + HEADER + "".join(f"{i},{line}" for i, line in enumerate(LINES)),
    "quoted newlines": "note," + HEADER + "".join(f'"a\n9,9,9,9\n""b""",{line}' for line in LINES),
    "stray quotes": "note," + HEADER + '"open,{}5" pipe,{}"open,{}'.format(*LINES),
    "empty cells after data lines": HEADER + "".join(LINES).replace("\n", ",,,\n"),
    "empty cells after some lines": CLEAN.replace("-2.25", "-2.25,,").replace("6.5", '6.5,"",,'),
    "empty cells after the header": HEADER.replace("\n", ",,,\n") + "".join(LINES),
    "last cells left out": "name,x,y,note,more\n{},a,b\n{}{}".format(LINES[0].rstrip(), *LINES[1:]),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("columns", [("x", "y"), None])
def test_every_way_of_saving_gives_the_same_rows(tmp_path, how, columns):
    result = read(write(tmp_path, "data.txt", SAVED[how]), columns=columns, key="name")
    assert (result.points, result.keys, result.rejected) == (POINTS, KEYS, [])


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1\n3,4\n", [[0, 1], [3, 4]]),
        ("0,1\n3.5,4.5\n5.5,6.5\n", [[3.5, 4.5], [5.5, 6.5]]),
        ("1.5,2\n", [[1.5, 2]]),
        ("1,5;2,5\n3,5;4\n", [[1.5, 2.5], [3.5, 4]]),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("1, 2\n3, 4\n", [[1, 2], [3, 4]]),
        ("100 200\n300 400\n", [[100, 200], [300, 400]]),
        ("a b,1,2\nc d,3,4\n", [[1, 2], [3, 4]]),
        ("2\n1 2 3\n# pause\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("\ufeff1\n2\n", [[1], [2]]),
        ("my value\n1\n2.5\n", [[1], [2.5]]),
        ("x\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("x,y\n1,2\n", [[1, 2]]),
        ("x;y\n1,234;2\n", [[1.234, 2]]),
        ("x\ty\n1,234\t2,5\n", [[1.234, 2.5]]),
        ('x,y\n"1,234",2.5\n', [[1234, 2.5]]),
        ("colour,x\n#f00,1\n#0f0,2\n#00f,3\n", [[1], [2], [3]]),
        ("colour,x\n#f00,1\nblue,2\nred,3\n", [[1], [2], [3]]),
        ("#f00,1\n#0f0,2\n#00f,3\n", [[1], [2], [3]]),
        ('id,v\n7,"[1, 2.5]"\n8,"[3 4]"\n', [[1, 2.5], [3, 4]]),
    ],
)
def test_layouts(tmp_path, text, points):
    result = read(write(tmp_path, "data.txt", text))
    assert (result.points, result.rejected) == (points, [])


@pytest.mark.parametrize(
    ("text", "rejected"),
    [
        ("x,y\nm,m\n1,2\n3,4\n", [0]),
        ("x,y\nfoo,bar\n1,2\n3,4\n", [0]),
        ("x,y\n1,2\n,7\n\n3,4\n", [1]),
        ("x,y\n1,2\n9\n9,9,9\n3,4\ninf,1\n#DIV/0!,1\n", [1, 2, 4, 5]),
        ("NA,NA\n1,2\n3,4\n", [0]),
        ("9,oops\n1,2\n3,4\n", [0]),
        ("n,x,y\na,1,2\nb,3,4\nTotal,4,6\n", [2]),
        ("n,x,y\na,1,2\nTotal,3,4\n", []),
    ],
)
def test_bad_rows_are_counted_where_they_stand(tmp_path, text, rejected):
    result = read(write(tmp_path, "data.csv", text))
    assert (result.points, result.rejected) == ([[1, 2], [3, 4]], rejected)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(("first", "last"), [(3, 4), (0, 299), (20, 250), (210, 280)])
@pytest.mark.parametrize(("opened", "closed"), [(2, 2), (0, 0), (0, 2), (2, 0)])
def test_two_stray_quotes_swallow_no_row(tmp_path, end, first, last, opened, closed):
    rows = [["a", f"{i}.5", '""' if i % 9 else "b"] for i in range(300)]
    rows[first][opened], rows[last][closed] = '"about here', 'gap of 12"'
    path = write(tmp_path, "a.csv", end.join(map(",".join, [["n", "x", "note"], *rows])) + end)
    for split_bytes in (1 << 40, 500):
        result = read(path, columns=("x",), split_bytes=split_bytes)
        assert (result.points, result.rejected) == ([[i + 0.5] for i in range(300)], [])
        assert any("stray quotes" in note for rows in result.blocks for note in rows.block.notes)


@pytest.mark.parametrize(
    ("text", "strict", "stray"),
    [
        ('x,y,note\n1,2,"see\n7,7,a"\n3,4,b\n', [1, 3], [1, 7, 3]),
        ('x,y,note\n1,2,"see\n7,7,a\nthe end"\n3,4,"b,c"\n', [1, 3], [1, 7, 3]),
    ],
)
def test_the_warning_about_quotes_names_a_flag_that_settles_it_either_way(tmp_path, text, strict, stray):
    path = write(tmp_path, "a.csv", text + text.partition("\n")[2] * 39)
    assert "--quotes" in read(path).blocks[0].block.notes[0]
    for quotes, expected in ("strict", strict), ("stray", stray):
        result = read(path, columns=("x",), options={"quotes": quotes}, split_bytes=300)
        assert result.points == [[x] for x in expected * 40]
        assert not any(rows.block.notes for rows in result.blocks)


def test_a_field_that_really_spans_lines_stays_whole_but_is_pointed_out(tmp_path):
    result = read(write(tmp_path, "a.csv", 'x,y,note\n1,2,"see:\n7,7,a\nthe end"\n3,4,b\n'), key="note")
    assert (result.points, result.keys) == ([[1, 2], [3, 4]], ["see:\n7,7,a\nthe end", "b"])
    assert "look like rows" in result.blocks[0].block.notes[0]


@pytest.mark.parametrize(
    ("text", "rejected"),
    [
        ("x,y\n1,2,,\n7,5,9,\n3,4,,\n", [1]),  # a cell too many has shifted the others
        ("x,y,note\n1,2,a\n3,4,b\n5,6", [2]),  # the file may have been cut inside that number
        ("x,y,z,note\n1,2,0,a\n3,4,0,b\n5,6\n", [2]),
    ],
)
def test_uneven_rows_that_may_be_damaged_are_still_rejected(tmp_path, text, rejected):
    result = read(write(tmp_path, "a.csv", text), columns=("x", "y"))
    assert (result.points, result.rejected) == ([[1, 2], [3, 4]], rejected)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.pts", "2\n1.5 2.5 3.5 -450 0 80 0\n4.5 5.5 6.5 -413 1 80 7\n"),
        ("a.txt", "2\n1.5 2.5 3.5 -450\n4.5 5.5 6.5 -413\n"),
        ("a.txt", "1.5 2.5 3.5 255 80 0\n4.5 5.5 6.5 1 80 7\n"),
        ("a.asc", "1.5,2.5,3.5,0.25\n4.5,5.5,6.5,0.75\n"),
        ("a.txt", "//X Y Z R G B Scalar_field\n1.5 2.5 3.5 255 80 0 0.1\n4.5 5.5 6.5 1 80 7 0.2\n"),
        ("a.csv", "Intensity,X,Y,Z\n9,1.5,2.5,3.5\n8,4.5,5.5,6.5\n"),
    ],
)
def test_intensity_and_colour_are_not_coordinates(tmp_path, name, text):
    assert read(write(tmp_path, name, text)).points == [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]


def test_six_numbers_that_are_not_a_scan_stay_six(tmp_path):
    assert read(write(tmp_path, "a.txt", "1.5 2.5 3.5 4.5 5 6\n1.5 2.5 3.5 4 5 6\n")).dataset.dimension == 6


def test_brackets_hold_a_pair_unless_the_column_is_of_numbers(tmp_path):
    path = write(tmp_path, "a.csv", "name;at\na;(12,40)\nb;(3,5)\n")
    assert read(path, columns=("at",)).points == [[12, 40], [3, 5]]
    assert read(path, options={"decimal": ","}).points == [[-12.4], [-3.5]]
    assert read(write(tmp_path, "b.csv", "name;at\na;(12,40)\nb;(3,5)\nc;7,5\n")).points == [[-12.4], [-3.5], [7.5]]
    with pytest.raises(InputError, match=r"\(12,40\), which is ambiguous; give --decimal"):
        read(write(tmp_path, "c.csv", "x;at\n1,5;(12,40)\n2,5;(3,5)\n"))


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_very_many_columns_is_refused(tmp_path, header):
    lines = [",".join(f"c{i}" for i in range(200_000))] * header + [",".join(["1.5"] * 200_000)] * 2
    with pytest.raises(InputError, match="200,000 columns, and the limit is 50,000"):
        read(write(tmp_path, "a.csv", "\n".join(lines)))


def test_a_rejected_row_is_kept_whole(tmp_path):
    result = read(write(tmp_path, "data.csv", "n,x,y\na,1,2\nb,3\nc,4,five\nd,1,1\n"), columns=("x", "y"))
    assert result.rejected_rows == ["b,3", {"n": "c", "x": "4", "y": "five"}]
    assert result.reasons == ["the row does not have 3 fields", "y is missing or not a finite number"]


def test_a_doubtful_comma_is_refused_until_explained(tmp_path):
    path = write(tmp_path, "data.tsv", "x\ty\n1,234\t5\n2,500\t6\n")
    with pytest.raises(InputError, match=r"1,234.*--decimal"):
        read(path)
    assert read(path, options={"decimal": ","}).points == [[1.234, 5], [2.5, 6]]
    assert read(path, options={"decimal": "."}).points == [[1234, 5], [2500, 6]]


def test_a_comma_first_met_far_down_is_not_guessed(tmp_path):
    result = read(write(tmp_path, "data.tsv", "x\ty\n" + "1\t2\n" * 500 + "1,5\t2\n1,234\t2\n"))
    assert (result.points[-1], result.rejected) == ([1.5, 2], [501])


def test_options_override_detection(tmp_path):
    path = write(tmp_path, "data.txt", "1:1\n2020:2021\n1:2\n")
    result = read(path, options={"separator": ":", "skip_lines": 1, "header": True})
    assert (result.dataset.coordinates, result.points) == (("2020", "2021"), [[1, 2]])
    path = write(tmp_path, "data.csv", "город,x\nОмск,1\n".encode("cp1251"))  # noqa: RUF001
    assert read(path, key="город", options={"encoding": "cp1251"}).keys == ["Омск"]


def test_xyz_takes_its_first_three_columns(tmp_path):
    assert read(write(tmp_path, "a.XYZ", "1 2 3 255 0\n4 5 6 0 0\n")).points == [[1, 2, 3], [4, 5, 6]]
    assert read(write(tmp_path, "b.xyz", "//X Y Z R\n1 2 3 9\n"), columns=("z", "r")).points == [[3, 9]]


def test_an_empty_key_is_null(tmp_path):
    assert read(write(tmp_path, "a.csv", "k,x\n,1\nnull,2\n007,3\n"), key="k").keys == [None, "null", "007"]


@pytest.mark.parametrize("seed", range(12))
def test_blocks_and_splits_never_cut_a_record(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    pieces = ["a", "\n", '"', ",", "\n7,7,k\n", "\r\n", "é"]
    keys = ["k" + "".join(rng.choice(pieces, rng.integers(0, 4))) + "k" for _ in range(400)]
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if seed % 3 == 0 else csv.QUOTE_MINIMAL
    csv.writer(text, quoting=quoting).writerows([("x", "y", "k"), *((i, -i, key) for i, key in enumerate(keys))])
    content = text.getvalue()
    if seed % 2:  # a quote in an unquoted field
        content, keys = content.replace(",kak\r", ',k"k\r'), ['k"k' if k == "kak" and seed % 3 else k for k in keys]
    monkeypatch.setattr(decoding, "CHUNK_BYTES", int(rng.integers(40, 400)))
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 120)
    result = read(write(tmp_path, "data.csv", content), key="k", split_bytes=700, threads=1 + seed % 2)
    assert len(result.splits) > 3
    assert (result.points, result.keys, result.rejected) == ([[i, -i] for i in range(400)], keys, [])


def test_a_quote_that_never_closes_swallows_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 100)
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 60)
    rows = "".join(f"{i}\t{'abc' if i != 5 else chr(34) + 'abc'}\n" for i in range(200))
    assert read(write(tmp_path, "a.tsv", "x\tnote\n" + rows)).points == [[i] for i in range(200)]


@pytest.mark.parametrize("rows_before", [0, 100_000])
def test_an_overlong_line_is_refused(tmp_path, rows_before):
    path = write(tmp_path, "data.csv", "x,y\n" + "1,2\n" * rows_before + "1," + "9" * decoding.MAX_LINE_BYTES + "\n")
    with pytest.raises(InputError, match="longer than the limit of 4 MiB"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,b\nc,d\n", "no column of numbers"),
        (b"PK\x03\x04abc", "not a zip file"),
        (bytes(range(10)) * 9 + bytes(200), "no known --format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot read .*data.csv"),
        (CLEAN.encode("utf-16")[:-1], "cannot be decoded"),
    ],
)
def test_unusable_files_say_why(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "data.csv", content))
