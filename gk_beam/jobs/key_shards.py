"""The steps of `compare` that run on the workers, one shard of the keys at a time.

A shard's sketches, and what the shards share, can be larger than a runner allows an element or a side input to be. So
they are pickled to the job's scratch folder, and the collections hold their paths.
"""

import functools
import itertools
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, AsList

from gk_beam.files import storage
from gk_beam.files.dataset import Split
from gk_beam.files.key_comparisons import KeyComparer, KeyShard
from gk_beam.files.sketch_set import SketchSet
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.many_keys.before_shuffle import shards_of
from gk_beam.transforms.multipass.driver import LOG, READ_AGAIN
from gk_beam.transforms.multipass.rereading import read_again
from gk_beam.transforms.read_points import SplitReader
from gk_beam.transforms.shuffle import GroupLargeValues

_SHARDS = 64  # more would use more workers, but one worker has to add up an array of densities from each


def save(value: Any, folder: str) -> str:
    """Returns the path of a new file, so a bundle that is retried never changes what another has read."""
    with storage.atomic_write(path := f"{folder}/{uuid.uuid4().hex}", durable=False) as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
    return path


def _load(path: str) -> Any:
    limit_worker_threads()  # every step begins here
    with storage.open_file(path) as file:
        return pickle.load(file)


_load_shared = functools.lru_cache(maxsize=1)(_load)  # for what every shard or split reads, and none changes


def _shard_of(key: str | None) -> int:
    return int(shards_of([key])[0]) % _SHARDS


def create_shards(pipeline: beam.Pipeline, keys: Iterable[str | None], take: Callable[[Any], Any], folder: str) -> Any:
    """Saves `take(keys)` for the keys of each shard, and returns a collection of (shard, path)."""
    by_shard = defaultdict(list)
    for key in keys:
        by_shard[_shard_of(key)].append(key)
    return pipeline | "Shards" >> beam.Create([(shard, save(take(each), folder)) for shard, each in by_shard.items()])


def group_into_shards(pairs: Any, label: str, pack: Callable[[Any], Any], folder: str) -> Any:
    """Saves `pack(pairs)` for the (key, value) pairs of each shard, and returns a collection of (shard, path)."""
    keyed = beam.Map(lambda pair: (_shard_of(pair[0]), pair)).with_output_types(tuple[int, Any])
    saved = beam.MapTuple(lambda shard, group: (shard, save(pack(group), folder)))
    return pairs | label >> (keyed | GroupLargeValues(int) | saved)


def compare_sets(shard: tuple[int, str], whole: SketchSet | None, settings: Sequence[Settings]) -> Iterator[Any]:
    """The shard has its part of both operands. One with no keys is `whole` instead, so that a worker opens it once."""
    a, b = (part or whole for part in _load(shard[1]))
    assert a and b
    yield from a.compare(b, settings)


class CompareAmongKeys(beam.PTransform[Any, Any]):
    """Runs the steps of a `KeyComparer`. Shards of `SketchSet`s in; (label, `KeyComparison`) out.

    Given the `splits` that were sketched and a `reader`, it reads again the keys that are past their budget.
    """

    def __init__(
        self, comparer: KeyComparer, folder: str, splits: Any = None, reader: SplitReader | None = None
    ) -> None:
        super().__init__()
        self._comparer, self._folder, self._splits, self._reader = comparer, folder, splits, reader

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_splits": None}  # a PCollection means nothing outside its pipeline

    def expand(self, shards: Any) -> Any:
        folder = self._folder

        def each_shard(step: Any, comparer: Any, *measured: Any) -> Any:
            apply = beam.FlatMap(_apply, step, AsList(comparer), folder, *map(AsDict, measured))
            # A few paths look like little work, so without the shuffle a runner would give them all to one worker.
            return shards | f"Spread-{step.__name__}" >> beam.Reshuffle() | step.__name__ >> apply

        def run_round(step: Any, gather: Any, comparer: Any, *measured: Any) -> Any:
            parts = each_shard(step, comparer, *measured)
            return comparer | gather.__name__ >> beam.FlatMap(_gather, gather, AsList(parts), folder)

        # From round to round this has the path of the latest comparer, or nothing if no key has points.
        comparer = shards.pipeline | "Start" >> beam.Create([save(self._comparer, folder)])
        comparer = run_round(KeyComparer.summarize, KeyComparer.plan, comparer)
        comparer = run_round(KeyComparer.sample, KeyComparer.set_queries, comparer)
        measured = [self._measure(comparer)] if self._reader else []
        comparer = run_round(KeyComparer.sum_densities, KeyComparer.add_up, comparer, *measured)
        return each_shard(KeyComparer.compare, comparer, *measured) | beam.FlatMap(lambda part: _load(part[1]))

    def _measure(self, comparer: Any) -> Any:
        meters = comparer | "Meter" >> beam.FlatMap(_save_meter, self._folder)
        splits = read_again("Again", self._splits, beam.Reshuffle(), meters)
        sums = splits | "Measure" >> beam.FlatMap(measure_split, self._reader, AsList(meters)) | beam.CombinePerKey(sum)
        return group_into_shards(sums, "ShardSums", dict, self._folder)


def _apply(
    shard: tuple[int, str], step: Any, comparer_paths: list[str], folder: str, measured: Mapping[int, str] | None = None
) -> Iterator[tuple[int, str]]:
    number, path = shard
    for comparer in map(_load_shared, comparer_paths):
        sketches, sums = _load(path), _load(measured[number]) if measured and number in measured else {}
        open_key = functools.partial(sketches.operand, settings=comparer.settings)
        yield number, save(step(comparer, KeyShard([*sketches.keys()], open_key, sums)), folder)


def _gather(path: str, gather: Any, parts: list[tuple[int, str]], folder: str) -> Iterator[str]:
    """Takes the parts in a fixed order, so that their sums repeat to the last digit."""
    gather(comparer := _load(path), (_load(part) for _, part in sorted(parts)))
    if comparer.keys:
        yield save(comparer, folder)


def _save_meter(path: str, folder: str) -> Iterator[str]:
    if (comparer := _load_shared(path)).sampled:
        LOG.info(READ_AGAIN)
        yield save((comparer.meter, {*comparer.sampled}), folder)


def measure_split(split: Split, reader: SplitReader, paths: list[str]) -> Iterator[tuple[Any, Any]]:
    """Yields a meter's sums for some keys. The one path is that of the meter and those keys."""
    (meter, keys), sums = _load_shared(*paths), dict[str | None, Any]()
    for (key, _), points in itertools.chain.from_iterable(reader.batches(split)):
        if key in keys:
            sums[key] = sums.get(key, 0.0) + meter.sums(points)
    yield from sums.items()
