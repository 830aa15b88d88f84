"""What `Score` and `Thin` share: reading their input several times, and reporting their check."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics

from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combiners import display
from gk_beam.transforms.rereading import read_again, read_first, require_batch
from gk_beam.transforms.rows.batches import Batch, Gather, Roles
from gk_beam.transforms.rows.neighbourhood import Check
from gk_beam.transforms.rows.survey import Reader

DEFAULT_MAX_BYTES = 256 << 20  # 170,000 float32 vectors of 384 dimensions, whose pairs take a few minutes
_GOOD_SHARE = 0.9  # of the checked rows; fewer right than this is worth a warning

# A collection, its tables' roles, and what makes a batch of (points, table, settings, roles).
Side = tuple[Any, Roles, Callable[..., Batch]]


class RowTransform(beam.PTransform):  # type: ignore[type-arg]
    RIGHT: str  # what it means for a checked row to be right

    def __init__(self, settings: Settings, read: Any) -> None:
        super().__init__()
        self._settings = settings
        self._read = read

    def display_data(self) -> dict[str, Any]:
        return display(self._settings)

    def _reader(self, sides: Sequence[Side]) -> Reader:
        settings = self._settings
        for sources, roles, _ in sides:
            require_batch(sources, roles.transform)

        def read(label: str, after: Any) -> tuple[Any, ...]:
            found = []
            for i, (sources, roles, make) in enumerate(sides):
                name = f"{label}Read{i}"
                pairs = (
                    read_first(sources, self._read, name)
                    if after is None
                    else read_again(name, sources, self._read, after)
                )
                gathered = pairs | f"{name}Gather" >> beam.ParDo(Gather(settings, roles)).with_output_types(Any)
                found.append(
                    gathered | f"{name}Batches" >> beam.Map(_made, make, settings, roles).with_output_types(Any)
                )
            return tuple(found)

        return read

    def _report(self, checks: Any) -> None:
        total = checks | "AllChecks" >> beam.CombineGlobally(_add_checks)
        self._deliver(total | "CountChecks" >> beam.Map(_counted).with_output_types(Any))

    def _deliver(self, check: Any) -> None:
        """The commands show the check themselves."""
        _ = check | "LogCheck" >> beam.Map(_log, self.RIGHT)


def verdict(check: Check, right: str) -> tuple[str, bool] | None:
    """A sentence, and whether it is a warning. None if every answer is exact."""
    if not check.rows:
        return None
    poor = check.right < _GOOD_SHARE * check.rows
    advice = "; a smaller epsilon buys more" * poor
    return f"of {check.rows:,} rows checked exactly, {check.right / check.rows:.1%} of the {right}{advice}", poor


def _made(pair: Any, make: Callable[..., Batch], settings: Settings, roles: Roles) -> Batch:
    return make(*pair, settings, roles)


def _add_checks(checks: Iterable[Check]) -> Check:
    return Check(*map(sum, zip(Check(0, 0), *checks, strict=True)))


def _counted(check: Check) -> Check:
    Metrics.counter("gk_beam", "rows_checked").inc(check.rows)
    Metrics.counter("gk_beam", "rows_right").inc(check.right)
    return check


def _log(check: Check, right: str) -> None:
    if found := verdict(check, right):
        logging.getLogger("gk_beam").log(logging.WARNING if found[1] else logging.INFO, found[0])
