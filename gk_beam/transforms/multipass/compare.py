"""Compares two sets of points to epsilon, for bounded input. The command `compare` is this transform."""

import collections
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.typehints import typehints

from gk_beam.files.sketch_set import SketchSet, SketchSource, open_operand
from gk_beam.refinement.comparisons import compare_or_refine
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.groups.group_sketches import GroupSketches, StoredSketch
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings, for_each_sigma, strictest_of
from gk_beam.tables.adapters import objects
from gk_beam.transforms.combine.many_keys.after_shuffle import SketchGroups
from gk_beam.transforms.combine.many_keys.batching import BatchByGroup
from gk_beam.transforms.combine.many_keys.before_shuffle import shards_of
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.multipass.driver import FurtherPasses
from gk_beam.transforms.multipass.rereading import apply_read, require_bounded
from gk_beam.transforms.nested import NestedTransform
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

OPERANDS = ("a", "b")
_REFINEMENTS = "refinements"  # the tag of that output


class _Compare(NestedTransform):
    """Its groups are pairs of an operand's name and a key, which is None if there are no keys."""

    def __init__(
        self,
        settings: Sequence[Settings],
        saved: Sequence[SketchSource | None],
        read: Any,
        one_pass: bool,
        *,
        keyed: bool,
    ) -> None:
        super().__init__()
        self._settings, self._read, self._one_pass, self._keyed = settings, read, one_pass, keyed
        self._saved = {name: SketchSet.of(each) for name, each in zip(OPERANDS, saved, strict=True) if each is not None}
        for sketches in self._saved.values():
            if sketches.keyed and not keyed:
                raise ValueError(f"{sketches.name} has a sketch for each key, so use Compare.PerKey")
            for each in settings:
                sketches.check(each)
        if len(self._saved) == len(OPERANDS):
            self._saved["a"].check_metadata(self._saved["b"])

    def _keyed_comparisons(self, sources: Any) -> Any:
        require_bounded(sources, "Compare")
        shuffle, strictest = SpillingShuffle(sources.pipeline), strictest_of(self._settings)
        batcher = BatchByGroup(strictest, _keyed_group if self._keyed else _unkeyed_group)
        batches = apply_read(apply_read(sources, self._read), batcher, "Batch")
        sketches = batches | SketchGroups(
            self._settings, _to_key_shard, shuffle, keyed=self._keyed, skip_small=False, grouped=True
        )
        # These keys get a result even if no point has them.
        known = set[Any]().union(*(each.keys() for each in self._saved.values())) if self._keyed else {None}
        known_keys = sources.pipeline | "KnownKeys" >> beam.Create([list(known)]) | beam.FlatMap(_to_key_shards)
        chunks = (sketches, shuffle.to_chunks(known_keys, "PackKeys")) | "SketchesAndKeys" >> beam.Flatten()
        compare = beam.ParDo(_CompareFn(self._settings, self._saved, self._one_pass))
        compared = chunks | "ByKey" >> GroupChunks() | "Compare" >> compare.with_outputs(_REFINEMENTS, main="main")
        results = compared.main | "Results" >> beam.Map(lambda pair: pair)  # as in `MultiPassStats`, for side inputs
        if not self._one_pass:
            refined = compared[_REFINEMENTS] | FurtherPasses(sources, self._read, batcher, shuffle)
            results = (results, refined) | "AllResults" >> beam.Flatten()
        results.element_type = typehints.Tuple[typehints.Optional[str], Comparison]
        shuffle.clear_after(results)
        return results


