"""The vouchers that were seen and are not yet recorded. Issuers take turns, so a flood of one's holds up no other's."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from typing import NamedTuple

from perpro._core.chain import Chain

NEVER = 0
"""As the time of the last use."""

# Bytes. Once the queue is crowded, it keeps the rest of its room for issuers who have next to nothing in it.
MAX_PER_ISSUER, CROWDED, MAX_SIZE = 2 << 20, 8 << 20, 16 << 20
REST, MAX_RESTING = 30, 8 << 20
"""Seconds for which a voucher's further uses wait once one is recorded, and the bytes for such vouchers."""
_FEW = 4
_PER_SIGHTING = 1024


@dataclass(slots=True)
class Sighting:
    digest: bytes
    token: str = field(repr=False)
    issuers: list[str]
    """The leaf's first."""
    first_seen_at: float
    last_used_at: float

    @property
    def size(self) -> int:
        return len(self.token) + _PER_SIGHTING


class _Resting(NamedTuple):
    sighting: Sighting
    recorded_use: float
    until: float


@dataclass(slots=True)
class _Lane:
    sightings: dict[bytes, Sighting] = field(default_factory=dict)
    size: int = 0


_NO_LANE = _Lane()


class SightingQueue:
    def __init__(self) -> None:
        self.size = 0
        self.dropped = 0
        self._lanes: dict[str, _Lane] = {}
        self._resting: dict[bytes, _Resting] = {}
        self._resting_size = 0

    @property
    def held(self) -> int:
        """Bytes, with those that rest."""
        return self.size + self._resting_size

    def put(self, seen: Chain, token: str, now: float, *, used: bool) -> None:
        """What finds no room is dropped. It gets another chance whenever it is used."""
        digest, lane = seen.links[0].digest, self._lanes.get(seen.leaf.issuer, _NO_LANE)
        if waiting := resting.sighting if (resting := self._resting.get(digest)) else lane.sightings.get(digest):
            if used:
                waiting.last_used_at = now
            return
        size, room = len(token) + _PER_SIGHTING, MAX_SIZE if len(lane.sightings) < _FEW else CROWDED
        if lane.size + size > MAX_PER_ISSUER or self.size + size > room:
            self.dropped += 1
            return
        issuers = [claims.issuer for claims in seen.claims]
        self._add(Sighting(digest, token, issuers, now, now if used else NEVER))

    def wake(self, viewer: str | None = None, *, at_once: bool = False) -> None:
        """End the rest of those whose time is up, and of those in the viewer's list."""
        now = time.monotonic()
        for sighting, recorded_use, until in list(self._resting.values()):
            if at_once or until <= now or viewer in sighting.issuers:
                del self._resting[sighting.digest]
                self._resting_size -= sighting.size
                if int(sighting.last_used_at) > recorded_use:
                    self._add(sighting)

    def next(self, count: int, viewer: str | None) -> list[Sighting]:
        """The oldest of each issuer's in turn, of chains in which `viewer` signed a link. They stay until `done`."""

        def of(lane: _Lane) -> Iterator[Sighting]:
            return (one for one in lane.sightings.values() if viewer is None or viewer in one.issuers)

        turns = chain.from_iterable(zip_longest(*map(of, self._lanes.values())))
        return list(islice(filter(None, turns), count))

    def done(self, sighting: Sighting, last_used_at: float) -> None:
        """It is recorded with this use. A voucher that is in use all the time must not be written all the time."""
        lane = self._lanes.pop(issuer := sighting.issuers[0])
        del lane.sightings[sighting.digest]
        lane.size -= sighting.size
        self.size -= sighting.size
        if lane.sightings:
            self._lanes[issuer] = lane
        if last_used_at != NEVER and self._resting_size + sighting.size <= MAX_RESTING:
            self._resting[sighting.digest] = _Resting(sighting, last_used_at, time.monotonic() + REST)
            self._resting_size += sighting.size
        elif int(sighting.last_used_at) > last_used_at:
            self._add(sighting)

    def _add(self, sighting: Sighting) -> None:
        lane = self._lanes.setdefault(sighting.issuers[0], _Lane())
        lane.sightings[sighting.digest] = sighting
        lane.size += sighting.size
        self.size += sighting.size
