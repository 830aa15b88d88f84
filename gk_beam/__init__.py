"""Gaussian density statistics in one pass and bounded memory.

The names here, and those of `testing` and `yaml`, are the whole public interface. Each is imported on first use, so
that the sketches and `stats` work without importing Beam, and `gk-beam --help` without numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gk_beam import released_names

if TYPE_CHECKING:
    from gk_beam.files.saved_sketches import read_sketches as read_sketches
    from gk_beam.frames.compare import compare as compare
    from gk_beam.frames.keyed import ByKey as ByKey
    from gk_beam.frames.profile import Profile as Profile
    from gk_beam.frames.profile import profile as profile
    from gk_beam.frames.score import Scores as Scores
    from gk_beam.frames.score import score as score
    from gk_beam.frames.sql import register_duckdb as register_duckdb
    from gk_beam.frames.stats import stats as stats
    from gk_beam.frames.thin import thin as thin
    from gk_beam.frames.thinned import Thinned as Thinned
    from gk_beam.runners.shipping import ship_package as ship_package
    from gk_beam.sketches.comparison import Comparison as Comparison
    from gk_beam.sketches.density import Densities as Densities
    from gk_beam.sketches.estimate import Estimate as Estimate
    from gk_beam.sketches.key_comparison import KeyComparison as KeyComparison
    from gk_beam.sketches.points import Points as Points
    from gk_beam.sketches.report import HotSpot as HotSpot
    from gk_beam.sketches.report import Report as Report
    from gk_beam.sketches.sketch import DensitySketch as DensitySketch
    from gk_beam.sketches.sketch import exact as exact
    from gk_beam.streaming.outputs import DeadLetter as DeadLetter
    from gk_beam.streaming.outputs import WindowResult as WindowResult
    from gk_beam.streaming.read_messages import ReadMessages as ReadMessages
    from gk_beam.streaming.sinks.lines import WriteLines as WriteLines
    from gk_beam.streaming.sinks.sketches import SaveSketches as SaveSketches
    from gk_beam.streaming.stream_stats import StreamStats as StreamStats
    from gk_beam.to_rows import ToRows as ToRows
    from gk_beam.transforms.combine.combine_fns import DensityMomentFn as DensityMomentFn
    from gk_beam.transforms.combine.combine_fns import DensityStatsFn as DensityStatsFn
    from gk_beam.transforms.combine.combine_fns import DiversityIndexFn as DiversityIndexFn
    from gk_beam.transforms.combine.combine_fns import EnvelopeDiversityFn as EnvelopeDiversityFn
    from gk_beam.transforms.combine.combine_fns import FirstMomentFn as FirstMomentFn
    from gk_beam.transforms.combine.merge import MergeSketches as MergeSketches
    from gk_beam.transforms.combine.stats import DensitySketches as DensitySketches
    from gk_beam.transforms.combine.stats import DensityStats as DensityStats
    from gk_beam.transforms.multipass.compare import Compare as Compare
    from gk_beam.transforms.multipass.stats import MultiPassStats as MultiPassStats
    from gk_beam.transforms.read_points import ReadPoints as ReadPoints
    from gk_beam.transforms.rows.row_batcher import RejectedRow as RejectedRow
    from gk_beam.transforms.rows.score import Score as Score
    from gk_beam.transforms.rows.thin import Thin as Thin
    from gk_beam.transforms.rows.to_points import ToPoints as ToPoints

__version__ = "0.2.0"

_MODULES = {
    "files.saved_sketches": "read_sketches",
    "frames.compare": "compare",
    "frames.keyed": "ByKey",
    "frames.profile": "Profile profile",
    "frames.score": "Scores score",
    "frames.sql": "register_duckdb",
    "frames.stats": "stats",
    "frames.thin": "thin",
    "frames.thinned": "Thinned",
    "transforms.read_points": "ReadPoints",
    "runners.shipping": "ship_package",
    "sketches.comparison": "Comparison",
    "sketches.density": "Densities",
    "sketches.estimate": "Estimate",
    "sketches.key_comparison": "KeyComparison",
    "sketches.points": "Points",
    "sketches.report": "HotSpot Report",
    "sketches.sketch": "DensitySketch exact",
    "streaming.outputs": "DeadLetter WindowResult",
    "streaming.read_messages": "ReadMessages",
    "streaming.sinks.lines": "WriteLines",
    "streaming.sinks.sketches": "SaveSketches",
    "streaming.stream_stats": "StreamStats",
    "to_rows": "ToRows",
    "transforms.combine.combine_fns": (
        "DensityMomentFn DensityStatsFn DiversityIndexFn EnvelopeDiversityFn FirstMomentFn"
    ),
    "transforms.multipass.stats": "MultiPassStats",
    "transforms.rows.score": "Score",
    "transforms.rows.thin": "Thin",
    "transforms.combine.merge": "MergeSketches",
    "transforms.combine.stats": "DensitySketches DensityStats",
    "transforms.multipass.compare": "Compare",
    "transforms.rows.row_batcher": "RejectedRow",
    "transforms.rows.to_points": "ToPoints",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])


def _stream_state(version: int, kind: str, *values: Any) -> Any:
    """A stream's stored state names this function and nothing else, so it must keep its name and its place."""
    return importlib.import_module("gk_beam.streaming.state").load(version, kind, *values)


released_names.install()
