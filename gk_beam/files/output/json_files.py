"""Writes rows that are JSON text already: one to a line, or as the array inside a document such as GeoJSON."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

from gk_beam.files.formats.source import FileSource
from gk_beam.files.formats.text.json_document import JsonDocument, Wrapper, crs_member
from gk_beam.files.output import paths
from gk_beam.files.output.geometry_columns import is_default_crs
from gk_beam.tables.values.crs import Crs


def join_wrappers(sources: Sequence[FileSource]) -> tuple[Wrapper | None, list[str]]:
    """Returns the wrapper for the rows of any JSON documents among the sources, and the members that it leaves out.

    Those would be untrue: the ones on which the documents differ, and lists with an item for each row.
    """
    wrappers = [wrapper for source in sources if isinstance(source, JsonDocument) and (wrapper := source.wrapper())]
    if not wrappers:
        return None, []
    first, lost = wrappers[0], dict[str, None]()
    for wrapper in wrappers:
        for name, value in wrapper.members.items():
            is_by_row = isinstance(value, list) and len(value) == wrapper.rows and name not in ("bbox", "columns")
            if is_by_row or (value != first.members.get(name) and name != "crs"):
                lost[name] = None
    members = {name: value for name, value in first.members.items() if name not in lost}
    joined = Wrapper({}, None) if any(wrapper.is_assembled for wrapper in wrappers) else first._replace(members=members)
    return joined, [name for name in lost if name != "bbox"]


def feature_collection(crs: Crs | None) -> Wrapper:
    """Returns the wrapper for features in this system. The default one is not named, as the standard asks."""
    named = {} if crs is None or is_default_crs(crs) else crs_member(crs)
    return Wrapper({"type": "FeatureCollection", **named, "features": None}, "features")


@contextlib.contextmanager
def open_rows(path: str, wrapper: Wrapper | None) -> Iterator[Callable[[list[bytes]], None]]:
    """Opens a document, or JSON Lines if there is no wrapper, and yields a function that appends some rows."""
    before, after = _split_wrapper(wrapper) if wrapper else ("", "")
    separator, pending = b",\n" if wrapper else b"\n", b""
    with paths.open_output(path) as file:

        def write(rows: list[bytes]) -> None:
            nonlocal pending
            file.write(pending + separator.join(rows))
            pending = separator

        file.write(before.encode())
        yield write
        file.write(pending[-1:] + after.encode())


def _split_wrapper(wrapper: Wrapper) -> tuple[str, str]:
    """Returns the text before a document's first row, and after its last."""
    if wrapper.rows_field is None:
        return "[\n", "]\n"
    members = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in wrapper.members.items()]
    index = list(wrapper.members).index(wrapper.rows_field)
    before = [*members[:index], f"{json.dumps(wrapper.rows_field)}: [\n"]
    return "{" + ", ".join(before), ", ".join(["]", *members[index + 1 :]]) + "}\n"
