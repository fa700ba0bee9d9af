"""What a verifier remembers: links that passed steps 3 to 6, each together with all its ancestors.

Those steps depend on nothing but a link's bytes, the trust, the sealing keys and the limits. A memory belongs to
one `Verifier`, in which none of them can change, so forgetting costs time and never alters an answer.
Nothing about time, revocation, the presenter or a request is kept.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from sys import getsizeof

from perpro._core.chain import SignedLink

_PER_LINK = 760  # bytes: the records, numbers and digest of a link, and its place in the table when that is sparsest


class Memory:
    """Holds at most `capacity` bytes, and drops what was used longest ago. Threads may share it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = 0
        self._lock = threading.Lock()
        self._entries: OrderedDict[bytes, tuple[SignedLink, bytes | None, int]] = OrderedDict()
        """By digest: the link, its parent's digest and its size."""

    def recall(self, digest: bytes | None) -> list[SignedLink]:
        """The link and all its ancestors, or nothing."""
        links, entries = [], self._entries
        if digest not in entries:
            return []
        with self._lock:
            while digest is not None:
                if (entry := entries.get(digest)) is None:
                    return []
                entries.move_to_end(digest)  # ancestors last, so that they outlast what descends from them
                link, digest, _ = entry
                links.append(link)
        return links

    def remember(self, links: Sequence[SignedLink]) -> None:
        """`links` is a whole chain, leaf first."""
        entries = self._entries
        with self._lock:
            for link, parent in zip(links, (*links[1:], None), strict=True):
                if link.digest in entries:
                    entries.move_to_end(link.digest)
                else:
                    entries[link.digest] = link, parent and parent.digest, (size := _size_of(link))
                    self.size += size
            while self.size > self.capacity:
                self.size -= entries.popitem(last=False)[1][2]


def _size_of(link: SignedLink) -> int:
    claims = link.claims
    texts = (claims.id, claims.issuer, claims.subject, claims.engine, claims.workflow, *claims.actions)
    size = _PER_LINK + sum(map(str.__sizeof__, texts)) + 24 * len(texts)  # each has a pointer, and is rounded up
    return size + 3 * _deep_size(claims.caveats) if claims.caveats else size  # as written, and again as parsed


def _deep_size(value: object) -> int:
    members = (*value, *value.values()) if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return getsizeof(value) + 16 + sum(map(_deep_size, members))
