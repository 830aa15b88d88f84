"""The picture of the density, with its hot spots."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from gk_beam.cli.display import figures, table
from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.jobs.answers import Result
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.locating import density_map
from gk_beam.sketches.locating.density_map import DensityMap
from gk_beam.tables.labels import Label

MOST_PANELS = 12
_ACROSS = 4
_PIXELS, _INCHES = (700, 320), (7.5, 3.8)  # on the longer side of a lone panel, and of one among several
_MARK, _GREY = "#00c2d1", "0.4"
_DENSITY = "density"


class Panels:
    """Is given a job's sketches, and keeps those with the most points."""

    def __call__(self, sketches: Iterable[tuple[Label, bytes]]) -> None:
        opened = ((label, restore(stored)) for label, stored in sketches)
        largest = heapq.nlargest(MOST_PANELS, opened, key=lambda pair: pair[1].n)
        self._kept = sorted((p for p in largest if p[1].n), key=lambda p: (p[0].order(), p[1].settings.sigma))

    def draw(self, results: Sequence[Result], plan: Dataset) -> Figure:
        if not (count := len(self._kept)):
            raise InputError("every weight is 0, so there is nothing to plot")
        by_label = {(result.order, result.sigma): result for result in results}
        records = [by_label[label.order(), each.settings.sigma].record() for label, each in self._kept]
        maps = []
        for (_, accumulator), record in zip(self._kept, records, strict=True):
            found = density_map.of(accumulator, np.array([s["at"] for s in record["hot_spots"]]), _PIXELS[count > 1])
            assert found is not None
            maps.append(found)

        across = math.ceil(count / math.ceil(count / _ACROSS))
        down, (width, height) = math.ceil(count / across), np.max([_size(m) for m in maps], axis=0) * _INCHES[count > 1]
        figure = Figure(figsize=(max(across * (width + 1.8), 7), down * (height + 1.1) + 0.8), layout="constrained")
        for at, ((_, accumulator), record, found) in enumerate(zip(self._kept, records, maps, strict=True)):
            _panel(figure.add_subplot(down, across, at + 1), found, accumulator, record, plan)
        some = f": the {count} largest of {len(results):,}" if count < len(results) else ""
        figure.suptitle(figures.title(plan) + some, parse_math=False, fontweight="bold")
        notes = ["Density is about how many points lie within sigma. Hot spots are numbered from the highest."]
        notes += ["Seen from above: a pixel has the highest density under it."] * (plan.dimension == 3)
        figure.supxlabel("\n".join(notes), fontsize="small", color=_GREY)
        return figure


def _size(found: DensityMap) -> Any:
    sides = (found.high - found.low) / found.sigmas
    return np.maximum(sides / sides.max(), 0.4) if len(sides) == 2 else np.array([1, 0.5])


def _panel(axes: Any, found: DensityMap, accumulator: Accumulator, record: dict[str, Any], plan: Dataset) -> None:
    settings, spots = accumulator.settings, found.spots
    *labels, sigma = table.label_cells(record, settings)
    notes = [f"{table.number(record['n'])} points", f"sigma {sigma}"]
    inside = ((spots >= found.low) & (spots <= found.high)).all(axis=1)
    beyond = "".join(f", with hot spot {rank}" for rank in np.flatnonzero(~inside)[:1] + 1)
    beyond += " and others" * bool(np.count_nonzero(~inside) > 1)
    notes += ["sampled"] * any(spot["density"]["method"] == "reservoir" for spot in record["hot_spots"])
    lines = [", ".join(labels[: len(labels) - ("window_end" in record)]), ", ".join(notes)]
    lines += [f"{100 * found.outside:.2g}% lie outside{beyond}"] * bool(found.outside)
    axes.set_title("\n".join(filter(None, lines)), parse_math=False, size="medium")
    names = plan.coordinates if len(plan.coordinates) == plan.dimension else [f"coordinate {at}" for at in (1, 2)]
    names = ["longitude", "latitude"] if settings.geo else names
    axes.set_xlabel(names[0], parse_math=False)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    if len(found.low) == 1:
        edges = np.linspace(found.low[0], found.high[0], found.values.size + 1)
        axes.stairs(np.nan_to_num(found.values[0]), edges, fill=True, color=colormaps["magma"](0.45))
        axes.set_ylabel(_DENSITY)
        spots = np.column_stack([spots, [spot["density"]["value"] for spot in record["hot_spots"]]])
    else:
        least, most = np.nanmin(found.values), np.nanmax(found.values)
        image = axes.imshow(
            found.values,
            cmap="magma_r",
            norm=LogNorm(min(least, most / 10), most),
            origin="lower",
            extent=np.column_stack([found.low, found.high]).ravel(),
            aspect=found.sigmas[0] / found.sigmas[1],
            interpolation="none",
        )
        beside = axes.inset_axes((1.03, 0, 0.035, 1))
        bar = axes.figure.colorbar(image, beside, label=_DENSITY, format=FuncFormatter(lambda x, _: table.number(x)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel(names[1], parse_math=False)
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    axes.scatter(*spots[inside].T, s=70, facecolors="none", edgecolors=_MARK, linewidths=1.5)
    for rank, place in zip(np.flatnonzero(inside) + 1, spots[inside], strict=True):
        axes.annotate(
            rank, place, (5, 4), textcoords="offset points", color="white", weight="bold", path_effects=outline
        )
