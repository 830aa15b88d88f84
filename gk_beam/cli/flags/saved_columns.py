"""Chooses the columns of point files by the names that saved sketches remember."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags
from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.files.saved_sketches import describe_dataset
from gk_beam.files.sketch_set import SketchSet
from gk_beam.sketches.column_names import format_names, has_names
from gk_beam.sketches.metadata import are_different


def dataset_like(
    saved: SketchSet | None, args: argparse.Namespace, *, time: str | None = None, ids: tuple[str, ...] = ()
) -> Dataset:
    """Inspects the input files as `dataset_from` does, and lines them up with saved sketches, or raises InputError."""
    if saved is None:
        return input_flags.dataset_from(args, time=time, ids=ids)
    if requested := args.geo or args.columns:
        saved.check_column_order(requested, ", or by number to swap them on purpose")
    args.degrees = saved.geo  # so that the latitude and the longitude are found by their names, if none are given
    if requested or args.text or not saved.metadata.columns:
        dataset = input_flags.dataset_from(args, time=time, ids=ids)
    else:
        dataset = _open_by_saved_names(saved, args, time, ids)
    saved.check_crs(describe_dataset(dataset).crs, args.files[0])
    saved.check_model(describe_dataset(dataset))
    return dataset


def _open_by_saved_names(saved: SketchSet, args: argparse.Namespace, time: str | None, ids: tuple[str, ...]) -> Dataset:
    """Selects the saved names, as if they had been typed in `args`. Files that lack them keep their own default."""
    names, flag = saved.metadata.columns, "geo" if saved.geo else "columns"
    failure = None
    try:
        dataset = input_flags.dataset_from(argparse.Namespace(**vars(args) | {flag: names}), time=time, ids=ids)
    except InputError as error:
        failure = error
    else:
        if has_names(describe_dataset(dataset).columns, names):  # a name such as "2" may have been taken for a number
            if dataset.crs and not (dataset.geo or saved.metadata.crs) and dataset.crs.in_degrees():
                raise InputError(f"{args.files[0]} is in degrees, but {saved.name} was saved without --geo")
            console.note(f"using {format_names(dataset.coordinates)}, as {saved.name} does")
            setattr(args, flag, names)
            return dataset
    dataset = input_flags.dataset_from(args, time=time, ids=ids)
    found, source = describe_dataset(dataset), dataset.bindings[0].source
    if failure and source.named and has_names(source.names, names) and not has_names(found.columns, names):
        raise failure  # the columns are there but unusable, and others must not stand in for them
    saved.check_column_order(found.columns)
    if found.inferred and not (saved.geo or saved.metadata.crs) and are_different(names, found.columns):
        raise InputError(
            f"{saved.name} was saved from the columns {format_names(names)}, but {source.name} has "
            f"{format_names(source.names)}; give --columns to say which stand for them, in that order"
        )
    return dataset
