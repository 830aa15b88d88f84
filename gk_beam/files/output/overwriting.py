"""Keeps a command from overwriting its own inputs and outputs."""

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Dataset


def validate_output_paths(dataset: Dataset, *paths: str | None) -> None:
    """Refuses, before the work, outputs that cannot be written or would replace an input or each other."""
    taken = {storage.canonical_path(binding.source.path) for binding in dataset.bindings}
    for path in filter(None, paths):
        storage.check_writable(path)
        if storage.canonical_path(path) in taken:
            raise InputError(f"{path} is already an input or an output of this command; choose another name")
        taken.add(storage.canonical_path(path))
