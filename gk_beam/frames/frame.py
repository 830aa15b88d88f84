"""Data in memory with its columns chosen, and its rows validated as a file's would be."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gk_beam.errors import InputError
from gk_beam.frames import adapters
from gk_beam.frames.feedback import Feedback
from gk_beam.row_search.batches import BATCH_BYTES
from gk_beam.sketches.degree_names import find_pairs
from gk_beam.sketches.input_advice import ID_NAME
from gk_beam.sketches.settings import Settings
from gk_beam.tables import alignment, names
from gk_beam.tables.adapters import arrays, arrow
from gk_beam.tables.block_counts import BlockCounts, describe_doubts, describe_reasons
from gk_beam.tables.elements import NAME_THE_DEGREES
from gk_beam.tables.rows import ValidatedRows, validate_rows
from gk_beam.tables.selection import Binding, Selection, bind
from gk_beam.tables.table import Block, Column, ColumnKind, TableSchema
from gk_beam.tables.text_models import BATCH_TEXTS, Model
from gk_beam.tables.values import layouts, lengths, numbers

Names = str | Iterable[str] | None
NameOrValues = str | ArrayLike | None  # the name of a column, or a value for each row


class Frame:
    """One input of a function. Making it reads no rows, and embeds no text.

    Args:
        data: The user's data.
        name: What to call it in messages.
        like: Another frame, whose points these are to be compared with. It gives the selection and the coordinates.
        options: The function's options that choose columns. `weight`, `key` and `prefer` may be values.

    Attributes:
        data: A snapshot of the user's data.
        size: How many rows it has.
        blocks: The validated rows, once `read` has been called.
        rejected: The reason why each unusable row is so, by its position.
    """

    def __init__(self, data: Any, name: str, like: "Frame | None" = None, **options: Any) -> None:
        self.data, self.name = adapters.snapshot(data), name
        self._extra: dict[str, Any] = {}
        self.selection: Selection = self._selection_like(like) if like else self._select(**options)
        self._content, is_column = adapters.adapt(self.data, self.selection)
        self.size = len(self._content)
        for role, values in self._extra.items():
            if len(values) != self.size:
                raise InputError(f"{role[1:-1]} has {len(values):,} values, but {name} has {self.size:,} rows")
        schema = self._describe()
        if is_column or (like and not schema.named):
            self._select_whole(schema, is_column, like, options.get("model"))
        elif options.get("model") is not None and not self.selection.model:
            raise InputError("model needs text, the column to embed")
        self.binding: Binding[TableSchema] = self._bind(schema, like)
        self.blocks: list[ValidatedRows] = []
        self.rejected: dict[int, str] = {}

    def _select(
        self,
        columns: Names,
        geo: bool | Names,
        text: str | None,
        model: Model | None,
        weight: NameOrValues,
        key: NameOrValues,
        prefer: NameOrValues = None,
        id: Names = None,
    ) -> Selection:
        roles: dict[str, Any] = {"weight": weight, "key": key, "prefer": prefer}
        for role, value in roles.items():
            if not isinstance(value, str | None):
                if not hasattr(value, "__len__"):
                    raise InputError(f"{role} must be the name of a column, or a value for each row, not {value!r}")
                roles[role] = f"<{role}>"
                self._extra[roles[role]] = pa.table([adapters.to_column(value)], [role])[0]
        selection = Selection.of(columns, geo, roles["weight"], roles["key"], text, None if text is None else model)
        return replace(selection, prefer=roles["prefer"], ids=names.as_names(id) or ())

    def _selection_like(self, other: "Frame") -> Selection:
        selection = other.selection
        if selection.key in other._extra:
            raise InputError(f"key must be the name of a column, which {self.name} has too")
        return replace(selection, weight=None if selection.weight in other._extra else selection.weight)

    def _describe(self) -> TableSchema:
        """Returns the schema. Values that were given in place of a column's name come after the data's own columns."""
        extra = tuple(Column(name, ColumnKind.OTHER, decimal=None, auto_select=False) for name in self._extra)
        if isinstance(content := self._content, np.ndarray):
            columns = arrays.describe(content.dtype, content.shape[1])
            return TableSchema(name=self.name, columns=columns + extra, named=False)
        arrow.check_names(content.schema, self.name)
        described = arrow.describe(content.schema, lambda *_: content.to_batches(BATCH_TEXTS))
        return TableSchema(name=self.name, **described | {"columns": described["columns"] + extra})

    def _select_whole(self, schema: TableSchema, is_column: bool, like: "Frame | None", model: Model | None) -> None:
        """Takes a lone column, or an array that is compared with other data, whole. Words in a column are embedded."""
        selection, first = self.selection, schema.columns[0]
        if not is_column and like and not like.binding.source.named:
            return
        selection = replace(selection, ids=()) if like else selection
        has_words = is_column and first.kind is ColumnKind.OTHER and numbers.is_text(self._type_of(0, schema))
        if not like and not (selection.columns or selection.degrees) and (has_words or model is not None):
            selection = replace(selection, model=Selection.of(text=first.name, model=model).model)
        whole = (first.name,) if is_column else tuple(schema.names)
        is_geo = like.binding.geo if like else selection.degrees
        self.selection = replace(selection, columns=None if is_geo else whole, geo=whole if is_geo else None)
        if first.crs and not selection.model:  # which says itself whether it is in degrees
            self.selection = replace(selection, columns=None, geo=None)

    def _type_of(self, position: int, schema: TableSchema) -> pa.DataType:
        return self._block(0, 0, schema).column(position).type

    def _bind(self, schema: TableSchema, like: "Frame | None") -> Binding[TableSchema]:
        selection = self.selection
        if like:
            selection = alignment.for_reference(selection, schema)
            if not selection.model:
                alignment.check_compatible(like.binding, bind(schema, selection))
            return bind(schema, alignment.line_up(selection, schema, like.binding, True))
        if selection.degrees and not (schema.named or selection.geo):
            selection = replace(selection, geo=tuple(schema.names[: len(schema.names) - len(self._extra)]))
        binding = bind(schema, selection)
        if selection.degrees and not binding.geo:
            raise InputError(NAME_THE_DEGREES)
        return binding

    @property
    def key_type(self) -> pa.DataType | None:
        return None if self.binding.key is None else self._type_of(self.binding.key, self.binding.source)

    def settings(self, sigma: float | str, *, normalize: bool, **options: Any) -> Settings:
        """Returns the settings for these points. Sigma may be a length such as "200m"."""
        binding = self.binding
        options |= {"geo": binding.geo, "normalize": normalize or binding.model is not None}
        options["sampling_seed"] = options["seed"]  # so that a call repeats; none of its sketches is ever merged
        settings = Settings(self.length(sigma, options["normalize"], options["scale"]), **options)
        if not binding.model:
            settings.check_dimension(binding.dimension)
            if normalize and binding.dimension == 1:
                raise InputError(f"the one number {binding.names[0]!r} is no vector; choose with columns= or text=")
        return settings

    def length(self, value: Any, normalize: bool, scale: Any) -> Any:
        """Returns a number as it is, and a length such as "200m" in the unit in which the points are compared."""
        if not isinstance(value, str):
            return value
        return lengths.to_input_unit(lengths.parse(value), self.binding.geo, self.binding.crs, normalize, scale)

    def _block(self, start: int, stop: int, schema: TableSchema) -> Block:
        """Returns some rows as a block. Only the columns that it is asked for are copied, if they are in pieces."""
        part, own_columns = self._content[start:stop], len(schema.columns) - len(self._extra)

        def own_block(columns: list[str]) -> Block:
            table = part.select(columns)
            batch = pa.record_batch([arrow.as_one_array(column) for column in table.columns], schema=table.schema)
            return arrow.make_block(batch, schema.columns)

        def column(position: int) -> pa.Array:
            if position >= own_columns:
                return layouts.to_plain(arrow.as_one_array(self._extra[schema.names[position]][start:stop]))
            if isinstance(part, np.ndarray):
                return arrays.make_block(part).column(position)
            return own_block([schema.columns[position].path[0]]).column(position)

        if isinstance(part, np.ndarray):
            return replace(arrays.make_block(part), column=column)
        return Block(len(part), column, lambda rows: own_block(part.column_names).rows(rows))

    def read(self, settings: Settings, feedback: Feedback, *, by_row: bool = False, may_be_empty: bool = False) -> None:
        """Validates the rows, and warns of those that are unusable. `by_row` says that each row gets an answer."""
        binding, counts = self.binding, BlockCounts()
        step = BATCH_TEXTS if binding.model else max(BATCH_BYTES // (4 * max(binding.dimension, 4)), 1)
        for start in feedback.track("embedding" if binding.model else "reading", range(0, self.size, step)):
            rows = validate_rows(self._block(start, start + step, binding.source), binding, settings, start)
            if by_row and len(rows.coords) > rows.size - len(rows.rejects):
                raise InputError(f"{self.name} has MultiPoints, but each row gets one answer; give each point a row")
            counts.add(rows)
            self.blocks.append(rows)
            self.rejected.update(zip(rows.rejects.positions.tolist(), rows.rejects.reasons, strict=True))
        firsts = {
            reason: f"row {position} of {self.name}, which has {value}; {advice}"
            for reason, (position, value, advice) in counts.first_rejections.items()
        }
        causes = describe_reasons(counts.reasons, firsts)
        if not counts.points and (self.rejected or not may_be_empty):
            raise InputError(f"no usable row: {causes or f'{self.name} is empty'}")
        if self.rejected:
            feedback.reject(f"{len(self.rejected):,} of {self.size:,} rows: {causes}")
        for doubt in (*self._doubt_columns(), *describe_doubts(counts.warning_counts, counts.examples, counts.ranges)):
            feedback.warn(doubt)

    def _doubt_columns(self) -> Iterator[str]:
        """Yields warnings about coordinates that the user probably did not mean."""
        binding, selection = self.binding, self.selection
        if binding.geo or binding.model or binding.crs or not binding.source.named:
            return
        if pairs := find_pairs(binding.names):
            lat_lon = tuple(binding.names[i] for i in pairs[0])
            yield f"the coordinates look like degrees; geo={lat_lon!r} measures metres on the globe"
        if not selection.columns and (id_like := next(filter(ID_NAME.fullmatch, binding.names), None)):
            yield f"{id_like!r} counts as a coordinate, but looks like an id; columns= or text= chooses the columns"
