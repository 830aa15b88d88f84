"""Parses latitudes and longitudes as people write them. What cannot be parsed becomes NaN."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.tables.values import layouts, numbers, vectors

LATITUDE, LONGITUDE = "NS", "EW"  # each axis's hemisphere letters; the second is negative

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_DEGREE = "(?:[°º˚*]|deg\\.?)"
_MINUTE = "['\u2032\u2019\u00b4]"
_SECOND = "(?:[\"\u2033\u201d]|''|\u2032\u2032|\u2019\u2019)"
_LETTER = "north|south|east|west|[nsew]"
_ANGLE = (
    rf"(?i)^(?P<before>{_LETTER})? ?(?P<sign>[-+{chr(0x2212)}])?(?P<d>{_NUMBER})"
    rf"(?:(?: ?{_DEGREE} ?|[ :-])(?P<m>{_NUMBER})(?:(?: ?{_MINUTE} ?|[ :-])(?P<s>{_NUMBER}) ?{_SECOND}?| ?{_MINUTE})?"
    rf"| ?{_DEGREE})? ?(?P<after>{_LETTER})?$"
)
_ANGLE_PATTERN = re.compile(_ANGLE)
_SURELY_ANGLE = re.compile(rf"{_DEGREE}|\.[0-9]+ ?[NSEW]$|^[NSEW] ?[0-9]+\.")  # unlike 10 W or 5s, surely an angle
# The ways in which two angles are separated, least ambiguous first.
_PAIRS = (
    r"^(?P<a>[^;/|]+)[;/|](?P<b>[^;/|]+)$",
    r"^(?P<a>(?:[^,]|,[0-9])+), (?P<b>(?:[^,]|,[0-9])+)$",
    r"^(?P<a>[^NSEW]+[NSEW])[ ,]*(?P<b>[^NSEW]+[NSEW])$",
    r"^(?P<a>[NSEW][^NSEW]*[^NSEW, ])[ ,]*(?P<b>[NSEW][^NSEW]+)$",
    r"^(?P<a>[^,]+),(?P<b>[^,]+)$",
    r"^(?P<a>\S+) (?P<b>\S+)$",
)
_SCALED = re.compile(r".*(?:lat|lon|lng).*e([5-7])", re.IGNORECASE)  # as in Google's latitudeE7
_MAX_CHARACTERS = 80  # characters in a pair of angles


def is_angle(text: str) -> bool:
    """Returns whether text is surely an angle, or a pair of angles."""
    if len(text) > _MAX_CHARACTERS or not _SURELY_ANGLE.search(text):
        return False
    pairs = (match.groups() for pattern in _PAIRS if (match := re.match(pattern, text)))
    return any(all(_ANGLE_PATTERN.match(part.strip()) for part in parts) for parts in [(text,), *pairs])


def units_per_degree(name: str) -> float:
    """Returns how many of a column's units make a degree, going by its name: 1e7 for latitudeE7, and usually 1."""
    match = _SCALED.fullmatch(name)
    return 10.0 ** int(match[1]) if match else 1.0


def to_degrees(array: pa.Array, axis: str, decimal: str | None = ".") -> NDArray[Any]:
    """Parses a column of angles. `axis` is LATITUDE or LONGITUDE; a letter of the other axis gives NaN."""
    array = layouts.to_plain(array)
    values = numbers.to_numbers(array, decimal)
    if not numbers.is_text(array.type) or not len(rows := np.flatnonzero(np.isnan(values))):
        return values
    angles, letters = _parse_angles(array.take(rows))
    values = values.copy()
    values[rows] = np.where(np.isin(letters, ["", *axis]), angles, np.nan)
    return values


def to_pairs(array: pa.Array) -> NDArray[Any]:
    """Parses latitude and longitude from one column. Latitude comes first, unless letters say otherwise."""
    array = layouts.to_plain(array)
    pairs = vectors.to_vectors(array, 2)
    if not numbers.is_text(array.type) or not len(rows := np.flatnonzero(np.isnan(pairs).any(axis=1))):
        return pairs
    text = pc.utf8_trim(_collapse_spaces(array.take(rows)), "()[]{} ")
    parts = pc.coalesce(*(pc.extract_regex(text, pattern) for pattern in _PAIRS))
    first, first_letters = _parse_angles(pc.struct_field(parts, "a"), allow_bare=True)
    second, second_letters = _parse_angles(pc.struct_field(parts, "b"), allow_bare=True)
    lat_first = np.isin(first_letters, ["", *LATITUDE]) & np.isin(second_letters, ["", *LONGITUDE])
    lon_first = np.isin(first_letters, list(LONGITUDE)) & np.isin(second_letters, list(LATITUDE))
    pairs = pairs.astype(np.float64)
    written = np.c_[first, second]
    pairs[rows] = np.select([lat_first[:, None], lon_first[:, None]], [written, written[:, ::-1]], np.nan)
    return pairs


def _collapse_spaces(text: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\s\p{Zs}]+", " "))


def _parse_angles(text: pa.Array, *, allow_bare: bool = False) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Returns each signed angle and its hemisphere's letter. A bare number is an angle only if `allow_bare` is set.

    Only the last of degrees, minutes and seconds may have a fraction, and rounding may have made that part 60.
    """
    text = _collapse_spaces(text)
    # In 40d44m5s the last letter is for seconds, not for south.
    text = pc.replace_substring_regex(text, r"([0-9])d ?([0-9]+)m ?([0-9.,]+)s", "\\1°\\2'\\3\"")
    text = pc.replace_substring_regex(text, r"([0-9])d ?([0-9])", r"\1°\2")
    parts = pc.extract_regex(text, _ANGLE)

    def number(name: str) -> NDArray[np.float64]:
        return numbers.to_numbers(pc.replace_substring(pc.struct_field(parts, name), ",", "."))

    def initial(name: str) -> NDArray[Any]:
        letter = pc.utf8_upper(pc.utf8_slice_codeunits(pc.struct_field(parts, name).fill_null(""), 0, 1))
        return np.asarray(letter.to_numpy(zero_copy_only=False), "U1")

    d, m, s = number("d"), number("m"), number("s")
    before, after, sign = initial("before"), initial("after"), initial("sign")
    letters = np.where(before == "", after, before)
    minus = (sign != "") & (sign != "+")
    negative = np.isin(letters, [LATITUDE[1], LONGITUDE[1]])
    has_symbol = np.asarray(pc.match_substring_regex(text, f"{_DEGREE}|:").fill_null(False)) | (letters != "")
    valid = has_symbol | ~np.isnan(s) | (allow_bare & np.isnan(m))  # a bare "40 44" may be two numbers
    valid &= ((before == "") | (after == "")) & ~(minus & (letters != "") & ~negative) & ~((sign == "+") & negative)
    valid &= (np.isnan(m) | ((d % 1 == 0) & (m <= 60))) & (np.isnan(s) | ((m % 1 == 0) & (m < 60) & (s <= 60)))
    value = (d + np.nan_to_num(m) / 60 + np.nan_to_num(s) / 3600) * np.where(minus | negative, -1, 1)
    return np.where(valid, value, np.nan), letters
