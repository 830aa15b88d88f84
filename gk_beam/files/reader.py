"""Reading a split into screened rows. Nothing here needs Beam."""

from collections.abc import Generator, Iterator

from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import Request, read_ahead
from gk_beam.sketches.settings import MAX_SIGMA, Settings
from gk_beam.tables.rows import Rows, validate_rows

_MOST_VALUES = 1 << 23  # coordinates at a time: 64 MiB, and no fewer than any format's block of plain numbers


def lenient_settings(*, geo: bool, normalize: bool = False) -> Settings:
    """For screening rows before sigma is known: no finite coordinate is too large for it."""
    return Settings(MAX_SIGMA, geo=geo, normalize=normalize)


def read_dataset(plan: Dataset, settings: Settings | None = None) -> Generator[Rows, None, None]:
    """Every file in order, in this process."""
    for split in plan.splits(plan.size + 1):
        yield from read_split(split, settings or lenient_settings(geo=plan.geo))


def read_split(
    split: Split, settings: Settings, *, whole_rows: bool = False, threads: int = 1
) -> Generator[Rows, None, None]:
    """`whole_rows` makes `rejects.rows()` hold every column, which costs more for Parquet."""
    binding = split.binding
    # A few bytes of text may stand for a long sparse vector.
    step = max(_MOST_VALUES // binding.dimension, 1)

    def read(first: int = 0) -> Iterator[Rows]:
        with unpacking.naming(binding.source.name):
            for whole in binding.source.read(split.span, Request(binding.kinds(), whole_rows, threads, binding.geo)):
                for start in range(0, whole.size, step):
                    block = whole if whole.size <= step else whole.part(start, min(start + step, whole.size))
                    yield validate_rows(block, binding, settings, first + start)
                first += whole.size

    yield from read_ahead(read()) if threads > 1 else read()
