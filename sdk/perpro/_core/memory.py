"""What a verifier remembers: links that passed steps 3 to 6, each together with all its ancestors.

Those steps depend on nothing but a link's bytes, the trust, the rosters, the sealing keys and the limits. A memory
belongs to one `ChainVerifier`, in which only the rosters can change. After such a change a link is given out again only
if the entries that it was checked against are the same. So forgetting costs time and never alters an answer.
Nothing about time, revocation, the presenter or a request is kept.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from sys import getsizeof

from pydantic_core import to_json

from perpro._core.chain import Chain, SignedLink, summarise
from perpro._core.principals import Principals

# Bytes besides the texts: records, numbers, pointers, and a place in the table when that is at its sparsest.
_PER_LINK, _PER_TEXT, _PER_VALUE, _PER_CHAIN = 624, 24, 220, 488
_PER_ASCII, _PER_WIDE = _PER_TEXT + getsizeof(""), _PER_TEXT + getsizeof("\U00010000")


@dataclass(slots=True)
class _Entry:
    link: SignedLink
    parent: bytes | None
    tenant: str
    size: int
    chain: Chain | None = None
    """Made when this link is presented again as a leaf."""
    rosters_version: int = -1
    """The last under which `chain` was found to stand."""


class Memory:
    """Holds at most `capacity` bytes, and drops what was used longest ago. Threads may share it.

    A use of a link counts as a later use of each ancestor. So no link is dropped before those that descend from
    it, and what they share is counted once.
    """

    def __init__(self, capacity: int, principals: Principals) -> None:
        self.capacity = capacity
        self._principals = principals
        self.size = 0
        self._room = capacity
        self._lock = threading.Lock()
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()

    def make_room_for(self, size: int) -> None:
        """Count bytes that are kept of vouchers elsewhere just now. They get a quarter of the capacity at most."""
        self._room = self.capacity - min(size, self.capacity // 4)

    def links(self, digest: bytes) -> list[SignedLink]:
        """The link and all its ancestors, or nothing."""
        if digest not in self._entries:
            return []
        with self._lock:
            return self._lineage(digest)

    def chain(self, digest: bytes) -> Chain | None:
        with self._lock:
            if (entry := self._entries.get(digest)) is None:
                return None
            chain, version = entry.chain, self._principals.rosters.version
            if chain is None or entry.rosters_version != version:
                if not (links := self._lineage(digest)):
                    return None
                entry.rosters_version = version
                if chain is None:
                    chain = entry.chain = Chain(links, entry.tenant)
                    chain.summary = summarise(chain.claims)
                    entry.size += (size := _size_of_chain(chain))
                    self.size += size
            self._use(chain.links)
            return chain

    def remember(self, links: Sequence[SignedLink], tenant: str) -> None:
        """`links` is a whole chain, leaf first."""
        with self._lock:
            parent = None
            for link in reversed(links):
                if (entry := self._entries.get(link.digest)) is None:
                    self._entries[link.digest] = _Entry(link, parent, tenant, size := _size_of_link(link))
                    self.size += size
                elif entry.link.stamp != link.stamp:
                    entry.link = replace(entry.link, stamp=link.stamp)
                parent = link.digest
            self._use(links)

    def _lineage(self, digest: bytes | None) -> list[SignedLink]:
        links = []
        while digest is not None and (entry := self._entries.get(digest)):
            links.append(entry.link)
            digest = entry.parent
        principals = self._principals
        if digest is not None or (principals.rosters.version and not all(map(principals.still_vouch_for, links))):
            return []
        return links

    def _use(self, links: Sequence[SignedLink]) -> None:
        for link in links:
            self._entries.move_to_end(link.digest)
        while self.size > self._room:
            self.size -= self._entries.popitem(last=False)[1].size


def _size_of_link(link: SignedLink) -> int:
    claims = link.claims
    texts = (claims.id, claims.issuer, claims.subject, claims.engine, claims.workflow, *claims.actions)
    joined = "".join(texts)  # its characters are as wide as the widest text's
    size = _PER_LINK + joined.__sizeof__() + (_PER_ASCII if joined.isascii() else _PER_WIDE) * len(texts)
    if claims.depth:
        size += getsizeof(claims.depth)
    if claims.caveats:  # as written, and again as parsed
        text = to_json(claims.caveats).decode()
        values = text.count(",") + text.count(":") + text.count("[") + text.count("{")  # one comes before each
        size += 3 * text.__sizeof__() + _PER_VALUE * values + getsizeof(link.unknown_caveat)
    return size


def _size_of_chain(chain: Chain) -> int:
    parts = (chain.summary, chain.links, chain.claims, chain.revocable_as, *chain.revocable_as)
    return _PER_CHAIN + sum(map(getsizeof, parts)) + _PER_TEXT * len(parts) + 80 * len(chain.caveats)
