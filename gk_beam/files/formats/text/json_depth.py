"""Limits how deep JSON may nest. The limit is checked before a parser can run out of stack."""

import re

import numpy as np

from gk_beam.errors import InputError

MAX_DEPTH = 64  # GeoJSON's deepest geometry needs 8; Python's parser gives out near 1,000
_STRINGS = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?')
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def bracket_depth(data: bytes) -> int:
    """Returns how deep the brackets go, whether or not they stand in strings."""
    brackets = np.frombuffer(data.translate(None, _NOT_BRACKETS), np.uint8)
    depth = np.cumsum(np.where((brackets == ord("[")) | (brackets == ord("{")), 1, -1))
    return int((depth - np.minimum.accumulate(np.minimum(depth, 0))).max(initial=0))


def depth_error(name: str) -> InputError:
    """Returns the error for a file whose JSON nests too deep."""
    return InputError(f"{name} has JSON nested deeper than the limit of {MAX_DEPTH} levels")


def check_depth(data: bytes, name: str) -> None:
    """Raises InputError if the data nests too deep. Brackets in strings do not count."""
    if data.count(b"[") + data.count(b"{") > MAX_DEPTH and bracket_depth(_STRINGS.sub(b"", data)) > MAX_DEPTH:
        raise depth_error(name)
