import struct
import zlib

import pytest

from gk_beam.errors import InputError
from gk_beam.files.output.sketch_files import read_entries, write_sketches
from gk_beam.tables.labels import Label

ENTRIES = [(Label(True, "é", (-5, 10)), b"one"), (Label(True, None), b"two"), (Label(), b"three")]


@pytest.mark.parametrize("entries", [ENTRIES, ENTRIES[:1], []])
def test_round_trip(tmp_path, entries):
    write_sketches(str(tmp_path / "new" / "a"), entries)
    assert list(read_entries(str(tmp_path / "new" / "a"))) == entries


def test_the_container_is_as_documented(tmp_path):
    header, entry, end = b"GKBUNDLE\1\0\0\0", struct.pack("<IQ", 12, 3) + b'{"key": "a"}one', bytes(12)
    first, last = (struct.pack("<I", zlib.crc32(part)) for part in (header + entry, header + entry + end))
    write_sketches(str(tmp_path / "a"), [(Label(True, "a"), b"one")])
    assert (tmp_path / "a").read_bytes() == header + entry + first + end + last


def test_any_cut_flip_or_addition_is_refused(tmp_path):
    path = tmp_path / "a"
    write_sketches(str(path), ENTRIES)
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 0x80]) + whole[i + 1 :] for i in range(len(whole))]
    for damaged in [*(whole[:i] for i in range(len(whole))), *flipped, whole * 2]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"damaged|not a sketch file|version"):
            list(read_entries(str(path)))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def failing():
        yield from ENTRIES
        raise KeyboardInterrupt

    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        write_sketches(str(tmp_path / "a"), failing())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
