"""Which counter a caveat draws on. It belongs to one caveat of one link, and to every renewal of that link.

A counter has a name in each issuer's own namespace. For the link's issuer that is a hash of the link's lineage and the
caveat. For the next issuer up, it is a hash of that name, of who used it and of the voucher under which she did. The
name at the root is the counter's key.

A renewal that skips links writes the name that its signer has for the counter into the caveat, as `counter`. So it
arrives at the same key. Anyone may write a `counter`, but can reach with it only her own counters and those below her.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from typing import Any, TypeVar

from perpro._core.caveats import Caveat, FourEyes, OwnInstances, caveat_from_json, caveat_to_json, totals_in
from perpro._core.chain import Chain
from perpro._core.claims import Claims, lineage_of
from perpro._core.receipts import canonical_digest
from perpro._core.request import Request
from perpro._core.totals import Budget, Total, amount_of

_Named = Total | OwnInstances
_C = TypeVar("_C", bound=Caveat)


@dataclass(frozen=True, slots=True)
class Counter:
    key: str
    total: Total
    link: Claims
    approval: FourEyes | None
    """The caveat in whose `unless` the total stands. Going beyond it then needs approval, and is not refused."""


@dataclass(frozen=True, slots=True)
class Demand:
    """What one request asks of one counter."""

    counter: Counter
    amount: Decimal
    is_raise: bool
    """Only the part above what the instance has drawn already is drawn."""
    is_limited: bool
    """Otherwise it is only counted."""


def counters_of(chain: Chain) -> Iterator[Counter]:
    """The leaf's first."""
    for position, link in enumerate(chain.links):
        for caveat in link.caveats:
            for total, approval in totals_in(caveat):
                yield Counter(_key(total, chain.claims[position:]), total, link.claims, approval)


def demands_of(chain: Chain, request: Request) -> list[Demand]:
    return [
        Demand(
            counter,
            amount,
            request.action not in counter.total.actions,
            limits(counter.total, counter.approval, request),
        )
        for counter in (counters_of(chain) if chain.has_totals else ())
        if (amount := amount_of(counter.total, request)) is not None
    ]


def origins_of(chain: Chain) -> list[str]:
    """The marks of an instance that is started under the chain. The chain reaches only instances that have them all."""
    return sorted(
        {
            _key(caveat, chain.claims[position:])
            for position, link in enumerate(chain.links if chain.caveats else ())
            for caveat in link.caveats
            if isinstance(caveat, OwnInstances)
        }
    )


def limits(total: Total, approval: FourEyes | None, request: Request) -> bool:
    """As with a condition in `unless`, any request that sets the variable can come to need approval."""
    return approval is None or isinstance(total, Budget) or request.action in approval.actions


def carried(written: Mapping[str, Any], links: Sequence[Claims], lineage: str) -> Mapping[str, Any]:
    """A caveat of the first of `links`, as the issuer of the last must write it in a link of that lineage."""

    def moved(part: Any) -> Any:
        if isinstance(part, FourEyes):
            return replace(part, unless=list(map(moved, part.unless)))
        if not isinstance(part, _Named) or (name := _name(part, links)) == _own_name(part, lineage):
            return part
        return replace(part, counter=name)

    caveat = caveat_from_json(written)
    return written if (new := moved(caveat)) == caveat else caveat_to_json(new)


def without_counters(caveat: _C) -> _C:
    """As it was first written."""
    if isinstance(caveat, FourEyes):
        return replace(caveat, unless=[without_counters(test) for test in caveat.unless])
    return replace(caveat, counter=None) if isinstance(caveat, _Named) else caveat


def _key(caveat: _Named, links: Sequence[Claims]) -> str:
    root = links[-1]
    return _hashed(root.engine, root.workflow, root.issuer, _name(caveat, links))


def _name(caveat: _Named, links: Sequence[Claims]) -> str:
    """The parent's lineage is a salt. Without it, a holder could try out names against her renewal's `counter`."""
    name = _own_name(caveat, lineage_of(links[0].id))
    for child, parent in pairwise(links):
        if child.issuer != parent.issuer:
            name = _hashed(child.issuer, lineage_of(parent.id), name)
    return name


def _own_name(caveat: _Named, lineage: str) -> str:
    return caveat.counter or _hashed(lineage, caveat_to_json(caveat))


def _hashed(*parts: object) -> str:
    return canonical_digest(parts)
