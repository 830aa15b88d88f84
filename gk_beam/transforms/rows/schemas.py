"""Reads and builds the Beam schemas of collections."""

import typing
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from apache_beam import pvalue
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint

from gk_beam.runners import beam_internals

Row: Any = pvalue.Row  # which has no annotations


def fields_of(pcoll: Any) -> dict[str, Any] | None:
    """Returns each field's type by its name, or None if the collection has no schema.

    A `collections.namedtuple` has none, since its fields have no types. Beam raises KeyError on it.
    """
    hint = pcoll.element_type
    try:
        row = hint if isinstance(hint, RowTypeConstraint) else RowTypeConstraint.from_user_type(hint)
    except KeyError:
        return None
    return None if row is None else beam_internals.schema_fields(row)


def row_type(fields: Iterable[tuple[str, Any]]) -> Any:
    """Returns the type hint of rows with these names and types."""
    return RowTypeConstraint.from_fields(list(fields))


def key_hint(names: Sequence[str]) -> Any:
    """Returns the type hint of a key that is read from these columns."""
    text = typehints.Optional[str]
    return typehints.Tuple[(text,) * len(names)] if len(names) > 1 else text


def optional(hint: Any) -> Any:
    """Returns the type with None added, whether it is one of Python's hints or of Beam's."""
    return typehints.Optional[hint] if isinstance(hint, typehints.TypeConstraint) else typing.Optional[hint]  # noqa: UP045


def without_none(hint: Any) -> Any:
    """Returns the type without its None."""
    hint = typehints.normalize(hint)
    return typehints.get_concrete_type_from_nullable(hint) if typehints.is_nullable(hint) else hint


def is_number(hint: Any) -> bool:
    hint = without_none(hint)
    return isinstance(hint, type) and issubclass(hint, int | float | np.integer | np.floating) and hint is not bool


def is_scalar(hint: Any) -> bool:
    return is_number(hint) or without_none(hint) in (str, bytes, bool)
