"""`gk.profile`: the counts at a range of sigmas, and advice on which to take."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from gk_beam.display import sigma_advice, table
from gk_beam.display.printing import PrintedResult, printing_as_table
from gk_beam.errors import require
from gk_beam.files.report_options import ReportOptions
from gk_beam.frames import counting
from gk_beam.frames.columns import NameOrValues, Names, Request
from gk_beam.frames.feedback import feedback_for
from gk_beam.frames.frame import Frame
from gk_beam.frames.keyed import table_of
from gk_beam.frames.row_names import RowNames
from gk_beam.frames.searching import row_table
from gk_beam.profiling.advice import Advice, Count, advise
from gk_beam.profiling.row_sample import RowSample
from gk_beam.profiling.sigmas import check_steps, choose_sigmas
from gk_beam.refinement.reports import with_moments_for
from gk_beam.sketches import crowd
from gk_beam.sketches.groups.group_sketches import crowd_share
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, MAX_SIGMA, Settings, diversity_orders
from gk_beam.tables.added_columns import ROW_POSITION
from gk_beam.tables.text_models import Model


@dataclass(frozen=True, eq=False, repr=False)
class Profile(PrintedResult):
    """What `profile` gives.

    Attributes:
        reports: A report for each sigma, from the smallest.
        suggested_sigma: Where the count levels off. Failing that, for embeddings, the largest sigma at which duplicates
            clearly decide the count. Otherwise None.
        pairs: For embeddings: the positions of two rows that are about half alike, by sigma, where some were found.
    """

    __module__ = "gk_beam"

    reports: list[Report]
    suggested_sigma: float | None
    pairs: dict[float, tuple[int, int]]
    _advice: Advice
    _settings: Settings
    _heading: str

    def to_arrow(self) -> pa.Table:
        """Returns a row for each sigma, with the columns that the command's `--output` has."""
        return table_of(self.reports)

    def to_pandas(self) -> Any:
        """Returns the same as a pandas frame."""
        return self.to_arrow().to_pandas()

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the counts and the densities against sigma. It needs the `plot` extra."""
        require("matplotlib", "plot", "plotting")
        from gk_beam.display import profile_plot

        records = [report._record() for report in self.reports]
        return profile_plot.draw(records, self._settings, "the data", self._advice.plateau)

    def __str__(self) -> str:
        counts = table.render_reports([report._record() for report in self.reports], self._settings)
        conclusions = "\n".join(sigma_advice.list_conclusions(self._advice, self._settings))
        return "\n\n".join(filter(None, [counts, sigma_advice.render_pairs(self._advice, self._heading), conclusions]))


def profile(
    data: Any,
    sigma: float | str | Iterable[float | str] | None = None,
    *,
    steps: int = 16,
    columns: Names = None,
    geo: bool | Names = False,
    text: str | None = None,
    model: Model | None = None,
    weight: NameOrValues = None,
    id: Names = None,
    orders: Iterable[float] = (),
    moments: tuple[int, ...] = (2,),
    one_pass: bool = False,
    epsilon: float = 0.02,
    delta: float = 0.05,
    max_bytes: int = DEFAULT_MAX_BYTES,
    seed: int = 0,
    normalize: bool = False,
    scale: tuple[float, ...] | None = None,
    strict: bool = False,
    progress: bool | None = None,
) -> Profile:
    """Counts at a range of sigmas, to help choose one, as `gk-beam profile` does.

    Args:
        data: An array, a pandas or Polars frame or column, a GeoDataFrame, an Arrow table or a Hugging Face dataset.
        sigma: The sigmas to try. By default they are picked from the data.
        steps: How many to pick.
        columns: The coordinates, or one column of vectors or geometry. The default is the only such column, or else
            every column of numbers.
        geo: The names of the latitude and the longitude, or True to find them. Distances are then in metres. A
            GeoDataFrame needs neither.
        text: One column of texts, to embed as unit vectors. Data that is just such a column needs no name.
        model: For texts: the name or folder of a sentence-transformers model, or a function from a list of texts to
            their vectors. The default is WordLlama.
        weight: A column of weights, or a weight for each row. A row of weight 3 counts as three rows.
        id: The columns that name the rows which are shown as examples.
        orders: The orders of diversity to print, and for which `Report.diversity` should have an answer.
        moments: The orders p >= 2 of the moments to report.
        one_pass: Answer from one sketch, even if its intervals are wider than epsilon.
        epsilon: The relative error to aim for.
        delta: The chance that an interval misses the truth.
        max_bytes: The size of a sketch. Points that do not fit in it take further passes.
        seed: Chooses the hashes and the samples.
        normalize: Scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        strict: Whether an unusable row is an error. Otherwise it is skipped, with a warning.
        progress: Whether a long call draws a progress bar. By default it does in a terminal or a notebook.
    """
    with feedback_for(progress, strict) as feedback:
        check_steps(steps)
        request = Request(columns, geo, text, model, weight, id=id)
        frame = Frame(data, "the data", request)
        orders = diversity_orders(orders)
        listed: Any = MAX_SIGMA if sigma is None else sigma  # any point is usable at the largest sigma
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            listed = [listed]
        if not (sigmas := sorted({frame.length(each, normalize, scale) for each in listed})):
            raise ValueError("give at least one sigma")
        strictest = frame.settings(
            sigmas[0],
            epsilon=epsilon,
            delta=delta,
            max_bytes=max_bytes,
            seed=seed,
            moments=moments,
            normalize=normalize,
            scale=scale,
        )
        frame.read(strictest, feedback)
        sample = None
        if sigma is None or frame.binding.dimension >= crowd.MIN_DIMENSION:
            blocks = feedback.track("sampling", [rows for rows in frame.blocks if len(rows.coords)])
            samples = (
                RowSample.of(Points(rows.coords, rows.weights), row_table(rows, frame), strictest) for rows in blocks
            )
            sample = functools.reduce(RowSample.merged, samples)
        sigmas = choose_sigmas(sample, steps) if sigma is None else sigmas
        settings = [with_moments_for(orders, replace(strictest, sigma=each)) for each in sigmas]
        reports = counting.report_group(
            None,
            counting.all_points(frame),
            settings,
            feedback,
            orders=orders,
            one_pass=one_pass,
            options=ReportOptions(),
        )
        counting.warn_if_imprecise(reports, strictest, one_pass, feedback)

        names = RowNames(frame)
        counts = [Count(report.sigma, report.diversity_index.value, crowd_share(report)) for report in reports]
        advice = advise(counts, sample, lambda rows: list(map(names.name, rows[ROW_POSITION].to_pylist())))
        pairs = {
            each: (pair.first.row, pair.second.row) for each, pair in zip(sigmas, advice.pairs, strict=False) if pair
        }
        reports = [printing_as_table(report, each, orders) for report, each in zip(reports, settings, strict=True)]
        return Profile(reports, advice.suggested, pairs, advice, settings[0], names.heading)
