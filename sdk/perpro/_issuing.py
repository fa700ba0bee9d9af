"""Signing vouchers. All of it happens offline, with the signer's own key."""

import secrets
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from perpro._core import approvals
from perpro._core.approvals import ApprovalRequest
from perpro._core.caveats import Caveat, caveat_to_json
from perpro._core.claims import LAST_SECOND, Claims
from perpro._core.durations import describe_duration, parse_duration
from perpro._core.errors import Denied, ExpiryClamped, IneffectiveCaveat, InputError, Reason
from perpro._core.idle_limits import idle_limits
from perpro._core.keys import SealingKey, SigningKey
from perpro._core.limits import DEFAULT_LIMITS, Limits
from perpro._core.link import Link
from perpro._core.renewal import RenewalRequest
from perpro._core.sealing import seal_parent
from perpro._core.statements import sign_statement
from perpro._core.verifier import excess_over, read_leaf
from perpro._core.voucher import Voucher


def issue(
    key: SigningKey,
    *,
    issuer: str,
    subject: str,
    engine: str,
    workflow: str,
    actions: Iterable[str],
    valid_for: timedelta | str | None = None,
    until: datetime | None = None,
    not_before: datetime | None = None,
    depth: int | None = None,
    caveats: Iterable[Caveat] = (),
    limits: Limits = DEFAULT_LIMITS,
) -> Voucher:
    """Sign a root voucher. It is worth something only where the trust file makes `issuer` an owner.

    Give `valid_for`, which counts from now, or `until`. `depth` is how many delegations may follow.
    A caveat that cannot apply to what is granted gives an `IneffectiveCaveat` warning.
    """
    now = int(time.time())
    claims = Claims(
        id=new_voucher_id(),
        issuer=issuer,
        subject=subject,
        engine=engine,
        workflow=workflow,
        actions=action_names(actions),
        issued_at=now,
        expires_at=_expiry(now, valid_for, until),
        not_before=epoch_of(not_before),
        depth=depth,
        caveats=tuple(map(caveat_to_json, caveats)),
    )
    return tell_if_ineffective(_sign(claims, key, limits))


