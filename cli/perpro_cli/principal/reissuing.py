"""Finding what a member's lost key signed, and signing the same claims with a current key.

The ids and dates stay as they were, so whatever has revoked the old voucher also revokes the new one.
"""

import asyncio
import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

from perpro import Denied, InputError, PerproError, Reason, Revocations, SealingKey, ServiceError, SigningKey, Voucher
from perpro._clients.resources import LostVoucher
from perpro._clients.transport import is_passing
from perpro._core.errors import quote
from perpro._core.limits import DEFAULT_LIMITS
from perpro._core.link import Link
from perpro._files.text import replace_file
from perpro._issuing import sign_child
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.member_profile import MemberProfile
from perpro_cli.principal.providers import Provider, cause_of
from perpro_cli.principal.signed_record import OwnLink, Signed, claims_digest

Outcome = Literal["reissued", "revoked", "expired", "left", "failed"]


@dataclass(slots=True)
class Lost:
    provider: Provider
    links: Sequence[Voucher]
    """The voucher, and then each ancestor that the member also signed."""
    parent: Voucher | None
    received_at: int | None
    """By the provider's word. None for one from the folder's own record, which alone is known to be the member's."""
    outcome: Outcome | None = None
    detail: str = ""
    file: Path | None = None

    @property
    def voucher(self) -> Voucher:
        return self.links[0]


async def find_lost(name: str, record: Sequence[Signed], gateway: ConfinedClient, provider: Provider) -> list[Lost]:
    """Those that cannot be signed again have their outcome already."""
    if provider.engines is None:
        raise InputError(f"its current card cannot be had from {provider.gateway}")
    found, enrolments = list[Lost](), {one.engine: one for one in await gateway.enrolments()}
    for engine in filter(enrolments.__contains__, provider.engines):
        sent = [_checked(name, engine, one, provider) async for one in gateway.lost_vouchers(engine)]
        own = [signed for signed in record if signed.links[0].voucher.unverified.engine == engine]
        if lost := _merged(name, sent, own, enrolments[engine].keys, provider):
            _mark_ended(lost, await _revocations(gateway, engine))
            found += lost
    return sorted(found, key=lambda lost: lost.voucher.unverified.issued_at)


async def reissue(profile: MemberProfile, chosen: Sequence[Lost], out: Path | None) -> list[str]:
    """Sign and send each, and give it its outcome. Gives what else the member should know."""
    visits, key, notes = profile.round(), profile.key(), list[str]()

    async def one(lost: Lost) -> None:
        claims = lost.voucher.unverified
        links = _signed_again(lost, key, profile.pinned_sealing_key(claims.engine))
        file = None if out is None else out / f"{_stem(claims.subject)}-{claims_digest(lost.voucher)[:12]}.voucher"
        if file is not None:
            replace_file(file, links[0].token + "\n", private=True)
        try:
            await visits.ask(lost.provider, lambda gateway, _: gateway.deliver(links[0]))
        except Denied:
            if file is not None:
                with suppress(OSError):
                    file.unlink()
            raise
        lost.outcome, lost.file = "reissued", file
        own = [OwnLink(voucher=link, key=key.thumbprint) for link in links]
        try:
            profile.record.put(Signed(links=own, parent=lost.parent))
        except InputError as error:
            notes.append(f"Your folder keeps no record of this, so another run may send it again. {error}")

    async def at(provider: Provider) -> None:
        outage = ""
        for lost in (lost for lost in chosen if lost.provider == provider):
            if outage:
                lost.outcome, lost.detail = "failed", outage
                continue
            try:
                await one(lost)
            except PerproError as error:
                lost.outcome, lost.detail = _outcome_of(error), cause_of(error)["message"]
                if lost.outcome == "revoked":
                    profile.record.forget(lost.voucher)
                elif isinstance(error, Denied | ServiceError) and is_passing(error):
                    outage = lost.detail

    await asyncio.gather(*map(at, {lost.provider for lost in chosen}))
    return notes[:1]


