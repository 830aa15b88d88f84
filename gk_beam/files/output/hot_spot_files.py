"""Writes hot spots as GeoJSON, for a map viewer."""

import json
from collections.abc import Iterable
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files.output import paths, record_files

_LABEL_FIELDS = ("key", "window_start", "window_end", "sigma")


def is_geojson(path: str | None) -> bool:
    """Returns whether the path names a .geojson file."""
    return path is not None and path.lower().endswith(".geojson")


def check_columns(path: str | None, columns: int) -> None:
    """Raises InputError if points of this many columns cannot be written to the path."""
    if is_geojson(path) and columns == 1:
        raise InputError("a .geojson file needs points of two or three dimensions")


def write(path: str, records: Iterable[dict[str, Any]], *, geo: bool) -> int:
    """Writes each record's hot spots as features, longitude first, and returns how many there were."""
    features = []
    for record in records:
        label = {name: record[name] for name in _LABEL_FIELDS if name in record}
        for rank, spot in enumerate(record["hot_spots"], start=1):
            point = {"type": "Point", "coordinates": spot["at"][::-1] if geo else spot["at"]}
            properties = record_files.flatten(label | {"rank": rank, "density": spot["density"]})
            features.append({"type": "Feature", "geometry": point, "properties": properties})
    with paths.open_output(path) as file:
        file.write(json.dumps({"type": "FeatureCollection", "features": features}).encode() + b"\n")
    return len(features)
