"""Lays out the examples by which a user can judge a thinning: its largest groups, and its least alike pairs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.cli.display import console
from gk_beam.cli.display.table import align

if TYPE_CHECKING:
    from gk_beam.jobs.thin_summary import RowName, ThinSummary

_NAME_WIDTH = 52  # so that two names and a likeness fit in 120 columns


def render_examples(summary: ThinSummary, ids: Sequence[str], *, as_cosine: bool) -> str:
    """Returns two tables, or nothing if no row was dropped for another."""
    if not summary.largest_groups:
        return ""
    heading = console.escape(", ".join(ids)) or "file:row"
    groups = [[f"{dropped:,}", _format_name(name)] for name, dropped in summary.largest_groups]
    pairs = [[f"{likeness:.4f}", *map(_format_name, names)] for *names, likeness in summary.least_alike]
    return (
        f"the largest groups\n{align([['dropped', f'for {heading}'], *groups], '><')}\n\n"
        "the least alike pairs that were taken for one\n"
        f"{align([['cosine' if as_cosine else 'likeness', f'dropped {heading}', 'duplicate_of'], *pairs], '><<')}\n"
    )


def _format_name(name: RowName) -> str:
    """Formats a row's ids, or its file and row number. Of a long name, the start of ids or the end of a path stays."""
    if name.ids is None:
        text = console.escape(f"{name.file}:{name.row}")
        text = text if len(text) <= _NAME_WIDTH else f"...{text[3 - _NAME_WIDTH :]}"
    else:
        text = console.escape(", ".join("(null)" if value is None else str(value) for value in name.ids))
        text = text if len(text) <= _NAME_WIDTH else f"{text[: _NAME_WIDTH - 3]}..."
    return f"{text} (against)" if name.in_against else text