class Compare:
    """What two sets of points, a and b, share and how they differ, for bounded input in the global window.

    Use `.Globally` or `.PerKey`. The first pass sketches both. Only if the counts then miss epsilon is the input read
    twice more.
    """

    class Globally(_Compare):
        """("a", points) and ("b", points) in, with points as for `DensityStats`; a `Comparison` for each sigma out.

        Args:
            sigma: The kernel's bandwidth, in the points' units; or several, which share the reading.
            a: The set a, in place of its points: a `DensitySketch`, its bytes, or the path of saved sketches.
            b: The set b, likewise.
            read: A transform from the input, such as file names, to those pairs. It is applied anew in each pass, and
                must give the same points each time. Without it the input is the pairs, which the runner has to hold.
            one_pass: Never read the input again, even if the intervals are then wider than epsilon.
            epsilon: The relative error to size the sketch for.
            delta: The chance that an interval misses the truth.
            max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
            seed: Chooses the hashes. Only sketches with the same seed merge.
            geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
            normalize: Whether to scale each point to unit length.
            scale: A unit for each coordinate, to divide it by.
            sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
        """

        def __init__(
            self,
            sigma: float | Iterable[float],
            *,
            a: SketchSource | None = None,
            b: SketchSource | None = None,
            read: beam.PTransform[Any, Any] | None = None,
            one_pass: bool = False,
            epsilon: float = 0.02,
            delta: float = 0.05,
            max_bytes: int = DEFAULT_MAX_BYTES,
            seed: int = 0,
            geo: bool = False,
            normalize: bool = False,
            scale: tuple[float, ...] | None = None,
            sampling_seed: int | None = None,
        ) -> None:
            options = epsilon, delta, max_bytes, seed, (2,), geo, normalize, scale, sampling_seed
            super().__init__(for_each_sigma(sigma, *options), (a, b), read, one_pass, keyed=False)

        def expand(self, sources: PCollection[Any]) -> PCollection[Comparison]:
            return self._keyed_comparisons(sources) | beam.Values()

    class PerKey(_Compare):
        """(("a", key), points) and (("b", key), points) in; (key, `Comparison`) out, for each sigma.

        Keys come out as text, or None. A key that one set lacks has no points there.

        Args:
            sigma: The kernel's bandwidth, in the points' units; or several, which share the reading.
            a: The set a, in place of its points: a dict of sketches by key, the path of saved sketches, or one
                `DensitySketch` or its bytes, which is then compared with every key.
            b: The set b, likewise.
            read: A transform from the input, such as file names, to those pairs. It is applied anew in each pass, and
                must give the same points each time. Without it the input is the pairs, which the runner has to hold.
            one_pass: Never read the input again, even if the intervals are then wider than epsilon.
            epsilon: The relative error to size the sketch for.
            delta: The chance that an interval misses the truth.
            max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
            seed: Chooses the hashes. Only sketches with the same seed merge.
            geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
            normalize: Whether to scale each point to unit length.
            scale: A unit for each coordinate, to divide it by.
            sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
        """

        def __init__(
            self,
            sigma: float | Iterable[float],
            *,
            a: SketchSource | None = None,
            b: SketchSource | None = None,
            read: beam.PTransform[Any, Any] | None = None,
            one_pass: bool = False,
            epsilon: float = 0.02,
            delta: float = 0.05,
            max_bytes: int = DEFAULT_MAX_BYTES,
            seed: int = 0,
            geo: bool = False,
            normalize: bool = False,
            scale: tuple[float, ...] | None = None,
            sampling_seed: int | None = None,
        ) -> None:
            options = epsilon, delta, max_bytes, seed, (2,), geo, normalize, scale, sampling_seed
            super().__init__(for_each_sigma(sigma, *options), (a, b), read, one_pass, keyed=True)

        def expand(self, sources: PCollection[Any]) -> PCollection[tuple[str | None, Comparison]]:
            return self._keyed_comparisons(sources)


def _unkeyed_group(name: Any) -> tuple[str, None]:
    if name not in OPERANDS:
        raise ValueError(f'Compare needs each element marked "a" or "b", not {name!r}')
    return str(name), None  # groups are hashed by their repr, and that of NumPy's text differs


def _keyed_group(pair: Any) -> tuple[str, str | None]:
    if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] in OPERANDS):
        raise ValueError(f'Compare.PerKey needs each element marked ("a", key) or ("b", key), not {pair!r}')
    key = objects.key_to_text(pair[1])
    return str(pair[0]), None if key is None else str(key)


def _to_key_shard(sketches: GroupSketches) -> Iterator[tuple[int, StoredSketch]]:
    """Sends both operands of a key to one place."""
    return ((int(shards_of([stored.group[1]])[0]), stored) for stored in sketches.drain())


def _to_key_shards(keys: list[str | None]) -> Iterator[tuple[int, list[str | None]]]:
    return ((shard, [key]) for shard, key in zip(shards_of(keys).tolist(), keys, strict=True))


class _CompareFn(beam.DoFn):
    """Compares the first pass's sketches. It outputs (key, `Comparison`), or under the tag a `Refinement`."""

    def __init__(self, settings: Sequence[Settings], saved: dict[str, SketchSet], one_pass: bool) -> None:
        self._settings, self._saved, self._one_pass = settings, saved, one_pass

    def setup(self) -> None:
        limit_worker_threads()

    def process(self, element: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        by_key: dict[Any, dict[tuple[str, int], bytes]] = collections.defaultdict(dict)
        for value in read_chunks(element[1], StoredSketch, list):
            if isinstance(value, list):
                by_key.setdefault(value[0], {})
                continue
            name, key = value.group
            if name in self._saved:
                raise ValueError(f"the set {name} was given both as sketches and as points")
            by_key[key][name, value.sigma_index] = value.data
        for key, stored in by_key.items():
            for index, settings in enumerate(self._settings):
                yield self._compare(key, settings, {name: stored.get((name, index)) for name in OPERANDS})

    def _compare(self, key: str | None, settings: Settings, stored: dict[str, bytes | None]) -> Any:
        operands: dict[Hashable, Any] = {(name, key): open_operand(data, settings) for name, data in stored.items()}
        operands |= {(name, key): sketches.operand(key, settings) for name, sketches in self._saved.items()}
        readable = [] if self._one_pass else [(name, key) for name in OPERANDS if name not in self._saved]
        result = compare_or_refine(key, operands, readable, settings)
        return (key, result) if isinstance(result, Comparison) else TaggedOutput(_REFINEMENTS, result)
