"""`gk.compare`: what two sets share, and how they differ."""

import functools
from collections.abc import Hashable
from typing import Any

from gk_beam.display import comparisons
from gk_beam.display.printing import printing_as_table
from gk_beam.frames import counting
from gk_beam.frames.columns import Names, Request
from gk_beam.frames.feedback import Feedback, feedback_for
from gk_beam.frames.frame import Frame
from gk_beam.frames.keyed import ByKey, table_of, typed_keys
from gk_beam.refinement.comparisons import compare_or_refine
from gk_beam.refinement.in_memory import refine
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings
from gk_beam.tables.text_models import Model


def compare(
    a: Any,
    b: Any,
    sigma: float | str,
    *,
    columns: Names = None,
    geo: bool | Names = False,
    text: str | None = None,
    model: Model | None = None,
    weight: str | None = None,
    key: str | None = None,
    one_pass: bool = False,
    epsilon: float = 0.02,
    delta: float = 0.05,
    max_bytes: int = DEFAULT_MAX_BYTES,
    seed: int = 0,
    normalize: bool = False,
    scale: tuple[float, ...] | None = None,
    strict: bool = False,
    progress: bool | None = None,
) -> Any:
    """Says what two sets of points share and what each adds, as `gk-beam compare` and `Compare` do.

    It gives a `Comparison` or, with `key`, a `ByKey` of them.

    Args:
        a: An array, a pandas or Polars frame or column, a GeoDataFrame, an Arrow table or a Hugging Face dataset.
        b: Other such data. What is new in it is `only_b`.
        sigma: The distance at which two points are 61% alike: a number in the points' units, or a length such as "2km".
        columns: The coordinates, or one column of vectors or geometry. The default is the only such column, or else
            every column of numbers.
        geo: The names of the latitude and the longitude, or True to find them. Distances are then in metres. A
            GeoDataFrame needs neither.
        text: One column of texts, to embed as unit vectors. Data that is just such a column needs no name.
        model: For texts: the name or folder of a sentence-transformers model, or a function from a list of texts to
            their vectors. The default is WordLlama.
        weight: A column of weights that both have. A row of weight 3 counts as three rows.
        key: One column that both have. Each of its values gets a comparison.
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
        request = Request(columns, geo, text, model, weight, key)
        first = Frame(a, "a", request)
        frames = first, Frame(b, "b", request, like=first)
        settings = first.settings(
            sigma, epsilon=epsilon, delta=delta, max_bytes=max_bytes, seed=seed, normalize=normalize, scale=scale
        )
        for frame in frames:
            frame.read(settings, feedback)
        if first.key_type is None:
            result = _compare(
                {frame.name: counting.all_points(frame) for frame in frames}, settings, one_pass, feedback
            )
            counting.warn_if_imprecise([result], settings, one_pass, feedback)
            return result
        in_a, in_b = ({key: [points] for (key, _), points in counting.points_by_key(frame)} for frame in frames)
        keys = list(in_a | in_b)
        results = [
            _compare({("a", key): in_a.get(key, []), ("b", key): in_b.get(key, [])}, settings, one_pass, feedback)
            for key in feedback.track("comparing", keys)
        ]
        counting.warn_if_imprecise(results, settings, one_pass, feedback)
        render = functools.partial(comparisons.render, settings=settings)
        return ByKey(typed_keys(keys, first.key_type), results, table_of(results), render)


def _compare(
    points: dict[Hashable, list[Points]], settings: Settings, one_pass: bool, feedback: Feedback
) -> Comparison:
    """Takes the batches of the two sets, by their groups."""
    operands = {
        group: Operand(counting.sketch_group(group, batches, [settings], feedback).accumulators[0])
        for group, batches in points.items()
    }
    result = compare_or_refine(None, operands, [] if one_pass else list(operands), settings)
    comparison: Comparison = result if isinstance(result, Comparison) else refine(result, points.__getitem__)
    return printing_as_table(comparison, settings)
