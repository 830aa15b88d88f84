"""Keeps the vectors of a split's texts in a job's scratch folder, so that only the first reading embeds them."""

import io

import numpy as np
import pyarrow as pa

from gk_beam.files import storage
from gk_beam.kernels.arrays import Coords, concatenate
from gk_beam.tables.text_models import TextModel


class CachedModel:
    """Stands in for a named model during one reading of a split, which must give it every row in order.

    Each file has some consecutive rows, and is named by the first. A later reading may cut the rows differently.
    """

    def __init__(self, model: TextModel, prefix: str) -> None:
        self.dimension = model.dimension
        self._model, self._prefix = model, prefix
        self._rows_loaded = 0
        self._unused = np.empty((0, self.dimension), np.float32)

    def embed(self, texts: pa.Array) -> Coords:
        parts, count = [self._unused] if len(self._unused) else [], len(self._unused)
        while count < len(texts):
            parts.append(self._next_file(texts[count:]))
            count += len(parts[-1])
            self._rows_loaded += len(parts[-1])
        vectors, self._unused = np.split(concatenate(parts or [self._unused]), [len(texts)])
        return vectors

    def _next_file(self, texts: pa.Array) -> Coords:
        """Returns the vectors in the next file. If there is none yet, it is made from these texts."""
        path = f"{self._prefix}-{self._rows_loaded}"
        if storage.exists(path):
            with storage.open_file(path) as file:
                return np.asarray(np.load(io.BytesIO(file.read())))
        np.save(buffer := io.BytesIO(), vectors := self._model.embed(texts))
        with storage.atomic_write(path, durable=False) as file:
            file.write(buffer.getvalue())
        return vectors
