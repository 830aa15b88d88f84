"""Saying which columns were taken for coordinates, and warning of the usual mistakes."""

import argparse
import functools
import re
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.cli.display import console
from gk_beam.files import reader, storage
from gk_beam.files.dataset import Dataset
from gk_beam.files.formats.binary.npy import Npy
from gk_beam.sketches.mistakes import ID_NAME
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.tables import names
from gk_beam.tables.table import Kind
from gk_beam.tables.values import degrees

_LATITUDE = re.compile(r"(.*?)lat(?:itude)?(.*)")
_LONGITUDE = re.compile(r"(.*?)(?:longitude|long|lon|lng)(.*)")
_JUDGED_ROWS = 10_000
_COUNTER_ROWS = 20  # fewer may rise by chance
_DWARFING = 10  # a column with this many times the spread of the next makes 99% of a squared distance
_SPREAD = (5, 95)  # percentiles, so that one outlier does not count as spread


def advise(plan: Dataset, args: argparse.Namespace) -> None:
    chosen, binding = plan.coordinates, plan.bindings[0]
    source, first = binding.source, binding.source.columns[binding.coordinates[0]]
    if plan.geo:
        if chosen[1:] and _LONGITUDE.fullmatch(names.fold(chosen[0])) and _LATITUDE.fullmatch(names.fold(chosen[1])):
            console.warn(f"--geo takes latitude first; did you mean --geo {chosen[1]},{chosen[0]}?")
        if chosen[1:] and (unit := degrees.per_degree(chosen[0])) > 1:
            console.note(f"{chosen[0]} is read as degrees times {unit:,.0f}, as its name says")
        if not args.geo and first.axis is None:
            console.note(
                f"using {names.format_names(chosen)}, which {source.name} says is in degrees; sigma is in metres"
            )
        return
    if _is_bare_array(plan):
        return
    if not args.columns:
        what = "points" if first.kind is Kind.GEOMETRY else "vectors"
        wide = f" ({what} of {plan.dimension} numbers)" if plan.dimension > len(chosen) else ""
        headless = "" if source.named else f"{source.name} has no header; "
        console.note(f"{headless}using column{'s' * (len(chosen) > 1)} {names.format_names(chosen)}{wide}")
    if first.kind is Kind.GEOMETRY and not args.columns:
        if first.crs:
            console.note(f"{source.name} has the projected crs {first.crs}, so sigma is in its units")
        else:
            console.warn(f"nothing says whether {first.name} is in degrees; if it is, give --geo {first.name}")
    elif pair := _geo_pair(chosen if args.columns else tuple(source.names)):
        console.warn(f"{pair[0]} and {pair[1]} look like degrees; --geo {','.join(pair)} measures metres on the globe")
    if _is_guessed(plan, args) and storage.is_local(source.path):
        with closing(reader.read_dataset(plan)) as blocks:
            _check_values(plan, args, next((rows.coords for rows in blocks), []))


def deferred(plan: Dataset, args: argparse.Namespace) -> Callable[[Any], None] | None:
    """The check of a remote file's first points. It waits for the job to read them, and so downloads nothing."""
    is_remote = not storage.is_local(plan.bindings[0].source.path)
    return functools.partial(_check_values, plan, args) if is_remote and _is_guessed(plan, args) else None


def _is_bare_array(plan: Dataset) -> bool:
    source = plan.bindings[0].source
    return isinstance(getattr(source, "inner", source), Npy) and not source.named


def _is_guessed(plan: Dataset, args: argparse.Namespace) -> bool:
    return not (args.columns or plan.geo or _is_bare_array(plan)) and 1 < len(plan.coordinates) <= MAX_DIMENSION


def _check_values(plan: Dataset, args: argparse.Namespace, points: Any) -> None:
    chosen, sample = plan.coordinates, np.array(points[:_JUDGED_ROWS], np.float64)
    if not len(sample):
        return
    ids = [name for name, column in zip(chosen, sample.T, strict=True) if _looks_like_id(name, column)]
    if ids:
        verb = "look like ids" if ids[1:] else "looks like an id"
        console.warn(f"{names.format_names(ids)} {verb}; choose the coordinates with --columns")
    spreads = np.diff(np.percentile(sample, _SPREAD, axis=0), axis=0)[0]
    second, widest = np.argsort(spreads)[-2:]
    dwarfs = spreads[widest] > _DWARFING * spreads[second] > 0
    if dwarfs and chosen[widest] not in ids and not getattr(args, "scale", None):
        console.warn(
            f"{chosen[widest]} spreads {spreads[widest] / spreads[second]:,.0f} times as far as any other column, so "
            "it alone decides the distances; leave it out with --columns, or give each column a unit with --scale"
        )


def _geo_pair(chosen: tuple[str, ...]) -> tuple[str, str] | None:
    """Two names that differ just as "start_lat" and "start_lon" do."""
    longitudes = {found.groups(): name for name in chosen if (found := _LONGITUDE.fullmatch(names.fold(name)))}
    for name in chosen:
        if (found := _LATITUDE.fullmatch(names.fold(name))) and found.groups() in longitudes:
            return name, longitudes[found.groups()]
    return None


def _looks_like_id(name: str, values: NDArray[Any]) -> bool:
    if not (values == np.floor(values)).all():
        return False
    return bool(ID_NAME.fullmatch(name)) or (len(values) >= _COUNTER_ROWS and bool((np.diff(values) > 0).all()))
