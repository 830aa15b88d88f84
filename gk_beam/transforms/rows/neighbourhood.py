"""The neighbourhood step: two shuffles that bring each row the answer to a question about the rows near it.

Only a batch's distinct points go to the shards. The batch itself waits under a key of its own for their answers.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, TaggedOutput

from gk_beam.kernels.arrays import Ints, Mask, concatenate
from gk_beam.neighbours import layout, shard
from gk_beam.neighbours.layout import Guests, Hosts
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.questions import Answers, Question
from gk_beam.neighbours.shard import Shard, Visits
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.rows.batches import Batch
from gk_beam.transforms.rows.survey import Survey
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

GUEST_BYTES, GUEST_ROWS = 96 << 20, 1 << 18  # answered at a time: enough that each list has a tall product
_BACK, _CHECKS = "back", "checks"
_T = TypeVar("_T")


class Answered(NamedTuple):
    """The targets of a batch. It has no coordinates left unless they were asked for."""

    batch: Batch
    answers: Answers
    matches: pa.Array | None  # the label of each one's match
    in_lists: Mask


class Check(NamedTuple):
    """Of some rows that were answered both by lists and exactly."""

    rows: int
    right: int


class _Names(NamedTuple):
    """Sources' labels, by their order."""

    order: Ints
    labels: pa.Array

    @classmethod
    def joined(cls, parts: list["_Names"]) -> "_Names":
        order, firsts = np.unique(np.concatenate([part.order for part in parts]), return_index=True)
        return cls(order, pa.concat_arrays([part.labels for part in parts]).take(firsts))

    def of(self, wanted: Ints) -> pa.Array:
        """Null where there is none."""
        places = np.minimum(np.searchsorted(self.order, wanted), len(self.order) - 1)
        return self.labels.take(pa.array(places, mask=self.order[places] != wanted))

    def only(self, wanted: Ints) -> "_Names":
        places = np.unique(np.minimum(np.searchsorted(self.order, wanted), len(self.order) - 1))
        return _Names(self.order[places], self.labels.take(places))


class _Hosts(NamedTuple):
    piece: Hosts
    names: _Names | None


class _Guests(NamedTuple):
    piece: Guests
    sender: int


class _Waiting(NamedTuple):
    batch: Batch
    sets: Ints  # each target's row among the batch's distinct points
    answers: Answers  # of those, so far
    pieces: int  # how many went to shards


class _Reply(NamedTuple):
    rows: Ints
    answers: Answers
    names: _Names | None
    is_first: bool  # a shard that takes its sources in turns replies once for each


class _Exact(NamedTuple):
    """What one batch's sources tell the checked rows."""

    answers: Answers


class Neighbourhood(beam.PTransform):  # type: ignore[type-arg]
    """Takes a tuple of collections of batches, and gives collections of Answered and of Check.

    Only batches with labels get those of their matches. `keep_coords` is for a second question.
    """

    def __init__(self, question: Question, survey: Any, *, check: bool, keep_coords: bool = False) -> None:
        super().__init__()
        self._question = question
        self._survey = survey
        self._check = check
        self._keep_coords = keep_coords

    def expand(self, inputs: Any) -> Any:
        shuffle, survey, question = SpillingShuffle(self._survey.pipeline), AsSingleton(self._survey), self._question
        steps = [(each, _route, self._check, self._keep_coords) for each in inputs]
        out, back = [], []
        for i, (each, step, *args) in enumerate(steps + [(self._survey, _route_checks)] * self._check):
            routed = each | f"Route{i}" >> beam.FlatMap(step, survey, question, *args).with_outputs(_BACK, main="out")
            out.append(shuffle.packed(routed.out, f"PackOut{i}", shared=i < len(inputs)))
            back.append(shuffle.packed(routed[_BACK], f"PackBack{i}", shared=i < len(inputs)))
        replies = (
            out
            | "Pieces" >> beam.Flatten()
            | "ToShards" >> beam.GroupByKey()
            | "Answer" >> beam.FlatMap(_answer, survey, question).with_output_types(Any)
        )
        found = (
            [*back, shuffle.packed(replies, "PackReplies")]
            | "Replies" >> beam.Flatten()
            | "ToBatches" >> beam.GroupByKey()
            | "Join" >> beam.FlatMap(_join, survey, question).with_outputs(_CHECKS, main="answered")
        )
        shuffle.clear_after(found.answered)
        return found.answered, found[_CHECKS]


def _check_key(key: int) -> int:
    return -1 - (key >> 2)  # batches have the other keys


def _route(batch: Batch, survey: Survey, question: Question, check: bool, keep_coords: bool) -> Any:
    limit_worker_threads()
    yield from _send(batch, survey, question, secrets.randbits(63), keep_coords=keep_coords)
    if check and (checked := survey.layout.checked):
        for key, rows in batch.members.by_key():
            if key in checked and len(rows := rows[batch.members.weights[rows] > 0]):
                sources, lightest = batch.members.take(rows), survey.layout.census.lightest
                exact = shard.answer_exactly(checked[key], sources, question, lightest)
                yield TaggedOutput(_BACK, (_check_key(key), _Exact(exact)))


