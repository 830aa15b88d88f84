"""The transforms that `provider.yaml` names. Each takes the Python transform's arguments, and gives rows."""

from collections.abc import Mapping
from typing import Any

import apache_beam as beam

import gk_beam as gk
from gk_beam.transforms.rows import schemas

__all__ = ["DensityStats", "Score", "Thin"]


class _Provided(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, *, error_handling: Mapping[str, Any] | None = None, **config: Any) -> None:
        super().__init__()
        if error_handling is not None and set(error_handling) != {"output"}:
            raise ValueError("error_handling takes only `output`, the name for the rejected rows")
        self._errors = error_handling and error_handling["output"]
        self._config = config

    def _outputs(self, rows: Any, rejected: Any, **outputs: Any) -> Any:
        if not self._errors:
            return outputs
        errors = rejected | "Errors" >> beam.Map(lambda row: schemas.Row(element=row.element, msg=row.reason, stack=""))
        errors.element_type = schemas.row_type([("element", rows), ("msg", str), ("stack", str)])
        return {**outputs, self._errors: errors}


class DensityStats(_Provided):
    """The diversity index and density moments of rows, for each key and window."""

    def expand(self, rows: Any) -> Any:
        options = dict(self._config)
        reading = {name: options.pop(name, None) for name in ("columns", "geo", "weight", "key", "dimension")}
        orders = options.pop("orders", ())
        screening = {name: options[name] for name in ("sigma", "normalize", "scale") if name in options}
        points, rejected = rows | gk.ToPoints(**reading, **screening)
        stats = gk.DensityStats.Globally if reading["key"] is None else gk.DensityStats.PerKey
        results = points | stats(**options, geo=bool(reading["geo"])) | gk.ToRows(orders=orders)
        if not self._errors:
            _ = rejected | "Refuse" >> beam.Map(_refuse)
        return self._outputs(rows.element_type, rejected, output=results)


def _refuse(row: Any) -> None:
    raise ValueError(f"{row.reason}: {row.element!r:.200}; error_handling sets such rows aside")


class Score(_Provided):
    """Each row with its density. Inputs named `input` and `against` score one set of rows among another."""

    def expand(self, inputs: Any) -> Any:
        if isinstance(inputs, dict) and set(inputs) != {"input", "against"}:
            raise ValueError("Score takes one input, or two named `input` and `against`")
        rows, against = (inputs["input"], inputs["against"]) if isinstance(inputs, dict) else (inputs, None)
        found = rows | gk.Score(against=against, rejected=bool(self._errors), **self._config)
        scored, rejected = found if self._errors else (found, None)
        alike = against is None or schemas.fields_of(against) == schemas.fields_of(rows)
        return self._outputs(rows.element_type if alike else Any, rejected, output=scored)


class Thin(_Provided):
    """About one of each group of rows that are alike, as the output `kept`; and the others, as `dropped`."""

    def expand(self, rows: Any) -> Any:
        kept, dropped, *rejected = rows | gk.Thin(rejected=bool(self._errors), **self._config)
        return self._outputs(rows.element_type, rejected and rejected[0], kept=kept, dropped=dropped)
