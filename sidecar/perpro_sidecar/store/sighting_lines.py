"""What each issuer in a chain may see of it, as lines of her list.

1. She sees a link of her own and those below it, down to the first whose subject is outside her organisation.
2. Everything in a line, its id included, follows from those links alone.
3. A grant is one line, for as long as its renewals have the same actions and caveats.
4. The link from an issuer to herself, with which a renewal skips holders, is part of the line below it.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic_core import to_json

from perpro._core.caveats import Caveat, HeldBy, caveat_to_json
from perpro._core.chain import Chain, SignedLink
from perpro._core.claims import lineage_of, public_claims
from perpro._core.counters import without_counters
from perpro._core.encoding import dump_exact
from perpro._core.principals import Principals
from perpro._core.verifier import ChainVerifier


@dataclass(kw_only=True, slots=True)
class Line:
    """One voucher, as one issuer sees it."""

    id: str
    voucher: str
    """Tells a grant's renewals apart."""
    parent: str
    viewer: str
    link: SignedLink
    caveats: tuple[Mapping[str, Any], ...]
    """Those that the viewer is shown."""
    through: Sequence[str]
    """The colleagues by whom it came down from the viewer's own link."""
    signed_at: int
    """The `iat` of that own link."""

    @property
    def claims(self) -> Mapping[str, Any]:
        # A renewal's depth is the tightest of its whole chain, and so may be an ancestor's.
        return public_claims(replace(self.link.claims, caveats=self.caveats, depth=None))

    @property
    def is_own(self) -> bool:
        return self.link.claims.issuer == self.viewer

    @property
    def share(self) -> str:
        """Whose doing it is. A holder can have the viewer's agent sign renewals, so her own go by their subject."""
        claims = self.link.claims
        return _hashed(claims.engine, self.viewer, claims.issuer, claims.subject if self.is_own else "")


def views_of(chain: Chain, verifier: ChainVerifier) -> Iterator[list[Line]]:
    """Each run of lines that an issuer sees, from her own link down. A use of the chain is one of the last line."""
    links, tenant_of = chain.links[::-1], verifier.principals.tenant_of
    seen_up_to: dict[str, int] = {}
    for first, link in enumerate(links):
        if first < seen_up_to.get(viewer := link.claims.issuer, 0):
            continue
        outside = (i for i in range(first, len(links)) if tenant_of(links[i].claims.subject) != tenant_of(viewer))
        seen_up_to[viewer] = end = next(outside, len(links) - 1) + 1
        beyond = {one.claims.subject for one in links[end:]}
        # If it has come back to her, the times would tell her what the voucher that she holds descends from.
        if not beyond or beyond.isdisjoint(verifier.people.names_of({viewer})):
            yield list(_lines(links[first:end], verifier.principals))


def _lines(links: Sequence[SignedLink], principals: Principals) -> Iterator[Line]:
    own, parent = links[0].claims, ""
    hidden: list[Caveat] = []
    for position, link in enumerate(links):
        claims = link.claims
        if position + 1 < len(links) and _skips_for(link, links[position + 1]):
            hidden += link.caveats
            continue
        caveats = _shown(link, hidden, own.issuer, principals) if link.caveats or hidden else ()
        limits = sorted(dump_exact(caveat, sort_keys=True) for caveat in caveats if caveat["type"] != "held_by")
        grant = (claims.engine, claims.workflow, claims.issuer, lineage_of(claims.id), claims.subject)
        line = Line(
            id=(line_id := _hashed(own.issuer, parent, grant, sorted(claims.actions), limits)),
            voucher=_hashed(line_id, link.digest.hex()),
            parent=parent,
            viewer=own.issuer,
            link=link,
            caveats=caveats,
            through=[above.claims.subject for above in links[:position]],
            signed_at=own.issued_at,
        )
        yield line
        parent, hidden = line.id, []


def _skips_for(link: SignedLink, child: SignedLink) -> bool:
    claims = link.claims
    return claims.issuer == claims.subject and lineage_of(claims.id) == lineage_of(child.claims.id)


def _shown(
    link: SignedLink, hidden: Sequence[Caveat], viewer: str, principals: Principals
) -> tuple[Mapping[str, Any], ...]:
    """What a renewal carries on from another organisation's links is shown only to its signer, who has read it."""
    signer, tenant = link.claims.issuer, principals.tenant_of(viewer)

    def names_an_outsider(caveat: Caveat) -> bool:
        return signer != viewer and isinstance(caveat, HeldBy) and principals.tenant_of(caveat.principal) != tenant

    caveats = [*link.caveats, *(() if any(map(names_an_outsider, hidden)) else hidden)]
    return tuple(
        caveat_to_json(_as_first_written(caveat))
        for caveat in caveats
        if not names_an_outsider(caveat) and not (isinstance(caveat, HeldBy) and caveat.principal == signer)
    )


def _as_first_written(caveat: Caveat) -> Caveat:
    return HeldBy(caveat.principal) if isinstance(caveat, HeldBy) else without_counters(caveat)


def _hashed(*parts: str | Sequence[str]) -> str:
    return hashlib.sha256(to_json(parts)).hexdigest()[:32]
