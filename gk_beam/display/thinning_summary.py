"""Lays out the examples by which a user can judge a thinning: its largest groups, and its least alike pairs."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from gk_beam.display.table import align, escape

EXAMPLES = 5  # of each kind
_NAME_WIDTH = 52  # so that two names and a likeness fit in 120 columns


class RowName(NamedTuple):
    """What a user knows a row by: its ids or its text if it has those, or else its file, if any, and its number."""

    file: str
    row: int
    ids: list[Any] | None
    in_against: bool


def pick_least_alike(likeness: Any, matches: Any, positions: Any) -> Any:
    """Takes three arrays of some dropped rows, and returns the indices of those to show. Copies show only once."""
    order = np.lexsort((positions, matches, likeness))
    is_repeat = (np.diff(likeness[order], prepend=np.nan) == 0) & (np.diff(matches[order], prepend=-1) == 0)
    return order[~is_repeat][:EXAMPLES]


def render_examples(
    largest_groups: Sequence[tuple[RowName, int]],
    least_alike: Sequence[tuple[RowName, RowName, float]],
    heading: str,
    *,
    as_cosine: bool,
) -> str:
    """Returns two tables, or nothing if no row was dropped for another. `heading` says what names a row."""
    if not largest_groups:
        return ""
    heading = escape(heading)
    groups = [[f"{dropped:,}", format_name(name)] for name, dropped in largest_groups]
    pairs = [[f"{likeness:.4f}", *format_pair(*names)] for *names, likeness in least_alike]
    return (
        f"the largest groups\n{align([['dropped', f'for {heading}'], *groups], '><')}\n\n"
        "the least alike pairs that were taken for one\n"
        f"{align([['cosine' if as_cosine else 'likeness', f'dropped {heading}', 'duplicate_of'], *pairs], '><<')}\n"
    )


def format_pair(first: RowName, second: RowName) -> list[str]:
    """Formats two rows' names. Of long texts that begin alike, it shows the part where they first differ."""
    texts = [_join_ids(name) for name in (first, second)]
    common = next((i for i, (one, other) in enumerate(zip_longest(*texts)) if one != other), 0)
    is_hidden = max(map(len, texts)) > _NAME_WIDTH and common > _NAME_WIDTH // 2
    return [format_name(name, skip=common - _NAME_WIDTH // 4 if is_hidden else 0) for name in (first, second)]


def _join_ids(name: RowName) -> str:
    return escape(", ".join("(null)" if value is None else str(value) for value in name.ids or ()))


def format_name(name: RowName, skip: int = 0) -> str:
    """Formats a row's ids, or its file and row number. Of a long name, the start of ids or the end of a path stays."""
    if name.ids is None:
        text = escape(f"{name.file}:{name.row}" if name.file else str(name.row))
        text = text if len(text) <= _NAME_WIDTH else f"...{text[3 - _NAME_WIDTH :]}"
    else:
        text = f"...{_join_ids(name)[skip:]}" if skip else _join_ids(name)
        text = text if len(text) <= _NAME_WIDTH else f"{text[: _NAME_WIDTH - 3]}..."
    return f"{text} (against)" if name.in_against else text
