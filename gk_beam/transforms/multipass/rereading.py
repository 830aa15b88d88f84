"""Reading bounded input once more, after an earlier pass has finished."""

import copy
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.combiners import Count
from apache_beam.transforms.window import GlobalWindows


def require_batch(pcoll: Any, name: str) -> None:
    if not pcoll.is_bounded or not isinstance(pcoll.windowing.windowfn, GlobalWindows):
        raise ValueError(f"{name} needs bounded input in the global window; put any window into the key")


def read_first(sources: Any, read: Any, label: str = "Read") -> Any:
    return sources if read is None else sources | label >> copy.deepcopy(read)


def read_again(label: str, sources: Any, read: Any, reasons: Any) -> Any:
    """Applies `read` to the sources once `reasons` is complete, and not at all if it is empty.

    The wait is on the sources and not on the points, so the runner holds only the former. With no `read`, the sources
    are the points, and the runner has to hold them.
    """
    count = beam.pvalue.AsSingleton(reasons | f"{label}Needed" >> Count.Globally())
    gated = sources | f"{label}Gate" >> beam.FlatMap(_if_needed, count).with_output_types(sources.element_type or Any)
    # Applying a transform labels it, so each use needs a copy.
    return gated if read is None else gated | label >> copy.deepcopy(read)


def _if_needed(source: Any, count: int) -> Iterator[Any]:
    if count:
        yield source
