import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

import gk_beam as gk

# At latitude 60, a degree of longitude is half as long as one of latitude, so swapping the two changes the count.
TABLE = pa.table({"lon": [10.0, 11.0], "id": [1, 2], "lat": [60.0, 60.0]})
SIGMA = 50_000.0
CHORD = 2 * 6_371_008.8 * np.cos(np.radians(60)) * np.sin(np.radians(0.5))
DIVERSITY = 2 / (1 + np.exp(-((CHORD / SIGMA) ** 2) / 2))


def test_a_table_of_degrees_is_read_by_its_names():
    sketch = gk.DensitySketch(SIGMA, geo=True)
    sketch.update(TABLE)
    for report in (sketch.report(), gk.exact(TABLE, SIGMA, geo=True)):
        assert report.diversity_index.value == pytest.approx(DIVERSITY)
    with beam.Pipeline("FnApiRunner") as pipeline:
        reports = pipeline | beam.Create([("k", TABLE)]) | gk.DensityStats.PerKey(SIGMA, geo=True)
        values = reports | beam.MapTuple(lambda _, report: round(report.diversity_index.value, 5))
        assert_that(values, equal_to([round(DIVERSITY, 5)]))
