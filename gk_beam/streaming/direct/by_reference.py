"""Objects that all the steps of a pipeline share, where the pipeline runs in one process."""

import weakref
from typing import Any

_instances: weakref.WeakValueDictionary[int, "PickledByReference"] = weakref.WeakValueDictionary()


class PickledByReference:
    """Unpickles to the very same object, so that the DirectRunner's pickled copies of a DoFn all share it."""

    def __reduce__(self) -> tuple[Any, ...]:
        _instances[id(self)] = self
        return _find_instance, (id(self),)


def _find_instance(instance_id: int) -> PickledByReference:
    return _instances[instance_id]
