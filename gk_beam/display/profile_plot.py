"""Draws a profile: diversity and density against sigma."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from gk_beam.display import table
from gk_beam.errors import InputError

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

GREY = "0.4"  # for footnotes and guide lines
_FIGURE_INCHES = (11, 4.8)
_NARROW_AXIS_RATIO = 300  # an axis that spans less than this factor needs labels between the powers of ten


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def draw(
    records: Sequence[table.Record], settings: Settings, title: str, plateau: tuple[float, float] | None
) -> Figure:
    """Draws the diversities on the left and the density moments on the right.

    Args:
        records: One report for each sigma, in order of sigma.
        settings: The settings of any of those sigmas.
        title: The name of the input.
        plateau: The sigma and the diversity index at which the index levels off, if it does.
    """
    if not records[0]["n"]:
        raise InputError("every weight is 0, so there is nothing to plot")
    is_scaled = settings.scale or settings.normalize
    unit = "" if settings.geo else " (after scaling)" if is_scaled else " (in the data's units)"
    figure = NotebookFigure(figsize=_FIGURE_INCHES, layout="constrained")
    left, right = figure.subplots(1, 2)
    sigmas, n = [record["sigma"] for record in records], records[0]["n"]
    figure.suptitle(f"{title}: {table.format_number(n)} points", parse_math=False, fontweight="bold")

    _draw_curve(left, sigmas, [record["diversity_index"] for record in records], "diversity index")
    for order in records[0].get("diversity", {}):
        if order != "0":  # which is the diversity index again
            _draw_curve(left, sigmas, [record["diversity"][order] for record in records], f"diversity of order {order}")
    left.set(title="How many really different points are there?", ylabel="different points")
    if plateau:
        label = f"levels off: about {plateau[1]:,.0f} clusters"
        left.axhline(plateau[1], color=GREY, linestyle="--", linewidth=1, label=label)

    _draw_curve(right, sigmas, [record["m1"] for record in records], "on average (M1 / n)", n)
    for p in settings.moments:
        _draw_curve(right, sigmas, [record[f"m{p}"] for record in records], f"stressing hot spots (from M{p})", n, p)
    right.set(title="How many points are like each one?", ylabel="points alike, itself included")

    for axes in (left, right):
        axes.set(xscale="log", yscale="log")
        axes.set_xlabel(f"sigma: points this close count as alike{unit}", parse_math=False)
        axes.xaxis.set_major_formatter(lambda value, _: table.format_sigma(value, geo=settings.geo))
        axes.yaxis.set_major_formatter(lambda value, _: table.format_number(value))
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if high < _NARROW_AXIS_RATIO * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    footnote = f"Bands are {table.interval_name(settings)}s, often thinner than the line. "
    footnote += "A flat stretch in the middle of the left curve is a natural number of clusters."
    figure.supxlabel(footnote, fontsize="small", color=GREY)
    return figure


def _draw_curve(
    axes: Axes, sigmas: Sequence[float], estimates: Sequence[table.Record], label: str, n: float = 1, p: int = 1
) -> None:
    """Draws (estimate / n) ** (1 / p), which puts every moment on the scale of a density, with its interval."""
    value, lower, upper = (
        [float("nan") if estimate[name] is None else (estimate[name] / n) ** (1 / p) for estimate in estimates]
        for name in ("value", "lower", "upper")
    )
    (line,) = axes.plot(sigmas, value, marker="o", markersize=4, label=label)
    axes.fill_between(sigmas, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
