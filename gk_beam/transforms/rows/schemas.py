"""What a collection's Beam schema says, where it has one."""

import typing
from collections.abc import Iterable
from typing import Any

import numpy as np
from apache_beam import pvalue
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint

from gk_beam.runners import beam_internals

Row: Any = pvalue.Row  # which has no annotations
_NUMBERS = (int, float, np.integer, np.floating)


def fields_of(pcoll: Any) -> dict[str, Any] | None:
    """Each field's type."""
    kind = pcoll.element_type
    row = kind if isinstance(kind, RowTypeConstraint) else RowTypeConstraint.from_user_type(kind)
    return None if row is None else beam_internals.schema_fields(row)


def row_type(fields: Iterable[tuple[str, Any]]) -> Any:
    return RowTypeConstraint.from_fields(list(fields))


def optional(kind: Any) -> Any:
    return typehints.Optional[kind] if isinstance(kind, typehints.TypeConstraint) else typing.Optional[kind]  # noqa: UP045


def required(kind: Any) -> Any:
    """The type without its None."""
    kind = typehints.normalize(kind)
    return typehints.get_concrete_type_from_nullable(kind) if typehints.is_nullable(kind) else kind


def is_number(kind: Any) -> bool:
    kind = required(kind)
    return isinstance(kind, type) and issubclass(kind, _NUMBERS) and kind is not bool


def is_scalar(kind: Any) -> bool:
    return is_number(kind) or required(kind) in (str, bytes, bool)
