"""Replaying point files onto a topic, as Arrow batches."""

import math
import time
from collections import deque
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.files.reader import read_dataset
from gk_beam.streaming.decoding.message_formats import pack
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.tables.rows import Rows
from gk_beam.tables.selection import Selection
from gk_beam.tables.values import degrees

MESSAGE_BYTES = 3 << 20  # below a stream's limit, and below the 4 MiB that gRPC proxies allow by default
IN_FLIGHT = 16  # messages sent and not yet confirmed; bounds memory
MESSAGES_A_SECOND = 10  # the least under --rate, so that a slow replay is still smooth
_SEPARATE_COLUMNS = 16  # more unnamed coordinates than this are sent as one column of vectors


def run(plan: Dataset, names: Selection, topic: str, batch_size: int, rate: float | None) -> tuple[int, int, int]:
    """Returns how many points and messages were sent, and how many rows were unusable."""
    pubsub_client.check_topic(topic)
    step = min(batch_size, math.ceil(rate / MESSAGES_A_SECOND)) if rate else batch_size
    pending: deque[Any] = deque()
    points = messages = skipped = 0
    started = time.monotonic()
    for rows in read_dataset(plan):
        skipped += len(rows.rejects)
        table = _table(rows, plan, names)
        for batch in (table.slice(start, step) for start in range(0, table.num_rows, step)):
            if rate:
                time.sleep(max(started + points / rate - time.monotonic(), 0))
            for data in pack(batch, MESSAGE_BYTES):
                pending.append(pubsub_client.publisher().publish(topic, data))
                messages += 1
                if len(pending) > IN_FLIGHT:
                    pending.popleft().result()
            points += batch.num_rows
    for sent in pending:
        sent.result()
    return points, messages, skipped


def _table(rows: Rows, plan: Dataset, asked: Selection) -> pa.Table:
    """Columns are named as the user named them, numbers included, so that the same flags find them again."""
    binding = plan.bindings[0]
    names, widths = asked.columns or plan.coordinates, [binding.source.columns[i].width for i in binding.coordinates]
    coords = rows.coords
    if plan.geo:
        widths = [2 // len(names)] * len(names)
        if names[1:]:  # a name such as latitudeE7 tells the reader its unit
            coords = coords * [degrees.per_degree(name) for name in names]
    elif not (asked.columns or binding.source.named) and plan.dimension > _SEPARATE_COLUMNS:
        names, widths = ("vector",), [plan.dimension]
    columns = {
        name: pa.FixedSizeListArray.from_arrays(part.ravel(), part.shape[1]) if part.shape[1] > 1 else part.ravel()
        for name, part in zip(names, np.split(coords, np.cumsum(widths)[:-1], axis=1), strict=True)
    }
    if len(columns) < len(names):
        raise InputError("two of the columns have the same name; choose the coordinates by number with --columns")
    for name, values in ((asked.weight, rows.weights), (asked.key, rows.keys)):
        if name is not None:
            columns.setdefault(name, values)
    return pa.table(columns)
