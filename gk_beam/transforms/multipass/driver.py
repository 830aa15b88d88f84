"""One more pass over the points of the keys that need it, each with a plan of its own."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from gk_beam.kernels.arrays import Coords, Floats, concatenate
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches import points
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.settings import Settings

HELD_KEYS = 4  # pilots or candidates that a worker keeps decoded at once; each is within max_bytes
Tokened = tuple[str, Any]  # side inputs are looked up by a token, whose encoding does not depend on the user's keys


class PassFn(beam.DoFn):
    """Gathers each open key's points into batches large enough for matrix products, and gives those to `work`."""

    def __init__(self, work: Callable[[Any, Coords, Floats], Iterable[Any]]) -> None:
        self._work = work

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._waiting: dict[str, list[tuple[Coords, Floats]]] = {}
        self._values = 0
        self._lookup: Any = None

    def process(self, pair: tuple[Any, Any], tokens: dict[Any, tuple[str, Settings]], side: Any) -> Iterator[Tokened]:
        if pair[0] not in tokens:
            return
        if self._lookup is None:
            self._lookup = functools.lru_cache(HELD_KEYS)(lambda token: list(side[token]))
        token, settings = tokens[pair[0]]
        coords, weights = points.embedded(points.as_points(pair[1]), settings)
        step = candidates.BATCH_VALUES // max(coords.shape[1], 1)
        for at in range(0, len(coords), step):
            piece = coords[at : at + step].copy(), weights[at : at + step].copy()
            self._waiting.setdefault(token, []).append(piece)
            self._values += piece[0].size
            if self._values >= candidates.BATCH_VALUES // 2:
                yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value, self._flush())

    def _flush(self) -> Iterator[Tokened]:
        waiting, self._waiting, self._values = self._waiting, {}, 0
        for token, pieces in waiting.items():
            coords, weights = zip(*pieces, strict=True)
            for plan in self._lookup(token):  # a key that went by tile has none in the third pass
                for output in self._work(plan, concatenate(coords), concatenate(weights)):
                    yield token, output


def add_up(parts: Iterable[Floats]) -> Any:
    return sum(parts)
