"""The base of the transforms that are nested in a public class, as `.Globally` and `.PerKey` are."""

from typing import Any

import apache_beam as beam


class NestedTransform(beam.PTransform[Any, Any]):
    """Labels its step with both names, such as "DensityStats.PerKey". Beam's default would be "PerKey" for them all."""

    def default_label(self) -> str:
        return type(self).__qualname__
