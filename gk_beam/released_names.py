"""Opens pickles that name a module which has since moved.

Such pickles are in users' files, in a running stream's state, and in the graph of a job that is being updated. Each
old module gets a stand-in, so no real module may take one of these names again. The modules of `sketches/` that
released pickles name have not moved: accumulator, estimate, points, report, settings, sketch and spectrum.
"""

import importlib
import sys
import types
from typing import Any

# For each old module, where each of its pickled classes is now. All are under gk_beam.
MOVED: dict[str, dict[str, str]] = {
    "io": {},
    "io.records": {"Label": "tables.labels:Label"},
    "sketches.envelope": {"EnvelopePlan": "sketches.summary_spec:EnvelopeSpec"},
    "sketches.plans": {"Plan": "sketches.summary_spec:SummarySpec"},
    "sketches.summaries": {
        "EnvelopePlan": "sketches.summary_spec:EnvelopeSpec",
        "Plan": "sketches.summary_spec:SummarySpec",
    },
    "streaming.messages": {"Received": "streaming.state:ReceivedMessage"},
    "streaming.pubsub.puller": {
        "Pull": "streaming.pubsub.pulling:PulledBatch",
        "Pulled": "streaming.pubsub.pulling:PulledMessage",
    },
    "streaming.windows.panes": {"_Progress": "streaming.state:UnversionedProgress"},
    "streaming.windows.tally": {"Tally": "streaming.state:UnversionedPartialSketch"},
    "streaming.windows.vote": {"Vote": "streaming.state:UnversionedDimensionCounts"},
    "transforms.combiners": {"AccumulatorCoder": "transforms.combine.combine_fns:AccumulatorCoder"},
    "transforms.stream_panes": {"_Progress": "streaming.state:UnversionedProgress"},
    "transforms.stream_records": {
        "DeadLetter": "streaming.outputs:DeadLetter",
        "WindowResult": "streaming.outputs:WindowResult",
    },
    "transforms.stream_tally": {"Tally": "streaming.state:UnversionedPartialSketch"},
}


class _StandIn(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (home := MOVED[self.__name__.removeprefix("gk_beam.")].get(name)) is None:
            raise AttributeError(name)
        module, _, attribute = home.partition(":")
        return getattr(importlib.import_module(f"gk_beam.{module}"), attribute)


def install() -> None:
    for module in MOVED:
        sys.modules[f"gk_beam.{module}"] = _StandIn(f"gk_beam.{module}")