def _route_checks(_: Survey, survey: Survey, question: Question) -> Any:
    for key, members in survey.layout.checked.items():
        yield from _send(Batch(members, np.ones(len(members), bool), pa.table({})), survey, question, _check_key(key))


def _send(batch: Batch, survey: Survey, question: Question, sender: int, *, keep_coords: bool = False) -> Iterator[Any]:
    distinct, sets = batch.members.merged()
    sets = np.arange(len(batch)) if sets is None else sets
    asks = np.zeros(len(distinct), bool)
    asks[sets[batch.asks]] = True
    routes, far = survey.layout.route(distinct, asks, question)
    names, sent = _names(batch), 0
    for number, piece in layout.pieces(distinct, routes):
        if isinstance(piece, Guests):
            sent += 1
            yield number, _Guests(piece, sender)
        else:
            yield number, _Hosts(piece, names and names.only(piece.members.order))  # type: ignore[arg-type]
    if sent:
        answers = question.unanswered(distinct)
        if question.density:
            answers["density"] = far
        if not keep_coords:
            batch = replace(batch, members=replace(batch.members, coords=np.empty((len(batch), 0))))
        yield TaggedOutput(_BACK, (sender, _Waiting(batch.take(batch.asks), sets[batch.asks], answers, sent)))
        if names and (own := asks & (distinct.weights > 0)).any():  # a target may be its own match
            yield TaggedOutput(_BACK, (sender, names.only(distinct.order[own])))  # type: ignore[index]


def _names(batch: Batch) -> _Names | None:
    sources = batch.members.weights > 0
    if batch.labels is None or batch.members.order is None or not sources.any():
        return None
    return _Names.joined([_Names(batch.members.order[sources], batch.labels.filter(sources))])


def _in_turns(parts: Iterable[_T], most_bytes: int, most_rows: float = np.inf) -> Iterator[list[_T]]:
    held: list[Any] = []
    size = rows = 0
    for part in parts:
        held.append(part)
        size, rows = size + held[-1].piece.members.nbytes, rows + len(held[-1].piece.members)
        if size >= most_bytes or rows >= most_rows:
            yield held
            held, size, rows = [], 0, 0
    if held:
        yield held


def _answer(group: tuple[int, Iterable[Chunk]], survey: Survey, question: Question) -> Any:
    limit_worker_threads()
    parcels, question, is_first = group[1], survey.layout.limited(question), True
    for hosts in _in_turns(read_chunks(parcels, _Hosts), layout.HELD_BYTES):
        names = _Names.joined([each.names for each in hosts]) if hosts[0].names else None
        sources = Members.joined([each.piece.members for each in hosts])
        rooms = concatenate([each.piece.rooms for each in hosts])
        hosts.clear()  # or the sources would be held twice
        work = Shard(sources, rooms, question, survey.layout.census.lightest, survey.layout.holds_lists(group[0]))
        del sources, rooms
        for guests in _in_turns(read_chunks(parcels, _Guests), GUEST_BYTES, GUEST_ROWS):
            yield from _replies(work, guests, names, is_first)
        del work
        is_first = False
    for piece, sender in read_chunks(parcels, _Guests) if is_first else ():  # no source came
        yield sender, _Reply(piece.rows, question.unanswered(piece.members), None, True)


def _replies(work: Shard, guests: list[_Guests], names: _Names | None, is_first: bool) -> Iterator[tuple[int, _Reply]]:
    starts = np.cumsum([0, *(len(piece.rows) for piece, _ in guests)])
    rows = np.concatenate([piece.visits.rows + start for (piece, _), start in zip(guests, starts, strict=False)])
    visits = Visits(rows, concatenate([piece.visits.rooms for piece, _ in guests]))
    found = work.answer(Members.joined([piece.members for piece, _ in guests]), visits)
    for (piece, sender), answers in zip(guests, np.split(found, starts[1:-1]), strict=True):
        yield sender, _Reply(piece.rows, answers, names and names.only(answers["winner"]), is_first)


def _join(group: tuple[int, Iterable[Chunk]], survey: Survey, question: Question) -> Any:
    sender, parcels = group
    (waiting,) = read_chunks(parcels, _Waiting)
    answers, names, heard = waiting.answers.copy(), list(read_chunks(parcels, _Names)), 0
    for reply in read_chunks(parcels, _Reply):
        question.add(answers, reply.rows, reply.answers)
        names += [reply.names] if reply.names else []
        heard += reply.is_first
    if heard != waiting.pieces:
        raise RuntimeError(f"{heard} shards answered a batch that was sent to {waiting.pieces}")
    batch, answers = waiting.batch, answers[waiting.sets]
    if sender < 0:  # the checked rows
        exact = question.unanswered(batch.members)
        for part in read_chunks(parcels, _Exact):
            question.add(exact, np.arange(len(exact)), part.answers)
        yield TaggedOutput(_CHECKS, Check(len(exact), int(question.agree(batch.members, answers, exact).sum())))
        return
    matches = None
    if question.contest:
        matches = _Names.joined(names).of(answers["winner"]) if names else pa.nulls(len(batch), survey.label_type)
    yield Answered(batch, answers, matches, survey.layout.in_lists(batch.members))
