"""Chooses what `stats --plot` draws: the sketches with the most points."""

import heapq
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from gk_beam.cli.display import figures
from gk_beam.display import density_plot
from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.jobs.formatted_report import FormattedReport
from gk_beam.sketches.accumulator import restore
from gk_beam.sketches.locating import density_map
from gk_beam.tables.labels import Label

_MAX_PANELS = 12


class DensityPlot:
    """Collects a job's sketches, and then draws a panel for each of those with the most points."""

    def __call__(self, sketches: Iterable[tuple[Label, bytes]]) -> None:
        """Keeps the largest of the stored sketches that are not empty, by label and sigma."""
        restored = ((label, restore(stored)) for label, stored in sketches)
        largest = heapq.nlargest(_MAX_PANELS, restored, key=lambda pair: pair[1].n)
        self._sketches = {(label.sort_key(), sketch.settings.sigma): sketch for label, sketch in largest if sketch.n}

    def draw(self, results: Sequence[FormattedReport], dataset: Dataset) -> Figure:
        """Draws the sketches that were kept, marked with the hot spots in their `results`."""
        if not self._sketches:
            raise InputError("every weight is 0, so there is nothing to plot")
        count = len(self._sketches)
        pixels, _ = density_plot.panel_size(count)
        results_by_label = {(result.sort_key, result.sigma): result for result in results}
        panels = []
        for label, sketch in sorted(self._sketches.items()):
            record = results_by_label[label].record()
            density = density_map.make_map(sketch, np.array([spot["at"] for spot in record["hot_spots"]]), pixels)
            assert density is not None
            panels.append((density, record, sketch.settings))
        subset = f": the {count} largest of {len(results):,}" if count < len(results) else ""
        names = density_plot.axis_names(dataset.coordinates, dataset.dimension)
        return density_plot.draw(panels, figures.dataset_title(dataset) + subset, names)
