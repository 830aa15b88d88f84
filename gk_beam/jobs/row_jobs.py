"""What the pipelines behind `score` and `thin` share."""

import pickle
from typing import Any

import apache_beam as beam

from gk_beam.jobs.collect import Collect, collected
from gk_beam.tables.adapters import arrow
from gk_beam.transforms.rows.neighbourhood import Check


class ShowsItsCheck:
    """Makes `Score` or `Thin` keep its check for `check_of`, where a worker would have logged it."""

    folder: str

    def _deliver(self, check: Any) -> None:
        _ = check | "EncodeCheck" >> beam.Map(pickle.dumps) | "CollectCheck" >> Collect(f"{self.folder}/check")


def check_of(folder: str) -> Check:
    (frame,) = collected(f"{folder}/check")
    check: Check = pickle.loads(frame)
    return check


def collect_tables(tables: Any, prefix: str, label: str) -> None:
    _ = tables | f"Encode{label}" >> beam.Map(arrow.encode) | f"Collect{label}" >> Collect(prefix)
