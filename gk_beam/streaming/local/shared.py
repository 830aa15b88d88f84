"""Objects that the steps of a pipeline in one process have in common."""

import uuid
import weakref
from typing import Any

_alive: weakref.WeakValueDictionary[str, "Shared"] = weakref.WeakValueDictionary()


class Shared:
    """The engine runs pickled copies of DoFns. A copy of this is the object itself."""

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        _alive[self._token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._token,)


def _find(token: str) -> Shared:
    return _alive[token]
