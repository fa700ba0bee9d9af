"""Everyone whom a verifier knows: the trust file's principals, and the members of the organisations that it admits.

1. A roster counts only under the admission that it was accepted under, and only if it descends from the pinned key.
2. It speaks for its own organisation's names alone, and never for a name in the trust file.
3. It grants nothing beyond the admission. That is checked at each use, since an admission can be narrowed later.
"""

from collections.abc import Sequence
from functools import cached_property

from perpro._core.addresses import is_under
from perpro._core.caveats import HeldBy
from perpro._core.chain import SignedLink
from perpro._core.keys import SigningKey
from perpro._core.organisations import organisation_of
from perpro._core.rosters import Member, Roster, Rosters
from perpro._core.trust import Principal, Trust


class Principals:
    def __init__(self, trust: Trust, rosters: Rosters) -> None:
        self.trust = trust
        self.rosters = rosters
        self._in_file = trust.principals

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> Principal | None:
        if (principal := self._in_file.get(name)) is not None:
            return principal
        roster = self.roster_of(organisation_of(name))
        return None if roster is None else roster.members.get(name)

    def roster_of(self, organisation: str) -> Roster | None:
        """The one that is in force."""
        admission, roster = self.trust.admitted.get(organisation), self.rosters.by_organisation.get(organisation)
        if admission is None or roster is None:
            return None
        return roster if roster.admission == admission.id and roster.signer.descends_from(admission.key) else None

    def tenant_of(self, name: str) -> str:
        """Empty if neither the trust file nor an admitted organisation speaks for the name."""
        if (principal := self._in_file.get(name)) is not None:
            return principal.organisation
        admission = self.trust.admitted.get(organisation_of(name))
        return "" if admission is None else admission.tenant

    def roster_of_tenant(self, tenant: str) -> Roster | None:
        return self.roster_of(self._organisations_by_tenant.get(tenant, ""))

    def owns(self, name: str, engine: str, workflow: str) -> bool:
        table = self.trust.engines.get(engine)
        if table is None or workflow not in table.workflows:
            return False
        if not isinstance(member := self.get(name), Member):
            return name in table.workflows[workflow].owners
        admitted = self.trust.admitted[member.organisation].workflows
        return (engine, workflow) in member.owns and (engine, workflow) in admitted

    def acts_for(self, name: str, subject: str) -> bool:
        if (principal := self.get(name)) is None or subject not in principal.acts_for:
            return False
        return not (isinstance(principal, Member) and subject in self._in_file)

    def may_post_to(self, name: str, url: str) -> bool:
        if (principal := self.get(name)) is None or url not in principal.webhooks:
            return False
        return not isinstance(principal, Member) or is_under(url, self.trust.admitted[principal.organisation].urls)

    def left_at(self, name: str) -> int:
        """The latest `iat` that the member's removal has cut off, or -1."""
        roster = None if name in self._in_file else self.roster_of(organisation_of(name))
        return -1 if roster is None else roster.left.get(name, -1)

    def leaver_in(self, link: SignedLink) -> str | None:
        """Who has ended this link by leaving. Someone else may have the name now, and inherits nothing.

        A renewal also ends with a colleague of its signer whom it skips, when she leaves or loses a key, and with
        anyone whom it skips while their organisation is expelled.
        """
        claims = link.claims
        for name in (claims.issuer, claims.subject):
            if claims.issued_at <= self.left_at(name):
                return name
        for name in (caveat.principal for caveat in link.caveats if isinstance(caveat, HeldBy)):
            if name != claims.issuer and self._has_ended_renewals(name, claims.issuer, claims.issued_at):
                return name
        return None

    def _has_ended_renewals(self, skipped: str, signer: str, issued_at: int) -> bool:
        """Neither an expulsion nor a roster that has forgotten a leaver may bring a renewal back."""
        organisation = organisation_of(skipped)
        if skipped in self._in_file or organisation not in self.rosters.by_organisation:
            return False
        if (roster := self.roster_of(organisation)) is None:
            return True  # its tenant may not be known any more
        if self.tenant_of(skipped) != self.tenant_of(signer):
            return False
        member = roster.members.get(skipped)
        return member is None or issued_at <= max(roster.left.get(skipped, -1), member.lost_at)

    def entry_of(self, name: str) -> tuple[bytes, int] | None:
        """Stays equal for as long as the name is one person's, with the same keys. None if it is nobody's."""
        return None if (principal := self.get(name)) is None else (stamp_of(principal), self.left_at(name))

    def still_vouch_for(self, link: SignedLink) -> bool:
        """Whether no roster has changed in a way that bears on a link which was checked earlier."""
        issuer = self.get(link.claims.issuer)
        return issuer is not None and stamp_of(issuer) == link.stamp and self.leaver_in(link) is None

    def in_file_with(self, thumbprint: str) -> tuple[str, ...]:
        return self._in_file_by_key.get(thumbprint, ())

    def member_with(self, thumbprint: str, roster: Roster | None) -> str | None:
        """The member of this roster who has the key, or has retired it."""
        name = None if roster is None else roster.by_key.get(thumbprint)
        return None if name in self._in_file else name

    def members_with(self, thumbprint: str) -> list[str]:
        """Those of any organisation for whom the key is current."""
        names = (self.member_with(thumbprint, self.roster_of(one)) for one in self.rosters.listing_key(thumbprint))
        return [name for name in names if name and self.key_of(name, thumbprint)]

    def key_of(self, name: str, thumbprint: str) -> SigningKey | None:
        """A current key, as it is registered."""
        principal = self.get(name)
        return next((key for key in principal.keys if key.thumbprint == thumbprint), None) if principal else None

    def index(self) -> None:
        """Do now what the first lookup by key would do, which takes a while in a large trust file."""
        self.in_file_with("")

    @cached_property
    def _in_file_by_key(self) -> dict[str, tuple[str, ...]]:
        owners: dict[str, tuple[str, ...]] = {}
        for name, principal in self._in_file.items():
            for thumbprint in {key.thumbprint for key in principal.keys}:
                owners[thumbprint] = (*owners.get(thumbprint, ()), name)
        return owners

    @cached_property
    def _organisations_by_tenant(self) -> dict[str, str]:
        return {admission.tenant: name for name, admission in self.trust.admitted.items()}


def stamp_of(principal: Principal) -> bytes:
    """An entry of the trust file needs none: a new trust file gets a new verifier."""
    return principal.stamp if isinstance(principal, Member) else b""


def keys_at(principal: Principal, issued_at: float) -> Sequence[SigningKey]:
    """The keys whose signature counts on something of that date."""
    if not isinstance(principal, Member) or not principal.retired:
        return principal.keys
    return [*principal.keys, *(key for key, until in principal.retired if issued_at <= until)]
