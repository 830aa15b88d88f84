"""Reads a file that holds one column of numbers as a single point, as when each embedding is saved on its own.

Nothing in such a file tells one vector from a shard of 1-D points, so the user decides, and is warned if in doubt.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import versions
from gk_beam.files.formats import compression
from gk_beam.files.formats.binary.npz import Npz
from gk_beam.files.formats.source import FileSource, OffsetRange, ScanOptions
from gk_beam.files.formats.text.json_document import JsonDocument
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import Block, Column, ColumnKind
from gk_beam.tables.values import numbers

_MAX_BYTES = 40 * MAX_DIMENSION  # of a file that could be one vector, even as indented text
_SAMPLED_FILES = 5  # enough to outvote a last, shorter shard or a damaged file


@dataclass(frozen=True, kw_only=True)
class VectorFile(FileSource):
    """Another source, whose one column is presented as one row with a vector in it."""

    inner: FileSource

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        values = _read_values(self.inner)
        if values is None:
            raise InputError(f"{self.name} is too long for one vector, which has at most {MAX_DIMENSION:,} numbers")
        vector = pa.ListArray.from_arrays([0, len(values)], values)
        yield arrow.make_block(pa.record_batch([vector], self.columns[0].path), self.columns, self.size)


def _is_flat(source: FileSource) -> bool:
    """Returns whether a file is one sequence of numbers. A table with a named column is not, but a named array is."""
    is_array = not source.named or isinstance(source, Npz | JsonDocument)
    return is_array and [column.kind for column in source.columns] == [ColumnKind.NUMBER]


def _read_values(source: FileSource) -> pa.Array | None:
    """Returns the numbers in a flat file, with NaN for any that is unreadable; or None if they are too many."""
    if source.size > _MAX_BYTES:
        return None
    parts = [np.zeros(0, np.float32)]
    blocks = source.read(OffsetRange(), ScanOptions({0: ColumnKind.NUMBER}))
    with compression.wrap_errors(source.name), versions.explain_errors(source.versions):
        for block in blocks:
            parts.append(numbers.to_numbers(block.column(0), source.columns[0].decimal))
            if sum(map(len, parts)) > MAX_DIMENSION:
                return None
    return pa.array(np.concatenate(parts))


def choose_layout(
    sources: list[FileSource], vector_per_file: bool | None, normalize: bool
) -> tuple[list[FileSource], tuple[str, ...]]:
    """Returns the sources, with each flat one as a single point if that is meant, and a warning if it may be.

    It may be if most of the first few share a length that a vector could have. Then `normalize` settles it, since
    nobody scales single numbers to unit length. A file of another length becomes a rejected row.
    """
    flat = [source for source in sources if _is_flat(source)][:_SAMPLED_FILES]
    if vector_per_file is False or len(flat) < (1 if vector_per_file else 2):
        return sources, ()
    ((length, files),) = Counter(len(_read_values(source) or ()) for source in flat).most_common(1)
    is_likely = length > 1 and files > len(flat) / 2
    if vector_per_file or (is_likely and normalize):
        return [_as_vector(source, max(length, 1)) if _is_flat(source) else source for source in sources], ()
    warning = (
        f"several files hold {length:,} numbers each, which were read as points of dimension 1. If each file is one "
        "vector, give --vector-per-file; --no-vector-per-file silences this"
    )
    return sources, (warning,) if is_likely else ()


def _as_vector(source: FileSource, length: int) -> VectorFile:
    name = source.columns[0].name if source.named else "vector"
    column = Column(name, ColumnKind.VECTOR, length, path=(name,))
    return VectorFile(**source.common_fields(columns=(column,), notes=()), inner=source)
