"""Decides which columns of data in memory are the points. Beyond what files need, it knows lone columns and values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
from numpy.typing import ArrayLike

from gk_beam.errors import InputError
from gk_beam.frames import adapters
from gk_beam.sketches.column_names import has_names
from gk_beam.sketches.degree_names import find_pairs
from gk_beam.sketches.input_advice import ID_NAME
from gk_beam.tables import alignment, names
from gk_beam.tables.elements import NAME_THE_DEGREES
from gk_beam.tables.selection import Binding, Selection, bind
from gk_beam.tables.table import SAMPLE_ROWS, ColumnKind, TableSchema
from gk_beam.tables.text_models import Model, TextModel
from gk_beam.tables.values import numbers

Names = str | Iterable[str] | None
NameOrValues = str | ArrayLike | None  # the name of a column, or a value for each row
FirstValues = Callable[[int], pa.Array]  # takes a column's position


@dataclass(frozen=True)
class Request:
    """The options that choose columns, as a function was given them."""

    columns: Names
    geo: bool | Names
    text: str | None
    model: Model | None
    weight: NameOrValues
    key: NameOrValues = None
    prefer: NameOrValues = None
    id: Names = None

    def values(self, data: Any) -> dict[str, Any]:
        """Returns the options that have a value for each row, by the names of the columns that are made of those."""
        options = {"weight": self.weight, "key": self.key, "prefer": self.prefer}
        if isinstance(self.key, list | tuple) and _are_names(self.key, data):
            del options["key"]
        return {
            f"{name}=": value
            for name, value in options.items()
            if hasattr(value, "__len__") and not isinstance(value, str)
        }

    def selection(self, data: Any) -> Selection:
        def name(option: str) -> Any:
            given = getattr(self, option)
            if f"{option}=" in self.values(data):
                return f"{option}="
            if isinstance(given, Iterable) and not isinstance(given, str):
                return [adapters.label_to_name(data, label) for label in given]
            return given if option == "geo" else adapters.label_to_name(data, given)

        model = None if self.text is None else self.model
        selection = Selection.of(name("columns"), name("geo"), name("weight"), name("key"), name("text"), model)
        return replace(selection, prefer=name("prefer"), ids=names.as_names(name("id")) or ())


def column_names(data: Any) -> list[str]:
    """Returns the names of a table's columns, with those of a pandas index. Other data has none."""
    columns = data if isinstance(data, Mapping) else getattr(data, "column_names", getattr(data, "columns", ()))
    index_names = getattr(getattr(data, "index", None), "names", ())
    return [*map(str, columns), *(name for name in index_names if isinstance(name, str))]


def _are_names(key: Sequence[Any], data: Any) -> bool:
    """Tells a list of columns from a list with a key for each row. If it could be either, it is the columns."""
    if not all(isinstance(name, str) for name in key):
        return False
    columns = column_names(data)
    return bool(columns) and (len(key) != len(data) or (len(set(key)) == len(key) and has_names(columns, key)))


def bind_first(
    selection: Selection, schema: TableSchema, is_column: bool, model: Model | None, first_values: FirstValues
) -> Binding[TableSchema]:
    """Binds a function's main input. If that has just one column, which holds words, they are embedded."""
    own = [column.name for column in schema.columns if column.auto_select]
    has_no_points = not (selection.columns or selection.degrees)
    if has_no_points and len(own) == 1 and (model is not None or _holds_words(schema, 0, first_values)):
        selection = replace(selection, columns=(schema.names[0],), model=TextModel(model))
    elif is_column and not schema.columns[0].crs and (schema.names[0] == adapters.UNNAMED or not selection.columns):
        selection = _whole(selection, schema.names[:1], geo=selection.degrees)
    elif selection.degrees and not (schema.named or selection.geo):
        selection = _whole(selection, own, geo=True)
    if model is not None and not selection.model:
        raise InputError("model needs text, the column to embed")
    binding = bind(schema, selection)
    if selection.degrees and not binding.geo:
        raise InputError(NAME_THE_DEGREES)
    return binding


