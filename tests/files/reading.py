"""Reads files as a pipeline would, and gathers what came out."""

from types import SimpleNamespace

import numpy as np

from gk_beam.files import reader
from gk_beam.files.dataset import make_plan
from gk_beam.files.formats.source import FormatOptions
from gk_beam.tables.selection import Selection


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(*paths, options=None, split_bytes=1 << 40, threads=1, **selection):
    plan = make_plan(map(str, paths), Selection(**selection), FormatOptions(**options or {}))
    splits = plan.splits(split_bytes)
    settings = reader.lenient_settings(geo=plan.geo)
    blocks = [rows for split in splits for rows in reader.read_split(split, settings, whole_rows=True, threads=threads)]
    coords = np.concatenate([rows.coords for rows in blocks]) if blocks else np.zeros((0, plan.dimension))
    return SimpleNamespace(
        plan=plan,
        splits=splits,
        blocks=blocks,
        dtype=coords.dtype,
        points=coords.tolist(),
        keys=[key for rows in blocks if rows.keys is not None for key in rows.keys.to_pylist()],
        weights=[weight for rows in blocks if rows.weights is not None for weight in rows.weights],
        times=[time for rows in blocks if rows.times is not None for time in rows.times],
        rejected=[position for rows in blocks for position in rows.rejects.positions],
        reasons=[reason for rows in blocks for reason in rows.rejects.reasons],
        rejected_rows=[row for rows in blocks if rows.rejects for row in rows.rejects.rows()],
    )
