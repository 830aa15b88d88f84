"""Tells from the names of a table's columns which are the latitude and the longitude."""

import functools
import re
from collections.abc import Hashable, Sequence

_LATITUDE, _LONGITUDE = "latitude|lat", "longitude|long|lon|lng"


@functools.lru_cache(maxsize=64)
def find_lat_lon(names: tuple[Hashable, ...], *, xy: bool = True) -> tuple[int, int] | None:
    """Returns the positions of the latitude and the longitude, or None unless the names show exactly one such pair.

    The names of a pair differ only by those words, as "pickup_lat" and "pickup_lng" do. Of just two columns, it is
    enough that one has such a word. Failing that, y is the latitude and x the longitude, if `xy` is set.
    """
    if pairs := find_pairs(names):
        return pairs[0] if len(pairs) == 1 else None
    spaced = list(map(_split_words, names))
    if len(names) != 2:
        return (spaced.index("y"), spaced.index("x")) if xy and spaced.count("x") == spaced.count("y") == 1 else None
    for words in [(_LATITUDE, _LONGITUDE), ("y", "x")][: 1 + xy]:
        is_lat, is_lon = ([bool(re.search(rf"\b(?:{word})\d*\b", name)) for name in spaced] for word in words)
        if (in_order := is_lat[0] or is_lon[1]) != (is_lat[1] or is_lon[0]):
            return (0, 1) if in_order else (1, 0)
    return None


def find_pairs(names: Sequence[Hashable]) -> list[tuple[int, int]]:
    """Returns the positions of each latitude and longitude whose names differ only by those words."""
    latitudes, longitudes = (_stems(list(map(_split_words, names)), words) for words in (_LATITUDE, _LONGITUDE))
    return [(i, j) for i, stem in latitudes for j, other in longitudes if stem == other]


def _split_words(name: Hashable) -> str:
    """Returns a name in lower case, with a space between its words: "startLat" gives "start lat"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(name)).strip().lower()


def _stems(names: list[str], words: str) -> list[tuple[int, str]]:
    """Returns the position of each name that has one of these words, and the name with a blank in the word's place."""
    found = [(i, match) for i, name in enumerate(names) for match in re.finditer(words, name)]
    return [(i, f"{match.string[: match.start()]}_{match.string[match.end() :]}") for i, match in found]
