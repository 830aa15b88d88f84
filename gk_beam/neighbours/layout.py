"""Choosing each key's route from a count of the rows, and cutting a batch into the pieces that go to shards."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask, Words, runs
from gk_beam.neighbours.census import Census
from gk_beam.neighbours.lists import Centroids, Lists
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.pilot import TRAINING_ROWS, Pilot
from gk_beam.neighbours.questions import Question
from gk_beam.neighbours.routes import Routes, Tiles, Trips, Whole
from gk_beam.neighbours.shard import Visits
from gk_beam.sketches.grid import row_densities
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings

HELD_BYTES = 256 << 20  # of sources in a worker at a time; a fuller shard is worked through in turns
HORIZON = 10.0  # sigmas; how far tiles look for the nearest row, where likeness is 2e-22
DISTINCT_SLACK = 1.03  # a pilot's count of distinct points errs by under a third of this


class OwnRoute(NamedTuple):
    router: Whole | Lists
    checked: Members | None = None  # a few targets, whose answers are also found exactly


def own_route(census: Census, pilot: Pilot | None, settings: Settings) -> OwnRoute:
    """For a large key. It has a pilot if its sources may not fit `max_bytes`."""
    if pilot is None:
        return OwnRoute(census.whole(census.sources))
    sample, distinct = pilot.training()
    if census.fits(distinct / (1 if distinct == len(sample) else DISTINCT_SLACK), settings):
        return OwnRoute(census.whole(distinct))
    centroids = Centroids(sample.coords, math.ceil(len(sample) / TRAINING_ROWS), settings.sigma)
    checked = pilot.checked()
    return OwnRoute(
        Lists(centroids, pilot.probes, census.shards, pilot.far(), settings.sigma),
        checked and replace(checked, weights=np.zeros(len(checked))),  # they are among the sources already
    )


class Hosts(NamedTuple):
    members: Members
    rooms: Words


class Guests(NamedTuple):
    members: Members
    rows: Ints  # of each member, in its batch
    visits: Visits


@dataclass(frozen=True)
class Layout:
    census: Census
    large: Mapping[int, OwnRoute] = field(default_factory=dict)  # by key

    @property
    def on_grid(self) -> bool:
        return self.census.dimension <= MAX_GRID_DIMENSION

    @property
    def checked(self) -> dict[int, Members]:
        return {key: own.checked for key, own in self.large.items() if own.checked}

    def in_lists(self, members: Members) -> Mask:
        keys = [key for key, own in self.large.items() if isinstance(own.router, Lists)]
        return np.isin(members.all_keys(), np.array(keys, np.uint64))

    def holds_lists(self, shard: int) -> bool:
        first = self.census.shards
        for _, (router, _) in sorted(self.large.items()):
            if first <= shard < (first := first + router.shards):
                return isinstance(router, Lists)
        return False

    def limited(self, question: Question) -> Question:
        """The question as shards can answer it: a match beyond a tile's halo might not be the best."""
        if question.contest is None or not self.census.is_tiled:
            return question
        return replace(question, contest=question.contest._replace(reach2=min(question.contest.reach2, HORIZON**2)))

    def route(self, members: Members, asks: Mask, question: Question) -> tuple[Routes, Floats]:
        """Also gives the part of each density that no shard will."""
        common, far = self._common(self.limited(question)), np.zeros(len(members))
        if not self.large:
            return common.route(members, asks), far
        keys, parts, first = members.all_keys(), [], common.shards

        def keep(routes: Routes, rows: Ints, first_shard: int) -> None:
            parts.append([Trips(rows[trips.rows], trips.shards + first_shard, trips.rooms) for trips in routes])

        others = ~np.isin(keys, np.array(list(self.large), np.uint64))
        keep(common.route(members.take(others), asks[others]), np.flatnonzero(others), 0)
        for key, (router, _) in sorted(self.large.items()):
            if (own := keys == np.uint64(key)).any():
                if isinstance(router, Lists):
                    floor = self.census.lightest if question.density else None
                    routes, far[own] = router.route(members.take(own), asks[own], floor)
                else:
                    routes = router.route(members.take(own), asks[own])
                keep(routes, np.flatnonzero(own), first)
            first += router.shards
        return Routes(*(Trips.joined(list(side)) for side in zip(*parts, strict=True))), far

    def _common(self, question: Question) -> Whole | Tiles:
        census = self.census
        if not census.is_tiled:
            return Whole(parts=census.shards) if self.on_grid else Whole(places=census.shards)
        halo = question.sigma * math.sqrt(question.contest.reach2) if question.contest else 0.0
        if question.density:
            halo = max(halo, row_densities.reach(census.total, census.lightest, question.sigma))
        return Tiles(halo, census.shards)


def pieces(members: Members, routes: Routes) -> Iterator[tuple[int, Hosts | Guests]]:
    members = replace(members, keys=None)  # the rooms tell keys apart
    for shard, which in runs(routes.sources.shards):
        yield shard, Hosts(members.take(routes.sources.rows[which]), routes.sources.rooms[which])
    for shard, which in runs(routes.targets.shards):
        visitors = routes.targets.rows[which]  # a row's visits stand together
        is_first = np.diff(visitors, prepend=-1) != 0
        visits = Visits(np.cumsum(is_first, dtype=np.int32) - 1, routes.targets.rooms[which])
        yield shard, Guests(members.take(visitors[is_first]), visitors[is_first], visits)
