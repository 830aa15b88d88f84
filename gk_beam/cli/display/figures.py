"""What every --plot needs. Matplotlib is an extra, so it is imported only once it is known to be there."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from gk_beam.cli.display import console
from gk_beam.errors import InputError, require
from gk_beam.files import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gk_beam.files.dataset import Dataset

_DOTS_PER_INCH = 130


def _format_of(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def check(path: str) -> None:
    require("matplotlib", "plot", "--plot")
    from matplotlib.backend_bases import FigureCanvasBase

    if _format_of(path) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot tell the format of {path}; end its name in .png, .svg or .pdf")


def title(plan: Dataset) -> str:
    more = len(plan.bindings) - 1
    return os.path.basename(plan.bindings[0].source.name) + (f" and {more:,} more" if more else "")


def save(figure: Figure, path: str) -> None:
    with storage.atomic_write(path) as file:
        figure.savefig(file, format=_format_of(path), dpi=_DOTS_PER_INCH)
    console.note(f"drew {path}")