def _checked(name: str, engine: str, sent: LostVoucher, provider: Provider) -> Lost:
    """No provider can have the member sign for another's engine, or make a root of what was none."""
    if not sent.signed:
        raise InputError("it lists an entry with no voucher, so none of its list is believed")
    own = [voucher.unverified for voucher in sent.signed]
    chain = [*own, *([sent.parent.unverified] if sent.parent else [])]
    if other := next((link.engine for link in chain if link.engine != engine), None):
        raise InputError(f"it lists a voucher for {quote(other)} under {engine}, so none of its list is believed")
    is_chain = all(child.parent is not None and parent.subject == name for child, parent in pairwise(chain))
    is_whole = sent.parent is not None or own[-1].parent is None
    if not (is_chain and is_whole and len(chain) <= DEFAULT_LIMITS.max_depth and all(c.issuer == name for c in own)):
        raise InputError("it lists a chain that you cannot have signed, so none of its list is believed")
    return Lost(provider, sent.signed, sent.parent, sent.received_at)


def _merged(
    name: str, sent: Iterable[Lost], own: Iterable[Signed], keys: Collection[str], provider: Provider
) -> list[Lost]:
    """The folder's word goes before the provider's, unless it has only part of the member's own links."""
    found = {claims_digest(lost.voucher): lost for lost in sent}
    for signed in own:
        digest, parent = claims_digest(signed.links[0].voucher), signed.parent
        above = [OwnLink(voucher=parent)] if parent is not None and parent.unverified.issuer == name else []
        if above and digest in found:
            continue
        if all(_still_counts(link, keys) for link in (*signed.links, *above)):
            found.pop(digest, None)
        else:
            found[digest] = Lost(provider, [link.voucher for link in signed.links], parent, None)
    return list(found.values())


def _still_counts(link: OwnLink, keys: Collection[str]) -> bool:
    """A key's id is the start of its thumbprint, unless its owner chose another."""
    known = link.key or Link.parse(link.voucher.token).kid
    return bool(known) and any(key.startswith(known or "") for key in keys)


async def _revocations(gateway: ConfinedClient, engine: str) -> Revocations:
    revoked = Revocations()
    async for one in gateway.revocations(engine):
        if one.voucher_id is not None:
            revoked.add(one.issuer, one.voucher_id)
        elif one.issued_until is not None:
            revoked.add_all(one.issuer, issued_until=one.issued_until, subject=one.subject)
    return revoked


def _mark_ended(found: Iterable[Lost], revoked: Revocations) -> None:
    for lost in found:
        chain = [voucher.unverified for voucher in (*lost.links, lost.parent) if voucher is not None]
        if any(link in revoked for link in chain):
            lost.outcome = "revoked"
        elif any(link.expires_at <= time.time() for link in chain):
            lost.outcome = "expired"


def _signed_again(lost: Lost, key: SigningKey, sealing_key: SealingKey) -> list[Voucher]:
    """From the top down, since each link seals the one above it."""
    links, parent = list[Voucher](), lost.parent
    for claims in (voucher.unverified for voucher in reversed(lost.links)):
        if parent is None:
            parent = Voucher(Link.sign(replace(claims, parent=None), key).token)
        else:
            was_nested = parent.unverified.parent is not None and "~" not in (claims.parent or "")
            parent = sign_child(parent, claims, key, sealing_key, DEFAULT_LIMITS, nested=was_nested)
        links.insert(0, parent)
    return links


def _outcome_of(error: PerproError) -> Outcome:
    ended: dict[Reason, Outcome] = {Reason.REVOKED: "revoked", Reason.EXPIRED: "expired"}
    return ended.get(error.reason, "failed") if isinstance(error, Denied) else "failed"


def _stem(subject: str) -> str:
    return "".join(char for char in subject.partition("@")[0] if char.isalnum())[:32] or "holder"
