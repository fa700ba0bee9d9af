"""Whether a provider takes a roster in place of the one that it holds."""

from collections.abc import Iterator
from typing import NamedTuple

from perpro._core.addresses import is_under
from perpro._core.errors import Denied, InputError, Reason, ServiceError, quote
from perpro._core.organisations import KeyHistory
from perpro._core.rosters import Roster
from perpro._core.trust import Admission, Trust

_MOST_TOLD = 3


class Excess(NamedTuple):
    """Something that a roster says and that is not in force."""

    member: str
    """Empty if it is about the whole organisation."""
    cause: str


def admission_of(signer: KeyHistory, trust: Trust) -> Admission:
    """An unknown name and a wrong key give one message, so that it lists no customers."""
    admission = trust.admitted.get(signer.name)
    if admission is None or not signer.descends_from(admission.key):
        raise Denied(
            Reason.BAD_CREDENTIALS,
            f"This provider has not admitted {signer.name} with the fingerprint {signer.fingerprint}. "
            "Send your card.jwt to its operator, who runs `perpro provider admit`.",
        )
    return admission


def check_addressee(roster: Roster, trust: Trust) -> None:
    if (provider := trust.provider) is None:
        raise Denied(Reason.UNAVAILABLE, "The provider's trust file names no card of its own. Tell its operator.")
    if roster.provider != provider.name or not provider.descends_from(roster.provider_key):
        other = (
            quote(roster.provider) if roster.provider != provider.name else "a provider of this name with other keys"
        )
        raise Denied(Reason.WRONG_TARGET, f"The roster was signed for {other}, and this is {provider.name}.")


def check_newer(roster: Roster, held: Roster, admission: Admission) -> None:
    """A later key comes before a higher serial, so that a thief cannot lock the owner out with the highest one."""
    if not held.signer.descends_from(admission.key):
        return  # the operator has since pinned another key
    if not roster.signer.descends_from(held.signer.key):
        raise _conflict("The roster is signed with a key that has been replaced. Use the folder that has the new key.")
    follows = roster.follows
    is_fork = follows is not None and held.serial >= follows.serial and held.id not in (roster.id, *follows.ids)
    is_old = roster.serial < held.serial if is_fork else roster.serial <= held.serial
    if roster.signer.key == held.signer.key and is_old:
        raise _conflict(f"The roster is old: its serial is {roster.serial}, and the provider has {held.serial}.")
    if is_fork:
        raise _conflict(
            "The provider has a roster from another copy of the organisation's folder, and this one could undo its "
            "removals. Use that copy, or check this one and run `perpro org publish --overwrite`."
        )


def check_within_admission(roster: Roster, in_force: Roster | None, trust: Trust) -> None:
    """Refuse a roster that newly asks for too much."""
    known = set(_excess_asked(in_force, trust)) if in_force else set()
    if causes := [excess.cause for excess in _excess_asked(roster, trust) if excess not in known]:
        more = f"; and {len(causes) - _MOST_TOLD:,} more" if len(causes) > _MOST_TOLD else ""
        raise InputError(f"The roster is refused: {'; '.join(causes[:_MOST_TOLD])}{more}.")


def excess_of(roster: Roster, trust: Trust) -> Iterator[Excess]:
    for name in roster.left:
        if name in trust.principals and name not in roster.members:
            yield Excess(name, f"{name} is still in the provider's trust file, from which only its operator can remove")
    yield from _excess_asked(roster, trust)


def login_is_allowed(roster: Roster, admission: Admission) -> bool:
    return roster.login is not None and is_under(roster.login.jwks_uri or roster.login.issuer, admission.urls)


def _excess_asked(roster: Roster, trust: Trust) -> Iterator[Excess]:
    organisation = roster.signer.name
    admission = trust.admitted[organisation]
    if roster.login is not None and not login_is_allowed(roster, admission):
        url = roster.login.jwks_uri or roster.login.issuer
        yield Excess("", f"the provider has not allowed the login's address {quote(url)}")
    for name, member in roster.members.items():
        if name in trust.principals:
            yield Excess(name, f"{name} is also in the provider's trust file, whose operator must take it out first")
        for engine, workflow in sorted(member.owns - admission.workflows):
            target = quote(f"{engine}/{workflow}")
            yield Excess(name, f"{name} cannot own {target}, to which {organisation} is not admitted")
        for url in sorted(member.webhooks):
            if not is_under(url, admission.urls):
                yield Excess(name, f"the provider has not allowed the webhook {quote(url)} of {name}")


def takes_away(new: Roster, old: Roster | None) -> bool:
    if old is None:
        return False
    for name, was in old.members.items():
        if (now := new.members.get(name)) is None or new.left.get(name) != old.left.get(name):
            return True
        if now.stamp != was.stamp and (
            {key.thumbprint for key in was.keys} - {key.thumbprint for key in now.keys}
            or {key.thumbprint for key in was.all_keys} - {key.thumbprint for key in now.all_keys}
            or was.owns - now.owns
            or was.acts_for - now.acts_for
            or was.webhooks - now.webhooks
            or was.login not in (None, now.login)
        ):
            return True
    return new.signer.key != old.signer.key or (old.login is not None and new.login is None)


def _conflict(message: str) -> ServiceError:
    return ServiceError(409, "conflict", message)
