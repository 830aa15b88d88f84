"""`gk.compare`: what two sets share, and how they differ."""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gk_beam.display import comparisons
from gk_beam.display.printing import printing_as_table
from gk_beam.errors import InputError
from gk_beam.files.key_comparisons import compare_keys
from gk_beam.files.output import record_files
from gk_beam.files.sketch_set import SketchSet, are_sketches
from gk_beam.frames import counting
from gk_beam.frames.columns import NameOrValues, Names, Request, column_names
from gk_beam.frames.feedback import Feedback, feedback_for
from gk_beam.frames.frame import Frame
from gk_beam.frames.keyed import ByKey, key_values, table_of, typed_keys
from gk_beam.refinement.comparisons import compare_or_refine
from gk_beam.refinement.in_memory import refine
from gk_beam.sketches.column_names import has_names
from gk_beam.sketches.comparing.among_keys import DensityMeter
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.key_comparison import KeyComparison
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings
from gk_beam.tables.labels import UNNAMED_KEY, Label
from gk_beam.tables.names import as_names
from gk_beam.tables.text_models import Model


def compare(
    a: Any,
    b: Any = None,
    sigma: float | str | None = None,
    *,
    columns: Names = None,
    geo: bool | Names = False,
    text: str | None = None,
    model: Model | None = None,
    weight: str | None = None,
    key: NameOrValues = None,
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

    It gives a `Comparison` or, with `key`, a `ByKey` of them. With `key` and no `b`, it compares each key of `a` with
    all the others, and gives a `ByKey` of `KeyComparison`s. Then `a` may be saved sketches, which have their own sigma.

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
        key: One column or a list of them. Each key gets a comparison. A set without those stands for every key.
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
        if b is None and are_sketches(a):
            return _compare_saved_keys(SketchSet.of(a).by_keys(as_names(key, "key") or ()), sigma)  # type: ignore[arg-type]
        if sigma is None:
            raise TypeError("compare needs sigma, as in compare(a, b, 25) or compare(a, sigma=25, key='source')")
        request = Request(columns, geo, text, model, weight, key)
        request_a, request_b = (request, request) if b is None else _without_missing_key(request, a, b)
        frames = [first := Frame(a, "a", request_a), *([] if b is None else [Frame(b, "b", request_b, like=first)])]
        keyed = next((frame for frame in frames if frame.binding.keys), None)
        if b is None and not keyed:
            raise InputError("give b to compare with, or key= to compare each key with all the others")
        settings = first.settings(
            sigma, epsilon=epsilon, delta=delta, max_bytes=max_bytes, seed=seed, normalize=normalize, scale=scale
        )
        for frame in frames:
            frame.read(settings, feedback)
        sides = [_Side(frame, settings, feedback) for frame in frames]
        if keyed is None:
            result = _compare(sides, None, settings, one_pass)
            counting.warn_if_imprecise([result], settings, one_pass, feedback)
            return result
        if b is None:
            return _compare_keys(sides[0], keyed.key_schema, settings, one_pass, feedback)
        keys = list({key: None for side in sides for key in side.by_key or ()})
        results = [_compare(sides, key, settings, one_pass) for key in feedback.track("comparing", keys)]
        counting.warn_if_imprecise(results, settings, one_pass, feedback)
        whole: dict[str, Any] = {
            side.name: f"all of {side.name}, which has no key" for side in sides if side.by_key is None
        }
        render = functools.partial(comparisons.render, settings=settings, **whole)
        return ByKey(typed_keys(keys, keyed.key_schema), results, table_of(results), render)


def _without_missing_key(request: Request, a: Any, b: Any) -> list[Request]:
    """Returns the request for each set. If just one has the key's columns, that of the other has no key."""
    names = () if "key=" in request.values(a) else request.selection(a).keys
    has_key = [any(has_names(column_names(data), [name]) for name in names) for data in (a, b)]
    return [request if has or not any(has_key) else replace(request, key=None) for has in has_key]


class _Side:
    """The points of one set, by key if it has keys."""

    def __init__(self, frame: Frame, settings: Settings, feedback: Feedback) -> None:
        self.name, self._frame, self._settings, self._feedback = frame.name, frame, settings, feedback
        self.by_key = (
            {key: [points] for (key, _), points in counting.points_by_key(frame)} if frame.binding.keys else None
        )

    def batches(self, key: str | None) -> list[Points]:
        return counting.all_points(self._frame) if self.by_key is None else self.by_key.get(key, [])

    def operand(self, key: str | None) -> Operand:
        return self._whole if self.by_key is None else self._sketch((self.name, key), self.batches(key))

    @functools.cached_property
    def _whole(self) -> Operand:
        return self._sketch(self.name, self.batches(None))

    def _sketch(self, group: Hashable, batches: list[Points]) -> Operand:
        return Operand(counting.sketch_group(group, batches, [self._settings], self._feedback).accumulators[0])


def _compare(sides: list[_Side], key: str | None, settings: Settings, one_pass: bool) -> Comparison:
    operands: dict[Hashable, Operand] = {side.name: side.operand(key) for side in sides}
    batches: dict[Hashable, list[Points]] = {side.name: side.batches(key) for side in sides}
    result = compare_or_refine(None, operands, [] if one_pass else list(operands), settings)
    comparison: Comparison = result if isinstance(result, Comparison) else refine(result, batches.__getitem__)
    return printing_as_table(comparison, settings)


def _compare_keys(side: _Side, key_schema: pa.Schema, settings: Settings, one_pass: bool, feedback: Feedback) -> Any:
    def measure(meter: DensityMeter, keys: list[str | None]) -> dict[str | None, Any]:
        return {key: sum(map(meter.sums, side.batches(key))) for key in feedback.track("reading again", keys)}

    labels = [Label(True, key, None, tuple(key_schema.names)) for key in side.by_key or ()]
    pairs = compare_keys(labels, functools.cache(side.operand), settings, None if one_pass else measure)
    counting.warn_if_imprecise([each for _, each in pairs], settings, one_pass, feedback)
    return _by_key(pairs, key_schema, settings)


def _compare_saved_keys(sketches: SketchSet, sigma: float | str | None) -> Any:
    if not sketches.keyed:
        raise InputError(f"{sketches.name} has no keys to compare")
    settings, names = sketches.settings_at(sigma), sketches.key_names or (UNNAMED_KEY,)
    return _by_key(sketches.compare_keys([settings]), pa.schema((name, pa.string()) for name in names), settings)


def _by_key(pairs: list[tuple[Label, KeyComparison]], key_schema: pa.Schema, settings: Settings) -> Any:
    keys = typed_keys([label.key for label, _ in pairs], key_schema)
    typed = dict(zip((label.key for label, _ in pairs), key_values(keys), strict=True))
    results = [
        printing_as_table(replace(each, most_like=typed[each.most_like] if each.similarity.value else None), settings)
        for _, each in pairs
    ]
    table = record_files.table_of([label.fields() | each.to_dict() for label, each in pairs])
    table = table.select(range(keys.num_columns, table.num_columns))
    return ByKey(keys, results, table, functools.partial(comparisons.render_keys, settings=settings))
