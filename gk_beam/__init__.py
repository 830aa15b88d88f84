"""Gaussian density statistics in one pass and bounded memory. The names here are the whole public interface.

Each is imported on first use, so that the sketches work without importing Beam and `gk-beam --help` without numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gk_beam.io.message_sinks import SaveSketches as SaveSketches
    from gk_beam.io.message_sinks import WriteLines as WriteLines
    from gk_beam.io.pubsub import ReadMessages as ReadMessages
    from gk_beam.io.read import ReadPoints as ReadPoints
    from gk_beam.sketches.estimate import Estimate as Estimate
    from gk_beam.sketches.points import Points as Points
    from gk_beam.sketches.report import Report as Report
    from gk_beam.sketches.sketch import DensitySketch as DensitySketch
    from gk_beam.sketches.sketch import exact as exact
    from gk_beam.transforms.combiners import DensityMomentFn as DensityMomentFn
    from gk_beam.transforms.combiners import DensityStatsFn as DensityStatsFn
    from gk_beam.transforms.combiners import DiversityIndexFn as DiversityIndexFn
    from gk_beam.transforms.combiners import EnvelopeDiversityFn as EnvelopeDiversityFn
    from gk_beam.transforms.combiners import FirstMomentFn as FirstMomentFn
    from gk_beam.transforms.multipass import MultiPassStats as MultiPassStats
    from gk_beam.transforms.score import Score as Score
    from gk_beam.transforms.stats import DensitySketches as DensitySketches
    from gk_beam.transforms.stats import DensityStats as DensityStats
    from gk_beam.transforms.stats import MergeSketches as MergeSketches
    from gk_beam.transforms.stream import StreamStats as StreamStats
    from gk_beam.transforms.stream_records import DeadLetter as DeadLetter
    from gk_beam.transforms.stream_records import WindowResult as WindowResult

__version__ = "0.1.0"

_HOMES = {
    "Estimate": "sketches.estimate",
    "Points": "sketches.points",
    "Report": "sketches.report",
    "DensitySketch": "sketches.sketch",
    "exact": "sketches.sketch",
    "DensityMomentFn": "transforms.combiners",
    "DensityStatsFn": "transforms.combiners",
    "DiversityIndexFn": "transforms.combiners",
    "EnvelopeDiversityFn": "transforms.combiners",
    "FirstMomentFn": "transforms.combiners",
    "MultiPassStats": "transforms.multipass",
    "Score": "transforms.score",
    "DensitySketches": "transforms.stats",
    "DensityStats": "transforms.stats",
    "MergeSketches": "transforms.stats",
    "ReadPoints": "io.read",
    "ReadMessages": "io.pubsub",
    "StreamStats": "transforms.stream",
    "WriteLines": "io.message_sinks",
    "SaveSketches": "io.message_sinks",
    "WindowResult": "transforms.stream_records",
    "DeadLetter": "transforms.stream_records",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
