"""What the pipelines behind `score` and `thin` share: bringing the exact check back from the workers."""

import json
from typing import Any

import apache_beam as beam

from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.neighbours.query_kinds import CheckResult


def check_sink(folder: str) -> Any:
    """Returns a `check_sink` for `Score` or `Thin` that stores the check. Counters would not do on every runner."""
    return beam.Map(lambda check: json.dumps(check).encode()) | Collect(f"{folder}/check")


def describe_check(folder: str, phrase: str) -> tuple[str, bool] | None:
    """Returns the stored check as a sentence, with whether that is a warning; or None if no row needed checking."""
    (frame,) = read_collected(f"{folder}/check")
    return CheckResult(*json.loads(frame)).describe(phrase)