def delegate(
    parent: Voucher,
    key: SigningKey,
    *,
    subject: str,
    sealing_key: SealingKey,
    actions: Iterable[str] | None = None,
    valid_for: timedelta | str | None = None,
    until: datetime | None = None,
    not_before: datetime | None = None,
    depth: int | None = None,
    caveats: Iterable[Caveat] = (),
    nested: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> Voucher:
    """As the holder of `parent`, pass some of it on. `sealing_key` is the engine's public key.

    What is left out is inherited, and `caveats` add to those of the chain. Asking for more time than the
    parent has gives the parent's expiry and an `ExpiryClamped` warning; more of anything else raises `Denied`.
    A caveat that cannot apply to what is granted gives an `IneffectiveCaveat` warning.
    """
    now = int(time.time())
    wanted = parent.unverified.expires_at if valid_for is None and until is None else _end(now, valid_for, until)
    claims = attenuate(parent.unverified, now, subject, actions, wanted, depth)
    claims = replace(claims, not_before=epoch_of(not_before), caveats=tuple(map(caveat_to_json, caveats)))
    child = sign_child(parent, claims, key, sealing_key, limits, nested=nested)
    return _tell_if_clamped(tell_if_ineffective(child, parent), wanted)


def attenuate(
    held: Claims, now: int, subject: str, actions: Iterable[str] | None, until: int, depth: int | None
) -> Claims:
    """The claims of a child of `held`, ending no later than it."""
    if held.expires_at <= now:
        ago = describe_duration(now - held.expires_at)
        raise Denied(Reason.EXPIRED, f"Your voucher expired {ago} ago. Ask for a renewal first.")
    claims = Claims(
        id=new_voucher_id(),
        issuer=held.subject,
        subject=subject,
        engine=held.engine,
        workflow=held.workflow,
        actions=held.actions if actions is None else action_names(actions),
        issued_at=now,
        expires_at=min(until, held.expires_at),
        depth=held.depth - 1 if depth is None and held.depth else depth,
    )
    if excess := excess_over(held, held.depth, claims):
        message = f"The new voucher would exceed yours: {excess}. Pass on less, or ask {held.issuer!r} for more."
        raise Denied(Reason.RIGHTS_EXCEEDED, message)
    return claims


def sign_child(
    parent: Voucher, claims: Claims, key: SigningKey, sealing_key: SealingKey, limits: Limits, *, nested: bool = False
) -> Voucher:
    sealed = seal_parent(Link.parse(parent.token), sealing_key, nested=nested)
    return _sign(replace(claims, parent=sealed), key, limits)


def sign_renewal(
    request: RenewalRequest,
    key: SigningKey,
    *,
    valid_for: timedelta | str | None = None,
    until: datetime | None = None,
    sealing_key: SealingKey,
    limits: Limits = DEFAULT_LIMITS,
) -> Voucher:
    """Sign the voucher that `request` asks for. A client's `approve` then hands it over."""
    now = int(time.time())
    wanted = _expiry(now, valid_for, until)
    return _tell_if_clamped(renewal_until(request, key, sealing_key, now, wanted, limits), wanted)


def renewal_until(
    request: RenewalRequest, key: SigningKey, sealing_key: SealingKey, now: int, until: int, limits: Limits
) -> Voucher:
    """A renewal that skips links has two: one from the issuer to itself, which hides what they added."""
    skips = bool(request.via or request.skipped_caveats)
    subject, depth = (request.issuer, None) if skips else (request.subject, request.depth)
    caveats = request.skipped_caveats if skips else request.caveats
    first_id, second_id = (f"{request.lineage}~{new_voucher_id()}" for _ in range(2))
    if request.parent is None:
        claims = Claims(
            id=first_id,
            issuer=request.issuer,
            subject=subject,
            engine=request.engine,
            workflow=request.workflow,
            actions=request.actions,
            issued_at=now,
            expires_at=until,
            not_before=request.granted_at,
            depth=depth,
            caveats=caveats,
        )
        first = _sign(claims, key, limits)
    else:
        # The issuer decided on the request's own fields, so the parent must not slip in another target.
        held = request.parent.unverified
        if (held.subject, held.engine, held.workflow) != (request.issuer, request.engine, request.workflow):
            raise InputError("the renewal request does not match the parent voucher that came with it")
        claims = attenuate(held, now, subject, request.actions, until, depth)
        claims = replace(claims, id=first_id, not_before=request.granted_at, caveats=caveats)
        first = sign_child(request.parent, claims, key, sealing_key, limits)
    if not skips:
        return first
    claims = attenuate(first.unverified, now, request.subject, None, until, request.depth)
    return sign_child(first, replace(claims, id=second_id, caveats=request.caveats), key, sealing_key, limits)


def sign_approval(
    request: ApprovalRequest, key: SigningKey, *, approver: str, valid_for: timedelta | str = "15m"
) -> str:
    """Sign exactly this request. A client's `approve` then hands the approval over. It is good for one use."""
    now, seconds = int(time.time()), seconds_of(valid_for)
    if seconds > approvals.MAX_LIFETIME:
        raise InputError("an approval is valid for an hour at most")
    claims = {"jti": new_voucher_id(), "iss": approver, "iat": now, "exp": now + seconds, "req": request.digest}
    claims |= {"ath": request.voucher_hash} if request.voucher_hash else {}
    return sign_statement({"typ": approvals.TYP, "kid": key.kid}, claims, key)


def _tell_if_clamped(voucher: Voucher, wanted: int) -> Voucher:
    claims = voucher.unverified
    if wanted > claims.expires_at:
        left = describe_duration(claims.expires_at - claims.issued_at)
        warnings.warn(ExpiryClamped(f"The new voucher ends with its parent, in {left}."), stacklevel=3)
    return voucher


def tell_if_ineffective(voucher: Voucher, parent: Voucher | None = None) -> Voucher:
    """The warnings point at whoever called this function's caller."""
    for message in idle_limits(voucher.unverified, parent.unverified.actions if parent else ()):
        warnings.warn(IneffectiveCaveat(message), stacklevel=3)
    return voucher


def new_voucher_id() -> str:
    return secrets.token_urlsafe(16)


def _sign(claims: Claims, key: SigningKey, limits: Limits) -> Voucher:
    if claims.not_before is not None and claims.not_before >= claims.expires_at:
        raise InputError("the voucher would expire before it starts")
    # Each seal in the list is one ancestor at least; a nested one may hide more.
    if claims.parent is not None and claims.parent.count("~") + 2 > limits.max_depth:
        raise Denied(
            Reason.TOO_DEEP,
            f"The chain would have more than {limits.max_depth} links. Ask for a voucher nearer the root.",
        )
    token = Link.sign(claims, key).token
    read_leaf(token, limits)
    return Voucher(token)


def action_names(actions: Iterable[str]) -> tuple[str, ...]:
    if isinstance(actions, str):
        raise InputError(f"actions is a list of names: write [{actions!r}]")
    if not (names := tuple(dict.fromkeys(actions))):
        raise InputError("a voucher needs at least one action")
    return names


def seconds_of(valid_for: timedelta | str) -> int:
    seconds = parse_duration(valid_for) if isinstance(valid_for, str) else int(valid_for.total_seconds())
    if seconds < 1:
        raise InputError("a voucher must be valid for at least a second")
    return seconds


def _end(now: int, valid_for: timedelta | str | None, until: datetime | None) -> int:
    if valid_for is not None and until is None:
        return now + seconds_of(valid_for)
    if valid_for is not None or (end := epoch_of(until, "until")) is None:
        raise InputError("say either how long a voucher is valid, or until when")
    if end <= now:
        raise InputError(f"the voucher would have ended {describe_duration(now - end)} ago")
    return end


def _expiry(now: int, valid_for: timedelta | str | None, until: datetime | None) -> int:
    if (expiry := _end(now, valid_for, until)) > LAST_SECOND:
        raise InputError("a voucher must end before the year 10000")
    return expiry


def epoch_of(moment: datetime | None, what: str = "not_before") -> int | None:
    if moment is not None and moment.tzinfo is None:
        raise InputError(f"{what} needs a time zone")
    return None if moment is None else int(moment.timestamp())
