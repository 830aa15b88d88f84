"""Chooses what --plot draws for `stats` and `merge`: the sketches with the most points."""

import heapq
from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from gk_beam.display import density_plot
from gk_beam.errors import InputError
from gk_beam.jobs.formatted_report import Reports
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
        self._sketches = [(label, sketch) for label, sketch in largest if sketch.n]
        self._sketches.sort(key=lambda pair: (pair[0].sort_key(), pair[1].settings.sigma))

    def draw(self, results: Reports, title: str) -> Figure:
        """Draws the sketches that were kept, marked with the hot spots in their `results`."""
        if not self._sketches:
            raise InputError("every weight is 0, so there is nothing to plot")
        count = len(self._sketches)
        pixels, _ = density_plot.panel_size(count)
        results_by_label = {(result.key, result.window, result.sigma): result for result in results.singles}
        panels = []
        for label, sketch in self._sketches:
            record = label.fields() | results_by_label[label.key, label.window, sketch.settings.sigma].record()
            density = density_map.make_map(sketch, np.array([spot["at"] for spot in record["hot_spots"]]), pixels)
            assert density is not None
            panels.append((density, record, sketch.settings))
        subset = f": the {count} largest of {len(results):,}" if count < len(results) else ""
        _, first = self._sketches[0]
        names = density_plot.axis_names(first.metadata.columns, first.input_buffer.columns)
        return density_plot.draw(panels, title + subset, names)
