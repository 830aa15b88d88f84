"""Validates, titles and saves the figure of any --plot. Matplotlib is an extra, so it is not imported up front."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.cli.display import console
from gk_beam.errors import InputError, require
from gk_beam.files import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gk_beam.files.dataset import Dataset

_DOTS_PER_INCH = 130


def _image_format(path: str) -> str:
    """Returns a path's extension, as Matplotlib names formats."""
    return os.path.splitext(path)[1].removeprefix(".").lower()


def validate_path(path: str) -> None:
    """Fails, before any work is done, if Matplotlib is missing or cannot write the format that `path` names."""
    require("matplotlib", "plot", "--plot")
    from matplotlib.backend_bases import FigureCanvasBase

    if _image_format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot tell the format of {path}; end its name in .png, .svg or .pdf")


def dataset_title(dataset: Dataset) -> str:
    """Returns the name of a dataset's first file, and the number of others."""
    return files_title([binding.source.name for binding in dataset.bindings])


def files_title(paths: Sequence[str]) -> str:
    return os.path.basename(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def save(figure: Figure, path: str) -> None:
    """Writes a figure, and tells the user where it is."""
    with storage.atomic_write(path) as file:
        figure.savefig(file, format=_image_format(path), dpi=_DOTS_PER_INCH)
    console.note(f"drew {path}")
