"""Makes results print as the commands' tables do, in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

_Result = TypeVar("_Result", bound="Printable")


class PrintedResult:
    """A result whose `str` is what a terminal and a notebook show of it. A dataclass keeps its own `repr`."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython and Jupyter show a value with this."""
        printer.text(str(self))


class Printable(PrintedResult):
    """A report or a comparison, which prints as a table once `printing_as_table` has told it its settings.

    A transform's results are not told, so that they keep to one line, as sinks of text need.
    """

    _options: dict[str, Any] | None = None  # of its settings; a pickle of those would name a private module
    _orders: Sequence[float] = ()

    def _record(self) -> dict[str, Any]:
        """Returns what the command's `--json` prints."""
        raise NotImplementedError

    def _render(self, settings: Settings) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        return repr(self) if self._options is None else self._render(cast("Settings", SimpleNamespace(**self._options)))


def printing_as_table(result: _Result, settings: Settings, orders: Sequence[float] = ()) -> _Result:
    """Gives a result, which may be frozen, its settings and the orders of diversity to show. Returns that result."""
    vars(result).update(_options=settings.options(), _orders=orders)
    return result
