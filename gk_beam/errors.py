"""The error for a fault that the user can put right."""

import importlib
from typing import Any


class InputError(ValueError):
    """A file or an option cannot be used. The message is one line that names the cause and, if it can, the fix."""


class MissingColumnError(InputError):
    """A table has no column of some name."""

    name = ""


def require(module: str, extra: str, what: str) -> Any:
    """Imports a library that only some users need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{what} needs {module}: pip install 'gk-beam[{extra}]'") from None
