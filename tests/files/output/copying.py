"""Writes the outputs of `thin` for decisions that a test makes, with no pipeline."""

import json
from types import SimpleNamespace

import numpy as np
import pyarrow as pa

from gk_beam.files import reader
from gk_beam.files.audit import AuditSummary
from gk_beam.files.output import row_order, thinned_files
from gk_beam.tables.added_columns import ROW_POSITION
from tests.files.reading import read


def thinned(output, *paths, rows=slice(None), split_bytes=1 << 28, **selection):
    """Writes the usable `rows` of some files to `output`, and returns its `path` and the `warnings`."""
    dataset = read(*paths, **selection).dataset
    settings, splits = reader.lenient_settings(geo=dataset.geo), dataset.splits(split_bytes)
    blocks = [row_order.row_positions(split, rows) for split in splits for rows in reader.read_split(split, settings)]
    positions = np.concatenate(blocks)
    is_kept = np.zeros(len(positions), bool)
    is_kept[rows] = True
    decisions = pa.table({ROW_POSITION: positions, thinned_files.KEPT: is_kept})
    writer = thinned_files.ThinnedFileWriter(dataset, settings, str(output), None, pa.schema([]), has_against=False)
    writer.copy_rows(splits, row_order.RowLocator(splits, AuditSummary()), int(is_kept.sum()), iter([decisions]))
    return SimpleNamespace(path=output, warnings="\n".join(writer.warnings))


def copied(folder, name, *paths, **options):
    return thinned(folder / name, *paths, **options).path


def objects(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
