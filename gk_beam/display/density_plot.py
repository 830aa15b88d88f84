"""Draws maps of densities with their hot spots, in a panel for each key, window and sigma."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gk_beam.display import table
from gk_beam.display.profile_plot import GREY, NotebookFigure

if TYPE_CHECKING:
    from gk_beam.sketches.locating.density_map import DensityMap
    from gk_beam.sketches.settings import Settings

_MAX_PANELS_PER_ROW = 4
_LARGE_PANEL, _SMALL_PANEL = (700, 7.5), (320, 3.8)  # the longer side in pixels and inches: alone, and among others


def panel_size(count: int) -> tuple[int, float]:
    """Returns the longer side of each of this many panels, in pixels and in inches."""
    return _LARGE_PANEL if count == 1 else _SMALL_PANEL


def draw(panels: Sequence[tuple[DensityMap, table.Record, Settings]], title: str, names: Sequence[str]) -> Figure:
    """Draws each map, marked with the hot spots of its report. `names` has one for each of the points' coordinates."""
    count = len(panels)
    _, inches = panel_size(count)
    rows = math.ceil(count / _MAX_PANELS_PER_ROW)
    columns = math.ceil(count / rows)
    width, height = np.max([_relative_size(density) for density, _, _ in panels], axis=0) * inches
    # The added inches are for the colour bars, titles and axis labels.
    figure = NotebookFigure(
        figsize=(max(columns * (width + 1.8), 7), rows * (height + 1.1) + 0.8), layout="constrained"
    )
    for number, panel in enumerate(panels, start=1):
        _draw_panel(figure.add_subplot(rows, columns, number), *panel, names)
    figure.suptitle(title, parse_math=False, fontweight="bold")
    footnote = "Density is about how many points lie within sigma. Hot spots are numbered from the highest."
    if len(names) == 3:
        footnote += "\nSeen from above: a pixel has the highest density under it."
    figure.supxlabel(footnote, fontsize="small", color=GREY)
    return figure


def axis_names(columns: Sequence[str], dimension: int) -> Sequence[str]:
    """Returns the columns' names if each is one coordinate, and otherwise numbered ones."""
    return columns if len(columns) == dimension else [f"coordinate {axis + 1}" for axis in range(dimension)]


def _relative_size(density: DensityMap) -> Any:
    """Returns a panel's width and height as fractions of its longer side. Neither is too small to read."""
    sides = (density.high - density.low) / density.sigmas
    return np.maximum(sides / sides.max(), 0.4) if len(sides) == 2 else np.array([1, 0.5])


def _panel_title(record: table.Record, settings: Settings, share_outside: float, ranks_outside: Any) -> str:
    """Returns a title that names the key and window, and says which points and hot spots lie outside the frame."""
    *labels, sigma = table.label_cells(record, settings)
    if "window_end" in record:
        labels.pop()  # the window's start is enough
    title = f"{', '.join(labels)}\n{table.format_number(record['n'])} points, sigma {sigma}".removeprefix("\n")
    if any(spot["density"]["method"] == "reservoir" for spot in record["hot_spots"]):
        title += ", sampled"
    if share_outside:
        title += f"\n{100 * share_outside:.2g}% lie outside"
        if len(ranks_outside):
            title += f", with hot spot {ranks_outside[0]}{' and others' if len(ranks_outside) > 1 else ''}"
    return title


def _draw_panel(axes: Any, density: DensityMap, record: table.Record, settings: Settings, names: Sequence[str]) -> None:
    """Draws one density, as a curve in one dimension and otherwise as an image, and numbers its hot spots."""
    spots, ranks = density.spots, np.arange(1, len(density.spots) + 1)
    inside = ((spots >= density.low) & (spots <= density.high)).all(axis=1)
    axes.set_title(_panel_title(record, settings, density.outside, ranks[~inside]), parse_math=False, size="medium")
    names = ("longitude", "latitude") if settings.geo else names
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel("density" if len(density.low) == 1 else names[1], parse_math=False)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    if len(density.low) == 1:
        edges = np.linspace(density.low[0], density.high[0], density.values.size + 1)
        axes.stairs(np.nan_to_num(density.values[0]), edges, fill=True, color=colormaps["magma"](0.45))
        spots = np.column_stack([spots, [spot["density"]["value"] for spot in record["hot_spots"]]])
    else:
        lowest, highest = np.nanmin(density.values), np.nanmax(density.values)
        norm = LogNorm(min(lowest, highest / 10), highest)
        extent = np.column_stack([density.low, density.high]).ravel()
        image = axes.imshow(density.values, "magma_r", norm, origin="lower", extent=extent, interpolation="none")
        axes.set_aspect(density.sigmas[0] / density.sigmas[1])
        colorbar = axes.figure.colorbar(image, axes.inset_axes((1.03, 0, 0.035, 1)), label="density")
        colorbar.ax.yaxis.set_major_formatter(lambda value, _: table.format_number(value))
        colorbar.ax.yaxis.set_minor_formatter(NullFormatter())
    axes.scatter(*spots[inside].T, s=70, facecolors="none", edgecolors="#00c2d1", linewidths=1.5)
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    for rank, spot in zip(ranks[inside], spots[inside], strict=True):
        axes.annotate(rank, spot, (5, 4), textcoords="offset points", c="white", weight="bold", path_effects=outline)
