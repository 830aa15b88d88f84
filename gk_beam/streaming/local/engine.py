"""Runs `LocalRead` on the DirectRunner's streaming engine: the one place that leans on its internals.

The engine ignores a splittable DoFn's watermark and never finalizes a bundle, so no public interface would do.
"""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from gk_beam.errors import InputError
from gk_beam.streaming.local.ledger import Claimant
from gk_beam.streaming.local.reader import LocalRead, Reader
from gk_beam.streaming.pubsub.puller import Pull

_TESTED_BEAM = "2.78"


def install() -> None:
    """Teaches the engine `LocalRead`. It is an error if this Beam lacks any of what that takes."""
    try:
        from apache_beam.runners.direct.transform_evaluator import TransformEvaluatorRegistry, _TransformEvaluator
        from apache_beam.runners.direct.util import TransformResult
        from apache_beam.runners.direct.watermark_manager import WatermarkManager

        trial: Any = WatermarkManager(None, [None], {}, {None: {}})
        attrgetter("_root_transforms", "_value_to_consumers")(trial)
        attrgetter("_pending", "output_watermark")(trial._transform_to_watermarks[None])
        overrides = TransformEvaluatorRegistry._test_evaluators_overrides
    except (ImportError, AttributeError, TypeError):
        raise InputError(
            f"the DirectRunner of Beam {beam.__version__} lacks a hook that reading Pub/Sub needs; "
            f"pip install 'apache-beam[gcp]=={_TESTED_BEAM}.*', or use another runner"
        ) from None

    class Evaluator(_TransformEvaluator):
        def process_element(self, element: Any) -> None:
            """The input only asks for another turn."""

        def finish_bundle(self) -> Any:
            context, (output,) = self._evaluation_context, self._outputs
            pull, watermark = _turn(self._applied_ptransform, output, context._watermark_manager)
            bundles, again = [], []
            if pull:
                bundles.append(context.create_bundle(output))
                for message, arrival in _elements(pull, output, context):
                    bundles[0].output(GlobalWindows.windowed_value(message, timestamp=arrival))
            if watermark < MAX_TIMESTAMP:
                again.append(context.create_bundle(beam.pvalue.PBegin(output.pipeline)))
                # The engine keeps an empty bundle for ever.
                again[0].output(GlobalWindows.windowed_value(None, timestamp=MAX_TIMESTAMP))
            return TransformResult(self, bundles, again, None, {None: watermark})

    overrides[LocalRead] = Evaluator


def _turn(step: Any, output: Any, manager: Any) -> tuple[Pull | None, Timestamp]:
    reader: Reader = step.transform.reader
    ledger = reader.ledger
    readers = [root.transform.reader for root in manager._root_transforms if isinstance(root.transform, LocalRead)]

    def forget_acknowledged() -> None:
        if all(each.all_acknowledged for each in readers):
            for listener in ledger.on_acknowledged:
                listener(all(each.is_finished for each in readers))

    if _is_at_rest(manager):
        forget_acknowledged()
        done = ledger.settle(min(marks.output_watermark for marks in manager._transform_to_watermarks.values()).micros)
        for each in readers:
            each.acknowledge(done)
        # They end together, since one's windows may wait for another's watermark.
        if all(each.stopped_at is not None for each in readers):
            for each in readers:
                each.close()
            forget_acknowledged()
    if reader.is_closed:
        reader.raise_failure()
        return None, MAX_TIMESTAMP
    return reader.read(list(_windows_after(output, manager._value_to_consumers)))


def _elements(pull: Pull, output: Any, context: Any) -> Iterable[tuple[Any, Timestamp]]:
    """The pull whole, unless a step of the user's will see it: the engine spends more on an element than we do."""
    steps = context._watermark_manager._value_to_consumers.get(output, ())
    if all(map(_is_claimant, steps)) and not any(view.pvalue is output for view in context.views):
        return [(pull, Timestamp(micros=min(pull.arrivals())))]
    return pull.elements()


def _is_claimant(step: Any) -> bool:
    return isinstance(getattr(step.transform, "dofn", None), Claimant)


def _is_at_rest(manager: Any) -> bool:
    """Whether every step has got through its input. One that has failed has not, and the engine may yet pull again."""
    steps = manager._transform_to_watermarks
    return not any(marks._pending for step, marks in steps.items() if step not in manager._root_transforms)


def _windows_after(collection: Any, consumers: Any) -> Iterator[WindowFn]:
    """The windows that the user's own steps put the messages in."""
    if not isinstance(collection.windowing.windowfn, GlobalWindows):
        yield collection.windowing.windowfn
        return
    for step in consumers.get(collection, ()):
        if not _is_claimant(step):
            for output in step.outputs.values():
                for each in output if isinstance(output, beam.pvalue.DoOutputsTuple) else [output]:
                    yield from _windows_after(each, consumers)
