"""Publishes the points of files to a topic, as Arrow batches, for the `publish` command."""

import math
import time
from collections import deque
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.files.reader import read_dataset
from gk_beam.streaming.decoding.message_formats import encode_messages
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.tables.rows import ValidatedRows
from gk_beam.tables.selection import Selection
from gk_beam.tables.values import degrees
from gk_beam.tables.values.keys import split_keys

MESSAGE_BYTES = 3 << 20  # below a stream's limit, and below the 4 MiB that gRPC proxies allow by default
MAX_IN_FLIGHT = 16  # messages sent and not yet confirmed; bounds memory
MIN_MESSAGE_RATE = 10  # under --rate, so that a slow replay is still smooth
_MAX_SEPARATE_COLUMNS = 16  # more unnamed coordinates than this are sent as one column of vectors


def run(
    dataset: Dataset, selection: Selection, topic: str, batch_size: int, rate: float | None
) -> tuple[int, int, int]:
    """Publishes `rate` points a second at most. Returns the numbers of points, messages and rejected rows."""
    pubsub_client.check_topic(topic)
    batch_rows = min(batch_size, math.ceil(rate / MIN_MESSAGE_RATE)) if rate else batch_size
    in_flight: deque[Any] = deque()
    points = messages = rejected = 0
    started = time.monotonic()
    for rows in read_dataset(dataset.without_embedding()):
        rejected += len(rows.rejects)
        table = _to_table(rows, dataset, selection)
        for batch in (table.slice(start, batch_rows) for start in range(0, table.num_rows, batch_rows)):
            if rate:
                time.sleep(max(started + points / rate - time.monotonic(), 0))
            for data in encode_messages(batch, MESSAGE_BYTES):
                in_flight.append(pubsub_client.publisher().publish(topic, data))
                messages += 1
                if len(in_flight) > MAX_IN_FLIGHT:
                    in_flight.popleft().result()
            points += batch.num_rows
    for future in in_flight:
        future.result()
    return points, messages, rejected


def _to_table(rows: ValidatedRows, dataset: Dataset, selection: Selection) -> pa.Table:
    """Returns the rows with the column names that the user gave, even numbers, so that the same flags find them."""
    columns = _coordinate_columns(rows, dataset, selection)
    keys = split_keys(rows.keys, len(selection.keys)) if selection.keys else []
    for name, values in ((selection.weight, rows.weights), *zip(selection.keys, keys, strict=True)):
        if name is not None:
            columns.setdefault(name, values)
    return pa.table(columns)


def _coordinate_columns(rows: ValidatedRows, dataset: Dataset, selection: Selection) -> dict[str, Any]:
    binding = dataset.bindings[0]
    names = selection.columns or dataset.coordinates
    if rows.texts is not None:
        return {names[0]: rows.texts}
    widths = [binding.source.columns[i].width for i in binding.coordinates]
    coords = rows.coords
    if dataset.geo:
        widths = [2 // len(names)] * len(names)
        if len(names) > 1:  # a name such as latitudeE7 tells the reader its unit
            coords = coords * [degrees.units_per_degree(name) for name in names]
    elif not (selection.columns or binding.source.named) and dataset.dimension > _MAX_SEPARATE_COLUMNS:
        names, widths = ("vector",), [dataset.dimension]
    columns = {
        name: pa.FixedSizeListArray.from_arrays(part.ravel(), part.shape[1]) if part.shape[1] > 1 else part.ravel()
        for name, part in zip(names, np.split(coords, np.cumsum(widths)[:-1], axis=1), strict=True)
    }
    if len(columns) < len(names):
        raise InputError("two of the columns have the same name; choose the coordinates by number with --columns")
    return columns
