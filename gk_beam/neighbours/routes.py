"""The two exact ways to deal rows to shards: whole keys, and tiles with a halo."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask, Words, concatenate
from gk_beam.kernels.hashing import AXIS_STEPS
from gk_beam.neighbours import identities
from gk_beam.neighbours.members import Members

TILE_HALOS = 10.0  # a fifth more points an axis, copied to neighbours


class Trips(NamedTuple):
    """Rows, each with a shard that it goes to and its room there."""

    rows: Ints
    shards: Ints
    rooms: Words

    @staticmethod
    def joined(parts: list["Trips"]) -> "Trips":
        return Trips(*map(concatenate, zip(*parts, strict=True)))


class Routes(NamedTuple):
    sources: Trips
    targets: Trips


def _dealt(words: Words, count: int) -> Ints:
    return (words % np.uint64(count)).astype(np.int64) if count > 1 else np.zeros(len(words), np.int64)


@dataclass(frozen=True)
class Whole:
    """Keys are dealt to `places`. Each place has `parts` shards, which share its targets and all get its sources."""

    places: int = 1
    parts: int = 1

    @property
    def shards(self) -> int:
        return self.places * self.parts

    def route(self, members: Members, asks: Mask) -> Routes:
        keys = members.all_keys()
        first, sources, targets = _dealt(keys, self.places) * self.parts, *map(np.flatnonzero, (members.weights, asks))
        part = _dealt(identities.of_points(members.coords), self.parts)[targets] if self.parts > 1 else 0
        copies = [Trips(sources, first[sources] + each, keys[sources]) for each in range(self.parts)]
        return Routes(Trips.joined(copies), Trips(targets, first[targets] + part, keys[targets]))


@dataclass(frozen=True)
class Tiles:
    """A target goes to the shard of its tile, and a source to that of every tile within `halo`."""

    halo: float
    shards: int
    breadth: float = TILE_HALOS  # a tile's side, in halos; over 2

    def _shards(self, keys: Words, places: Floats) -> Ints:
        tiles = np.floor(places).astype(np.int64).view(np.uint64) @ np.array(AXIS_STEPS[: places.shape[1]])
        return _dealt(identities.mixed(keys, tiles), self.shards)

    def homes(self, members: Members) -> Ints:
        return self._shards(members.all_keys(), members.coords / (self.breadth * self.halo))

    def route(self, members: Members, asks: Mask) -> Routes:
        keys, places, home = members.all_keys(), members.coords / (self.breadth * self.halo), self.homes(members)
        sources, targets = np.flatnonzero(members.weights), np.flatnonzero(asks)
        trips, seen = [Trips(sources, home[sources], keys[sources])], []
        # The margin covers the rounding of `places`, which is coarse for a point 1e13 sigmas from zero.
        reach = 1 / self.breadth + 4 * float(np.spacing(np.abs(places).max()))
        edge = sources[(np.floor(places - reach) != np.floor(places + reach)).any(axis=1)[sources]]
        seen.append(home[edge])
        for corner in itertools.product((-reach, reach), repeat=places.shape[1]):
            near = self._shards(keys[edge], places[edge] + corner)
            new = np.logical_and.reduce([near != earlier for earlier in seen])
            trips.append(Trips(edge[new], near[new], keys[edge[new]]))
            seen.append(near)
        return Routes(Trips.joined(trips), Trips(targets, home[targets], keys[targets]))
