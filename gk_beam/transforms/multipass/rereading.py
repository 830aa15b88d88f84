"""Reads bounded input once more, after an earlier pass has finished."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows


def require_bounded(pcoll: Any, name: str) -> None:
    if not pcoll.is_bounded or not isinstance(pcoll.windowing.windowfn, GlobalWindows):
        raise ValueError(f"{name} needs bounded input in the global window; put any window into the key")


def apply_read(sources: Any, read: Any, label: str = "Read") -> Any:
    """Applies `read`, if there is one. Applying a transform labels it, so each use needs a copy."""
    return sources if read is None else sources | label >> copy.deepcopy(read)


def read_again(label: str, sources: Any, read: Any, wait_for: Any) -> Any:
    """Applies `read` to the sources once the collection `wait_for` is complete, and not at all if that is empty.

    The wait is on the sources and not on the points, so the runner holds only the former. With no `read`, the sources
    are the points, and the runner has to hold them.
    """
    needed = beam.pvalue.AsIter(wait_for | f"{label}Needed" >> beam.Map(lambda _: True))
    gated = sources | f"{label}Gate" >> beam.FlatMap(_if_needed, needed).with_output_types(sources.element_type or Any)
    return apply_read(gated, read, label)


def _if_needed(source: Any, needed: Iterable[bool]) -> Iterator[Any]:
    if any(needed):
        yield source
