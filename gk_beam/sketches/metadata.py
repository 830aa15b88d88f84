"""What a sketch remembers of its points' source, and when that forbids merging or comparing two sketches."""

import functools
from typing import NamedTuple

from gk_beam.sketches.column_names import fold_name, format_names


class Metadata(NamedTuple):
    """A field at its default is unknown, and agrees with anything. The fields' names are part of the stored format.

    Attributes:
        columns: The names of the coordinate columns, in the coordinates' order.
        inferred: Whether neither the user nor the file's format chose those columns.
        crs: The coordinate reference system, as text. Geographic points need none.
        model: The name of the model that embedded the points from text.
        fingerprint: A few numbers, as text, that depend on what the model does and not on its name.
    """

    columns: tuple[str, ...] = ()
    inferred: bool = False
    crs: str = ""
    model: str = ""
    fingerprint: tuple[str, ...] = ()


NO_METADATA = Metadata()
_FINGERPRINT_TOLERANCE = 0.01  # the numbers are near 1 in size, and one model varies far less between machines


def combine_metadata(first: Metadata, second: Metadata, verb: str = "merge") -> Metadata:
    """Returns the metadata of two sketches together, whatever their order, or raises ValueError if they conflict.

    Coordinates are paired by position. So the names that both have must be in the same order, and the other names may
    differ only if someone chose them, as when pickups are compared with drop-offs.
    """
    return first if first == second else _combine_unequal(first, second, verb)


@functools.lru_cache(maxsize=64)  # the sketches of every key ask the same question
def _combine_unequal(first: Metadata, second: Metadata, verb: str) -> Metadata:
    if first.crs and second.crs and first.crs != second.crs:
        raise ValueError(f"cannot {verb} sketches of different coordinate systems: {first.crs} and {second.crs}")
    check_same_model(first, second, verb)
    listed = f"({format_names(first.columns)}) and ({format_names(second.columns)})"
    if are_reordered(first.columns, second.columns):
        advice = "save both with the same --columns or --geo"
        raise ValueError(f"cannot {verb} sketches whose columns are in different orders: {listed}; {advice}")
    if first.inferred and second.inferred and are_different(first.columns, second.columns):
        advice = "to pair them in that order, save either with --columns"
        raise ValueError(f"cannot {verb} sketches of different columns: {listed}; {advice}")
    named = min(first, second, key=lambda each: (-len(each.columns), each.inferred, each.columns))
    embedded = max(first, second, key=lambda each: (each.fingerprint, each.model))
    return named._replace(crs=first.crs or second.crs, model=embedded.model, fingerprint=embedded.fingerprint)


def check_same_model(first: Metadata, second: Metadata, verb: str) -> None:
    """Raises ValueError if the two were embedded by different models. Names decide only without fingerprints."""
    if first.fingerprint and second.fingerprint:
        pairs = zip(first.fingerprint, second.fingerprint, strict=True)
        is_same = all(abs(float(one) - float(other)) <= _FINGERPRINT_TOLERANCE for one, other in pairs)
    else:
        is_same = first.model == second.model or not (first.model and second.model)
    if not is_same:
        other = "another of that name" if first.model == second.model else second.model
        raise ValueError(f"cannot {verb} sketches of different text models: {first.model} and {other}")


def are_reordered(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Returns whether the names that both have are in different orders. Exact matches come before loose ones."""
    exact = set(first) & set(second)
    one, other = ([(name,) if name in exact else fold_name(name) for name in names] for names in (first, second))
    shared = set(one) & set(other)
    return [name for name in one if name in shared] != [name for name in other if name in shared]


def are_different(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Returns whether both name several columns, and not the same ones. A lone column may have any name."""
    return min(len(first), len(second)) > 1 and list(map(fold_name, first)) != list(map(fold_name, second))
