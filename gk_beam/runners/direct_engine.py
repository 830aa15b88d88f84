"""An unbounded source for the DirectRunner's streaming engine, with a watermark and bundle finalization.

That engine ignores a splittable DoFn's watermark and never finalizes a bundle, so no public interface would do, and
this module uses its private parts. tests/runners/test_direct_engine.py fails if their behaviour changes.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from gk_beam.errors import InputError

_TESTED_BEAM = "2.78"


class SourceReader(Protocol):
    """What the engine calls, again and again: `finalize_bundle` if it can, and then `read_bundle`."""

    def finalize_bundle(self, watermark: Timestamp) -> None:
        """Reports that every step has processed all that was read so far, and has reached this watermark."""

    def read_bundle(
        self, window_fns: Sequence[WindowFn], as_batch: bool
    ) -> tuple[list[tuple[Any, Timestamp]], Timestamp]:
        """Returns the next (element, timestamp) pairs and the watermark after them. MAX_TIMESTAMP ends the source.

        Args:
            window_fns: The windows that later steps put the elements in, leaving out those after an `AckAwareFn`.
            as_batch: Whether only `AckAwareFn`s read the source. The reader may then return one element that stands
                for many, which saves the engine's high cost for each element.
        """


class AckAwareFn(beam.DoFn):
    """Marks a DoFn that tells the reader itself how long each element is needed, and that accepts its batches."""


class DirectRunnerSource(beam.PTransform[Any, Any]):
    """A primitive transform that outputs what a `SourceReader` reads. Call `install` on the pipeline first."""

    def __init__(self, reader: SourceReader, element_type: type) -> None:
        super().__init__()
        self.reader = reader
        self._element_type = element_type

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def expand(self, begin: Any) -> Any:
        return beam.pvalue.PCollection(begin.pipeline, element_type=self._element_type, is_bounded=False)


def upstream_readers(pcoll: Any) -> Iterator[Any]:
    """Yields the reader of each `DirectRunnerSource` that a collection comes from."""
    if step := pcoll.producer:
        if isinstance(step.transform, DirectRunnerSource):
            yield step.transform.reader
        for step_input in step.inputs:
            yield from upstream_readers(step_input)


def install(pipeline: beam.Pipeline) -> None:
    """Makes the pipeline run on the streaming engine, and teaches that engine `DirectRunnerSource`.

    Under its own name the DirectRunner would try Prism and its batch engine first, and neither knows this source.

    Raises:
        InputError: If this version of Beam lacks any of the private parts that are needed.
    """
    try:
        from apache_beam.runners.direct.transform_evaluator import TransformEvaluatorRegistry, _TransformEvaluator
        from apache_beam.runners.direct.util import TransformResult
        from apache_beam.runners.direct.watermark_manager import WatermarkManager

        empty_manager: Any = WatermarkManager(None, [None], {}, {None: {}})
        attrgetter("_root_transforms", "_value_to_consumers")(empty_manager)
        attrgetter("_pending", "output_watermark")(empty_manager._transform_to_watermarks[None])
        evaluators = TransformEvaluatorRegistry._test_evaluators_overrides
    except (ImportError, AttributeError, TypeError):
        raise InputError(
            f"the DirectRunner of Beam {beam.__version__} lacks a hook that reading Pub/Sub needs; "
            f"pip install 'apache-beam[gcp]=={_TESTED_BEAM}.*', or use another runner"
        ) from None

    class SourceEvaluator(_TransformEvaluator):
        """Reads one bundle. To be run again it returns unprocessed input, with a dummy element in it.

        The engine would keep an empty input bundle for ever.
        """

        def process_element(self, element: Any) -> None:
            """Ignores the dummy element."""

        def finish_bundle(self) -> Any:
            context, (output,) = self._evaluation_context, self._outputs
            elements, watermark = _finalize_and_read(self._applied_ptransform, output, context)
            bundles = [_create_bundle(context, output, elements)] if elements else []
            dummy_input = _create_bundle(context, beam.pvalue.PBegin(output.pipeline), [(None, MAX_TIMESTAMP)])
            unprocessed = [dummy_input] if watermark < MAX_TIMESTAMP else []
            return TransformResult(self, bundles, unprocessed, None, {None: watermark})

    evaluators[DirectRunnerSource] = SourceEvaluator
    pipeline.runner = BundleBasedDirectRunner()


def _create_bundle(context: Any, pcoll: Any, elements: list[tuple[Any, Timestamp]]) -> Any:
    bundle = context.create_bundle(pcoll)
    for element, timestamp in elements:
        bundle.output(GlobalWindows.windowed_value(element, timestamp=timestamp))
    return bundle


def _finalize_and_read(source_step: Any, output: Any, context: Any) -> tuple[list[tuple[Any, Timestamp]], Timestamp]:
    """Finalizes what was read before, unless a step still has input pending, and then reads the next bundle.

    A step that has failed keeps its input pending, and the engine may run the source again before it stops.
    """
    reader: SourceReader = source_step.transform.reader
    manager = context._watermark_manager
    progress_by_step, consumers = manager._transform_to_watermarks, manager._value_to_consumers
    if not any(
        progress._pending for step, progress in progress_by_step.items() if step not in manager._root_transforms
    ):
        reader.finalize_bundle(min(progress.output_watermark for progress in progress_by_step.values()))
    is_side_input = any(view.pvalue is output for view in context.views)
    as_batch = all(map(_is_ack_aware, consumers.get(output, ()))) and not is_side_input
    return reader.read_bundle(list(_downstream_window_fns(output, consumers)), as_batch)


def _is_ack_aware(step: Any) -> bool:
    return isinstance(getattr(step.transform, "dofn", None), AckAwareFn)


def _downstream_window_fns(pcoll: Any, consumers: Any) -> Iterator[WindowFn]:
    """Yields the first windowing other than the global window on each path that has no `AckAwareFn` before it."""
    if not isinstance(pcoll.windowing.windowfn, GlobalWindows):
        yield pcoll.windowing.windowfn
        return
    for step in consumers.get(pcoll, ()):
        if not _is_ack_aware(step):
            for output in step.outputs.values():
                for branch in output if isinstance(output, beam.pvalue.DoOutputsTuple) else [output]:
                    yield from _downstream_window_fns(branch, consumers)
