"""Blocks of whole rows are bounded in bytes, however long their text is."""

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from gk_beam.files.formats.binary import parquet, rebatching
from tests.files.reading import read

BLOCK_BYTES = 1 << 16


@pytest.mark.parametrize("distinct", [3, 3000])
@pytest.mark.parametrize("save", [pq.write_table, pyarrow.feather.write_feather])
def test_long_text_comes_in_small_blocks(tmp_path, monkeypatch, save, distinct):
    for module in (parquet, rebatching):
        monkeypatch.setattr(module, "BLOCK_BYTES", BLOCK_BYTES)
    table = pa.table({"x": np.arange(3000.0), "text": [f"{i % distinct:>1000}" for i in range(3000)]})
    save(table, path := tmp_path / "rows")
    blocks = [rows.block.table() for rows in read(path, columns=("x",)).blocks]
    assert pa.concat_tables(blocks) == table
    assert max(block.nbytes for block in blocks) <= 2 * BLOCK_BYTES
    assert len(blocks) <= 2 * table.nbytes / BLOCK_BYTES
