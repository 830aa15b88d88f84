"""What `Score` and `Thin` share: reading their input several times, and reporting their check."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypedDict

import apache_beam as beam
import numpy as np
from apache_beam.metrics.metric import Metrics

from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.combine_fns import display_data_of
from gk_beam.transforms.multipass.rereading import read_again, read_first, require_batch
from gk_beam.transforms.rows import schemas
from gk_beam.transforms.rows.batches import Batch, Gather, Roles
from gk_beam.transforms.rows.named_rows import NamedRows
from gk_beam.transforms.rows.neighbourhood import Check
from gk_beam.transforms.rows.survey import Reader
from gk_beam.transforms.rows.to_points import Reading

DEFAULT_MAX_BYTES = 256 << 20  # 170,000 float32 vectors of 384 dimensions, whose pairs take a few minutes
_GOOD_SHARE = 0.9  # of the checked rows; fewer right than this is worth a warning

# A collection, its tables' roles, and what makes a batch of (points, table, settings, roles).
Side = tuple[Any, Roles, Callable[..., Batch]]


class RowOptions(TypedDict, total=False):
    """`Options`, and where a row keeps its point."""

    columns: Iterable[str] | None
    geo: bool | Iterable[str] | None
    weight: str | None
    dimension: int | None
    rejected: bool
    epsilon: float
    delta: float
    max_bytes: int
    seed: int
    moments: tuple[int, ...]
    normalize: bool
    scale: tuple[float, ...] | None
    sampling_seed: int | None


class RowTransform(beam.PTransform):  # type: ignore[type-arg]
    RIGHT: str  # what it means for a checked row to be right

    def __init__(self, sigma: float, read: Any, key: str | None, options: dict[str, Any]) -> None:
        super().__init__()
        columns, weight, dimension = (options.pop(name, None) for name in ("columns", "weight", "dimension"))
        geo = None if isinstance(options.get("geo", False), bool | np.bool_) else options.pop("geo")
        self._keep_rejected = bool(options.pop("rejected", False))
        self._settings = Settings(sigma, **{"max_bytes": DEFAULT_MAX_BYTES, "geo": bool(geo), **options})
        self._reading = Reading.of(columns, geo, weight, key, self._settings, dimension)
        self._by_name = bool(columns or geo or weight or dimension or self._keep_rejected)
        self._read = read

    def _named(self, sources: Any, roles: Roles) -> NamedRows | None:
        """If the elements are rows, and not pairs of points and a table."""
        require_batch(sources, roles.transform)
        if not self._by_name and (self._read is not None or schemas.fields_of(sources) is None):
            return None
        if self._read is not None:
            raise ValueError("`read` must give pairs of points and a table; for rows, apply it beforehand")
        if self._settings.geo and not self._reading.selection.geo:
            raise ValueError('for rows, geo names the columns, as in geo=("lat", "lon")')
        return NamedRows(self._reading, roles, self._keep_rejected)

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self._settings)

    def _reader(self, sides: Sequence[Side]) -> Reader:
        settings = self._settings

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
