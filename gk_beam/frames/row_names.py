"""Names the rows of frames in printed examples."""

import pyarrow as pa

from gk_beam.display.thinning_summary import RowName
from gk_beam.frames.frame import Frame
from gk_beam.tables.values import numbers


class RowNames:
    """Names a row by its ids, or else its text, or else its position. Those of `against` follow the data's own."""

    def __init__(self, frame: Frame, against: Frame | None = None) -> None:
        self._size = frame.size
        self._columns = [_naming_columns(each) if each else {} for each in (frame, against)]
        self.heading = ", ".join(self._columns[0]) or "row"

    def name(self, position: int) -> RowName:
        in_against = bool(position >= self._size)
        row = int(position) - self._size * in_against
        ids = [numbers.to_python(column[row : row + 1])[0] for column in self._columns[in_against].values()]
        return RowName("", row, ids or None, in_against)


def _naming_columns(frame: Frame) -> dict[str, pa.ChunkedArray]:
    binding = frame.binding
    positions = binding.ids or (binding.coordinates if binding.model else ())
    blocks = [rows.block for rows in frame.blocks]
    return {binding.source.names[i]: pa.chunked_array(block.column(i) for block in blocks) for i in positions if blocks}
