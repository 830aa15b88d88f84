"""Tells the user which columns were taken as coordinates, and warns of the usual mistakes in that choice."""

import argparse
import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.cli.display import console
from gk_beam.display.table import pluralize
from gk_beam.errors import InputError
from gk_beam.files import reader, storage
from gk_beam.files.dataset import Dataset
from gk_beam.files.formats.binary.npy import Npy
from gk_beam.sketches.degree_names import find_lat_lon, find_pairs
from gk_beam.sketches.input_advice import ID_NAME
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.tables import names
from gk_beam.tables.table import ColumnKind
from gk_beam.tables.values import degrees
from gk_beam.tables.values.crs import Crs

_SAMPLE_ROWS = 10_000
_MIN_RISING_ROWS = 20  # to take rising whole numbers for an id; fewer may rise by chance
_DOMINANT_RATIO = 10  # a column with this many times the spread of the next makes 99% of a squared distance
_FEET_TOLERANCE = 1e-5  # the US survey foot and the international foot differ by less
_SPREAD_PERCENTILES = (5, 95)  # not the range, so that one outlier does not count as spread


def advise(dataset: Dataset, args: argparse.Namespace) -> None:
    """Prints the notes and warnings about a dataset's coordinates. It reads a first block only from a local file."""
    columns, source = dataset.coordinates, dataset.bindings[0].source
    first_column = source.columns[dataset.bindings[0].coordinates[0]]
    listed = names.format_names(columns)
    if dataset.geo:
        if len(columns) == 2:
            if find_lat_lon(columns, xy=False) == (1, 0):
                console.warn(f"--geo takes latitude first; did you mean --geo {columns[1]},{columns[0]}?")
            if (units_per_degree := degrees.units_per_degree(columns[0])) > 1:
                console.note(f"{columns[0]} is read as degrees times {units_per_degree:,.0f}, as its name says")
        if not args.geo and first_column.axis is None:
            console.note(f"using {listed}, which {source.name} says is in degrees; sigma is in metres")
        return
    if dataset.model or _is_unnamed_array(dataset):
        return
    is_geometry = first_column.kind is ColumnKind.GEOMETRY
    if not args.columns:
        contents = "points" if is_geometry else "vectors"
        width = f" ({contents} of {dataset.dimension} numbers)" if dataset.dimension > len(columns) else ""
        no_header = "" if source.named else f"{source.name} has no header; "
        console.note(f"{no_header}using {pluralize('column', len(columns))} {listed}{width}")
    if first_column.crs and dataset.dimension == 3 and not getattr(args, "scale", None):
        _check_height_unit(first_column.crs)
    if first_column.crs and not args.columns:
        console.note(f"{source.name} has the projected crs {first_column.crs}, so sigma is in its units")
    elif is_geometry and not args.columns:
        console.warn(f"nothing says whether {columns[0]} is in degrees; if it is, give --geo {columns[0]}")
    elif pairs := find_pairs(candidates := columns if args.columns else source.names):
        lat, lon = (candidates[i] for i in pairs[0])
        console.warn(f"{lat} and {lon} look like degrees; --geo {lat},{lon} measures metres on the globe")
    if _has_guessed_columns(dataset, args) and storage.is_local(source.path):
        with contextlib.closing(reader.read_dataset(dataset)) as blocks:
            _check_values(dataset, args, next((rows.coords for rows in blocks), []))


def deferred_check(dataset: Dataset, args: argparse.Namespace) -> Callable[[Any], None] | None:
    """Returns the check of values that `advise` skips for a remote file, or None if none is due.

    The job calls it with the first points that it reads, so the check downloads nothing.
    """
    is_due = not storage.is_local(dataset.bindings[0].source.path) and _has_guessed_columns(dataset, args)
    return functools.partial(_check_values, dataset, args) if is_due else None


def _check_height_unit(crs: Crs) -> None:
    """Warns if a compound system has heights in another unit than x and y, as with feet above a grid in metres."""
    with contextlib.suppress(InputError):  # the system is unknown
        horizontal, vertical = crs.unit_lengths() or (1, 1)
        if not math.isclose(horizontal, vertical, rel_tol=_FEET_TOLERANCE):
            remedy = f"--scale 1,1,{horizontal / vertical:.6g} converts them"
            console.warn(f"{crs} has heights in another unit than x and y, which distorts distances; {remedy}")


def _is_unnamed_array(dataset: Dataset) -> bool:
    """Returns whether the input is a plain NumPy array, whose columns are all coordinates beyond doubt."""
    source = dataset.bindings[0].source
    return isinstance(getattr(source, "inner", source), Npy) and not source.named


def _has_guessed_columns(dataset: Dataset, args: argparse.Namespace) -> bool:
    """Returns whether several columns became coordinates only because they are numeric."""
    is_stated = args.columns or dataset.geo or _is_unnamed_array(dataset)
    return not is_stated and 1 < len(dataset.coordinates) <= MAX_DIMENSION


def _check_values(dataset: Dataset, args: argparse.Namespace, points: Any) -> None:
    """Warns if, in the first points, a column looks like an id or spreads so far that the others hardly count."""
    columns, sample = dataset.coordinates, np.array(points[:_SAMPLE_ROWS], np.float64)
    if not len(sample):
        return
    if ids := [name for name, values in zip(columns, sample.T, strict=True) if _looks_like_id(name, values)]:
        verdict = "look like ids" if len(ids) > 1 else "looks like an id"
        console.warn(f"{names.format_names(ids)} {verdict}; choose the coordinates with --columns")
    spreads = np.ptp(np.percentile(sample, _SPREAD_PERCENTILES, axis=0), axis=0)
    second, widest = np.argsort(spreads)[-2:]
    dominates = spreads[widest] > _DOMINANT_RATIO * spreads[second] > 0
    if dominates and columns[widest] not in ids and not getattr(args, "scale", None):
        console.warn(
            f"{columns[widest]} spreads {spreads[widest] / spreads[second]:,.0f} times as far as any other column, so "
            "it alone decides the distances; leave it out with --columns, or give each column a unit with --scale"
        )


def _looks_like_id(name: str, values: NDArray[np.float64]) -> bool:
    """Returns whether a column holds whole numbers, and either is named like an id or rises from row to row."""
    always_rises = len(values) >= _MIN_RISING_ROWS and (np.diff(values) > 0).all()
    return bool((values == np.floor(values)).all() and (ID_NAME.fullmatch(name) or always_rises))
