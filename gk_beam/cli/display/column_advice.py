"""Saying which columns were taken for coordinates, and warning of the usual mistakes."""

import argparse
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.cli.display import console
from gk_beam.files import reader
from gk_beam.files.dataset import Plan
from gk_beam.files.formats.npy import Npy
from gk_beam.tables import names

_LATITUDE = re.compile(r"(.*?)lat(?:itude)?(.*)")
_LONGITUDE = re.compile(r"(.*?)(?:longitude|long|lon|lng)(.*)")
_ID_NAME = re.compile(r"(?i:^|.*[\W_])(?i:id|index|idx|key|row|fid|objectid)|.*[a-z](?:Id|ID|Key)")
_JUDGED_ROWS = 10_000
_COUNTER_ROWS = 20  # fewer may rise by chance
_DWARFING = 10  # a column with this many times the spread of the next makes 99% of a squared distance
_SPREAD = (5, 95)  # percentiles, so that one outlier does not count as spread


def advise(plan: Plan, args: argparse.Namespace) -> None:
    chosen = plan.coordinates
    source = plan.bindings[0].source
    if plan.geo:
        if _LONGITUDE.fullmatch(names.fold(chosen[0])) and _LATITUDE.fullmatch(names.fold(chosen[1])):
            console.warn(f"--geo takes latitude first; did you mean --geo {chosen[1]},{chosen[0]}?")
        return
    if isinstance(source, Npy) and not source.named:
        return
    if not args.columns:
        vector = f" (vectors of {plan.dimension} numbers)" if plan.dimension > len(chosen) else ""
        headless = "" if source.named else f"{source.name} has no header; "
        console.note(f"{headless}using column{'s' * (len(chosen) > 1)} {names.listing(chosen)}{vector}")
    if pair := _geo_pair(chosen):
        console.warn(f"{pair[0]} and {pair[1]} look like degrees; --geo {','.join(pair)} measures metres on the globe")
    if args.columns or len(chosen) == 1:
        return
    first = next(reader.read_plan(plan), None)
    if first is None or not len(first.coords):
        return
    sample = first.coords[:_JUDGED_ROWS].astype(np.float64)
    ids = [name for name, column in zip(chosen, sample.T, strict=True) if _looks_like_id(name, column)]
    if ids:
        verb = "look like ids" if ids[1:] else "looks like an id"
        console.warn(f"{names.listing(ids)} {verb}; choose the coordinates with --columns")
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
    return bool(_ID_NAME.fullmatch(name)) or (len(values) >= _COUNTER_ROWS and bool((np.diff(values) > 0).all()))
