"""Finds and reads saved sketches in any form, and makes and checks the metadata that they are saved with."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import listing
from gk_beam.files.dataset import Dataset
from gk_beam.files.output import sketch_files, sketch_tables
from gk_beam.sketches.column_names import format_names
from gk_beam.sketches.metadata import Metadata, are_different, combine_metadata
from gk_beam.sketches.stored import frame
from gk_beam.tables.labels import Label
from gk_beam.tables.values.crs import Crs

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class SketchFile:
    """A file of sketches, or a table of them in memory."""

    name: str
    table: pa.Table | None = field(default=None, compare=False)

    @classmethod
    def matching(cls, patterns: Iterable[str | os.PathLike[str]]) -> list["SketchFile"]:
        """Takes paths, globs and folders."""
        return [cls(file.path) for file in listing.match(os.fspath(each) for each in patterns)]

    def rows(self) -> Iterator[tuple[Label, Any]]:
        """Yields each label with its sketch's bytes, which are not yet checked, or with None for a null."""
        if self.table is None:
            yield from sketch_files.read_entries(self.name)
            return
        first_row = 0
        for batch in self.table.to_batches():
            yield from sketch_tables.read_batch(batch, self.name, first_row, {})
            first_row += len(batch)

    def name_row(self, row: int) -> str:
        """Names a sketch in a message. Only a table has rows that a user can look up."""
        is_table = self.table is not None or sketch_files.is_table(self.name)
        return sketch_tables.name_row(self.name, row) if is_table else self.name

    def error(self, row: int, cause: object) -> InputError:
        return InputError(f"{self.name_row(row)}: {cause}")


def read_sketches(path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> pa.Table:
    """Returns saved sketches as a `pyarrow.Table`, in the form in which `--save x.parquet` writes them.

    It has the key's columns as text, any `window_start` and `window_end`, `sigma`, and `sketch`, whose bytes are for
    `DensitySketch.from_bytes`. Nothing is merged, and rows whose sketch is null are left out.

    Args:
        path: A file that `--save` or `SaveSketches` wrote, or any Parquet table of sketches; a glob or a folder; or a
            list of those.

    Raises:
        ValueError: If a sketch is damaged, or the files differ in their columns.
    """

    def entries() -> Iterator[tuple[Label, bytes]]:
        forms: dict[tuple[Any, ...], str] = {}
        for file in SketchFile.matching([path] if isinstance(path, str | os.PathLike) else path):
            for row, (label, stored) in enumerate(file.rows()):
                key_names = label.key_names if len(label.key_names) > 1 else label.keyed
                if forms.setdefault((key_names, label.window is None), file.name) and len(forms) > 1:
                    raise InputError(f"{' and '.join(forms.values())} differ in their keys or windows; read them apart")
                if stored is not None:
                    try:
                        frame.read_frame(stored)
                    except ValueError as error:
                        raise file.error(row, error) from None
                    yield label, stored

    if not (tables := list(sketch_tables.to_tables(entries()))):
        raise InputError(f"{path} holds no sketch")
    return pa.concat_tables(tables)


def describe_dataset(dataset: Dataset, *, chosen: bool = False) -> Metadata:
    """Returns what a sketch of these files remembers of them. `chosen` says that the user named the columns."""
    source = dataset.bindings[0].source
    columns = dataset.coordinates if source.named else ()
    inferred = len(columns) > 1 and not (chosen or source.default_columns)
    if dataset.model:
        return dataset.model.metadata._replace(columns=columns)
    return Metadata(columns, inferred, dataset.crs.identifier() if dataset.crs and not dataset.geo else "")


class MetadataChecker:
    """Checks sketches' metadata against each other. Unlike a sketch, it knows when two texts mean one system."""

    def __init__(self, verb: str) -> None:
        self._verb = verb
        self._sources: dict[Metadata, str] = {}
        self._crs = ""
        self._different_names = ""

    def add(self, metadata: Metadata, source: str, *, geo: bool) -> Metadata:
        """Returns the metadata with its system spelled as the first one was, or raises ValueError if it conflicts."""
        self._crs = self._crs or metadata.crs
        if metadata.crs not in ("", self._crs):
            if not Crs(self._crs).same_as(Crs(metadata.crs)):
                other = next(name for each, name in self._sources.items() if each.crs)
                raise ValueError(describe_crs_conflict(metadata.crs, other, self._crs))
            metadata = metadata._replace(crs=self._crs)
        if metadata not in self._sources:
            for earlier, other in self._sources.items():
                try:
                    combine_metadata(metadata, earlier, self._verb)
                except ValueError as error:
                    raise ValueError(f"{error} (the other is {other})") from None
                if not geo and are_different(earlier.columns, metadata.columns):
                    first, second = format_names(earlier.columns), format_names(metadata.columns)
                    self._different_names = f"{other} has the columns {first}, and {source} has {second}"
            self._sources[metadata] = source
        return metadata

    def warn_of_different_names(self) -> None:
        if self._different_names:
            _LOG.warning("warning: %s; they are paired in that order", self._different_names)


def describe_crs_conflict(crs: str, other: str, other_crs: str) -> str:
    """Returns the error for something whose system is not that of `other`."""
    return f"its crs is {Crs(crs)}, but {other} has another, {Crs(other_crs)}; project the points to one system"


def format_sigmas(sigmas: Iterable[float]) -> str:
    """Lists them with enough digits to tell them apart."""
    return ",".join(f"{sigma:.17g}" if float(f"{sigma:g}") != sigma else f"{sigma:g}" for sigma in sorted(sigmas))
