"""The vouchers that were seen and are not yet recorded. Issuers take turns, so a flood of one's holds up no other's."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

from perpro._core.chain import Chain

NEVER = 0
"""As the time of the last use."""

# Bytes. Once the queue is crowded, it keeps the rest of its room for issuers who have next to nothing in it.
MAX_PER_ISSUER, CROWDED, MAX_SIZE = 2 << 20, 8 << 20, 16 << 20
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


@dataclass(slots=True)
class _Lane:
    sightings: dict[bytes, Sighting] = field(default_factory=dict)
    size: int = 0


class SightingQueue:
    def __init__(self) -> None:
        self.size = 0
        self.dropped = 0
        self._lanes: dict[str, _Lane] = {}

    def put(self, seen: Chain, token: str, now: float, *, used: bool) -> None:
        """What finds no room is dropped. It gets another chance whenever it is used."""
        issuer, digest = seen.leaf.issuer, seen.links[0].digest
        lane = self._lanes.get(issuer) or _Lane()
        if (waiting := lane.sightings.get(digest)) is not None:
            if used:
                waiting.last_used_at = now
            return
        size, room = len(token) + _PER_SIGHTING, MAX_SIZE if len(lane.sightings) < _FEW else CROWDED
        if lane.size + size > MAX_PER_ISSUER or self.size + size > room:
            self.dropped += 1
            return
        issuers = [claims.issuer for claims in seen.claims]
        lane.sightings[digest] = Sighting(digest, token, issuers, now, now if used else NEVER)
        lane.size += size
        self.size += size
        self._lanes[issuer] = lane

    def next(self, count: int, viewer: str | None) -> list[Sighting]:
        """The oldest of each issuer's in turn, of chains in which `viewer` signed a link. They stay until `done`."""

        def of(lane: _Lane) -> Iterator[Sighting]:
            return (one for one in lane.sightings.values() if viewer is None or viewer in one.issuers)

        turns = chain.from_iterable(zip_longest(*map(of, self._lanes.values())))
        return list(islice(filter(None, turns), count))

    def done(self, sighting: Sighting, last_used_at: float) -> None:
        """It is recorded with this use. If there has been a later one, it goes to the back."""
        lane = self._lanes.pop(issuer := sighting.issuers[0])
        del lane.sightings[sighting.digest]
        if int(sighting.last_used_at) > last_used_at:
            lane.sightings[sighting.digest] = sighting
        else:
            lane.size -= (size := len(sighting.token) + _PER_SIGHTING)
            self.size -= size
        if lane.sightings:
            self._lanes[issuer] = lane