def bind_second(
    selection: Selection, schema: TableSchema, is_column: bool, first: Binding[TableSchema]
) -> Binding[TableSchema]:
    """Binds data that is compared with `first`. A lone column is taken whole, and so is an array beside a table."""
    if first.source.named and not schema.named and first.geo:
        raise InputError(f"an array does not say which column is the latitude; give {schema.name} as a frame")
    if schema.named and not first.source.named and (selection.columns or selection.geo):
        raise InputError(f"the columns of an array were chosen by position, so give {schema.name} as an array too")
    if is_column and schema.columns[0].crs:
        selection = replace(selection, columns=None, geo=None, ids=())
    elif is_column or (first.source.named and not schema.named):
        selection = _whole(replace(selection, ids=()), schema.names[:1] if is_column else schema.names, geo=first.geo)
    elif first.model and not selection.columns:
        selection = replace(selection, columns=first.names if len(schema.names) > 1 else tuple(schema.names))
        if selection.columns == (adapters.UNNAMED,) and adapters.UNNAMED not in schema.names:
            raise InputError(f"text= must say which column of {schema.name} has the texts")
    elif first.geo and not schema.named and not selection.geo:
        selection = _whole(selection, schema.names, geo=True)
    selection = replace(alignment.for_reference(selection, schema), model=first.model)
    if not first.model:
        alignment.check_compatible(first, bind(schema, selection))
    return bind(schema, alignment.line_up(selection, schema, first, True))


def _whole(selection: Selection, columns: list[str], *, geo: bool) -> Selection:
    return replace(selection, columns=None if geo else tuple(columns), geo=tuple(columns) if geo else None)


def _text_sample(schema: TableSchema, position: int, first_values: FirstValues) -> list[str]:
    """Returns a column's first values if they are text that does not hold vectors or geometry, and otherwise none."""
    if schema.columns[position].kind is not ColumnKind.OTHER or not numbers.is_text(
        (values := first_values(position)).type
    ):
        return []
    return [text for text in values[:SAMPLE_ROWS].to_pylist() if text]


def _are_numbers(texts: list[str]) -> bool:
    return 2 * sum(bool(numbers.decimal_marks(text.strip())) for text in texts) > len(texts)


def _holds_words(schema: TableSchema, position: int, first_values: FirstValues) -> bool:
    texts = _text_sample(schema, position, first_values)
    return bool(texts) and not _are_numbers(texts)


def doubt_columns(binding: Binding[TableSchema], selection: Selection, first_values: FirstValues) -> Iterator[str]:
    """Yields warnings about coordinates that the user may not have meant."""
    schema = binding.source
    if binding.geo or binding.model or binding.crs or not schema.named:
        return
    if pairs := find_pairs(binding.names):
        lat_lon = tuple(binding.names[i] for i in pairs[0])
        yield f"the coordinates look like degrees; geo={lat_lon!r} measures metres on the globe"
    if selection.columns or schema.columns[binding.coordinates[0]].kind is not ColumnKind.NUMBER:
        return
    using = f"using {names.format_names(binding.names)} as the coordinates"
    are_whole = {pa.types.is_integer(first_values(i).type) for i in binding.coordinates}
    taken = {*binding.coordinates, binding.weight, *binding.keys, binding.prefer, *binding.ids}
    for position in sorted(set(range(len(schema.columns))) - taken):
        if _are_numbers(_text_sample(schema, position, first_values)):
            yield f"{using}, but not {schema.names[position]}, whose numbers are text; columns= chooses"
    if id_like := next(filter(ID_NAME.fullmatch, binding.names), None):
        yield f"{using}, but {id_like} looks like an id; columns= chooses"
    elif len(are_whole) > 1:
        yield f"{using}, but those of whole numbers may be labels; columns= chooses"
