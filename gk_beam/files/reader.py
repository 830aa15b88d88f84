"""Reading a split into screened rows. Nothing here needs Beam."""

from collections.abc import Generator, Iterator

from gk_beam.files.dataset import Plan, Split
from gk_beam.files.formats.source import Request, read_ahead
from gk_beam.files.formats.text import streams
from gk_beam.sketches.settings import MAX_SIGMA, Settings
from gk_beam.tables.rows import Rows, screened


def lenient_settings(*, geo: bool, normalize: bool = False) -> Settings:
    """For screening rows before sigma is known: no finite coordinate is too large for it."""
    return Settings(MAX_SIGMA, geo=geo, normalize=normalize)


def read_plan(plan: Plan, settings: Settings | None = None) -> Iterator[Rows]:
    """Every file in order, in this process."""
    for split in plan.splits(plan.size + 1):
        yield from read_split(split, settings or lenient_settings(geo=plan.geo))


def read_split(
    split: Split, settings: Settings, *, whole_rows: bool = False, threads: int = 1
) -> Generator[Rows, None, None]:
    """`whole_rows` makes `rejects.rows()` hold every column, which costs more for Parquet."""

    def read(first: int = 0) -> Iterator[Rows]:
        with streams.naming(split.binding.source.name):
            for block in split.binding.source.read(split.span, Request(split.binding.kinds(), whole_rows, threads)):
                yield screened(block, split.binding, settings, first)
                first += block.size

    yield from read_ahead(read()) if threads > 1 else read()
