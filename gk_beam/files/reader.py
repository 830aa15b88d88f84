"""Reads a split as blocks of validated rows. Nothing here needs Beam."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import cast

from gk_beam.files import storage, versions
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.formats import compression
from gk_beam.files.formats.source import ScanOptions, read_ahead
from gk_beam.files.vector_cache import CachedModel
from gk_beam.sketches.settings import MAX_SIGMA, Settings
from gk_beam.tables.rows import ValidatedRows, validate_rows
from gk_beam.tables.text_models import BATCH_TEXTS, TextModel

_MAX_VALUES = 1 << 23  # coordinates at a time: 64 MiB, and no fewer than any format's block of plain numbers


def lenient_settings(*, geo: bool, normalize: bool = False) -> Settings:
    """Returns settings for validating rows before sigma is known. No finite coordinate is too large for them."""
    return Settings(MAX_SIGMA, geo=geo, normalize=normalize)


def read_dataset(dataset: Dataset, settings: Settings | None = None) -> Generator[ValidatedRows, None, None]:
    """Reads every file in order, in this process."""
    for split in dataset.splits(dataset.size + 1):
        yield from read_split(split, settings or lenient_settings(geo=dataset.geo))


def read_split(
    split: Split, settings: Settings, *, whole_rows: bool = False, threads: int = 1
) -> Generator[ValidatedRows, None, None]:
    """Yields a split's rows, validated a block at a time.

    A block is cut smaller if its points would be too large, as a few bytes of text may stand for a long sparse vector.
    Raises InputError if the file has changed since it was inspected. That is checked at both ends, so a caller must
    read to the end before it trusts the rows. A local file, for which it is cheap, is also checked between blocks.

    Args:
        split: The part of a file to read.
        settings: The sketch's settings, which decide what coordinates are usable.
        whole_rows: Read every column, for `rejects.rows()` and `block.table()`. That costs more for Parquet.
        threads: With more than one, later blocks are read while the caller works.
    """
    binding, source = split.binding, split.binding.source
    max_rows = BATCH_TEXTS if binding.model else max(_MAX_VALUES // binding.dimension, 1)
    if binding.model and split.vector_cache:
        binding = replace(binding, model=cast(TextModel, CachedModel(binding.model, split.vector_cache)))

    scan = ScanOptions(binding.kinds(), whole_rows, threads, binding.geo)

    def read(first: int = 0) -> Iterator[ValidatedRows]:
        with compression.wrap_errors(source.name), versions.watch(source.versions) as watched:
            for block in source.read(split.offset_range, scan):
                if storage.is_local(source.path):
                    versions.check_unchanged(watched)
                for start in range(0, block.size, max_rows):
                    part = block if block.size <= max_rows else block.slice(start, min(start + max_rows, block.size))
                    yield validate_rows(part, binding, settings, first + start)
                first += block.size

    yield from read_ahead(read()) if threads > 1 else read()
