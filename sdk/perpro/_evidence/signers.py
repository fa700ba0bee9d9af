"""Whose key made a signature, and how far that is proven."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from perpro._core.keys import SigningKey
from perpro._core.organisations import organisation_of
from perpro._core.people import People
from perpro._core.principals import Principals, keys_at
from perpro._core.rosters import Member, Roster, Rosters
from perpro._core.trust import Admission, Principal, Trust
from perpro._evidence.anchors import Anchors
from perpro._evidence.document import KeySource
from perpro._evidence.findings import Act, Contradiction, reading
from perpro._evidence.provider import Provider
from perpro._evidence.text import named
from perpro._files.payloads import public_key
from perpro._files.rosters import open_roster, read_roster

_NO_TRUST = Trust({}, {})


@dataclass(frozen=True, slots=True)
class EnclosedRoster:
    roster: Roster
    is_pinned: bool


def read_rosters(tokens: Mapping[str, str], provider: Provider, anchors: Anchors) -> dict[str, EnclosedRoster]:
    found = {}
    for label, token in tokens.items():
        with reading("A roster in the file"):
            signer, data = open_roster(token)
            roster = read_roster(signer, data)
        pinned = [one for one in anchors.pinned if one.name == signer.name]
        if pinned and not any(signer.descends_from(one.key) or one.descends_from(signer.key) for one in pinned):
            raise Contradiction(
                f"A roster of {signer.name} in the file is not signed with the key on its card. It has the fingerprint "
                f"{signer.fingerprint}. If the organisation has had such a card, give that one too."
            )
        provider.check_addressee(roster)
        found[label] = EnclosedRoster(roster, bool(pinned))
    return found


class Signers:
    """Those of one act, to which it adds each gap that it finds."""

    def __init__(
        self,
        act: Act,
        sources: Mapping[str, KeySource],
        rosters: Mapping[str, EnclosedRoster],
        provider: Provider,
        anchors: Anchors,
    ) -> None:
        self._act, self._sources, self._provider, self._anchors = act, sources, provider, anchors
        self._trust = anchors.trust or _NO_TRUST
        self._rosters: dict[str, EnclosedRoster] = {}
        self._listed: dict[str, tuple[SigningKey, ...]] = {}
        for name, source in sources.items():
            if (source.roster is None) == (source.keys is None):
                raise Contradiction(f"The file must give either a roster or keys for {named(name)}.")
            if source.keys is not None:
                with reading(f"A key of {named(name)}"):
                    self._listed[name] = tuple(public_key(key, SigningKey, "its JWK") for key in source.keys)
            elif (enclosed := rosters.get(source.roster or "")) is not None:
                if name not in enclosed.roster.members:
                    raise Contradiction(f"{named(name)} is not in the roster that the file gives for them.")
                self._rosters[name] = enclosed

    def check(
        self, name: str, what: str, holds_under: Callable[[Sequence[SigningKey]], bool], at: float | None
    ) -> None:
        """`at` is the date on a voucher or an approval. A request has none, as no retired key can sign one."""
        self._require(name)
        if (member := self.member(name)) is not None:
            if not holds_under(member.keys if at is None else keys_at(member, at)):
                raise Contradiction(f"{what} is not signed with a key that the roster gives for {named(name)}.")
            if at is not None:
                self.check_still_there(name, what, at)
        elif name in self._listed and not holds_under(self._listed[name]):
            raise Contradiction(f"{what} is not signed with a key that the file gives for {named(name)}.")
        if not self._is_pinned(name) and not holds_under(self._pinned_keys(name)):
            self._act.gap(self._doubt_about(name))

    def check_still_there(self, name: str, what: str, at: float) -> None:
        """Whoever has a leaver's name now is someone else."""
        # A subject who has signed nothing here is in the roster of the member who acts for her.
        enclosed = self._rosters.get(name if name in self._sources else self._act.presenter)
        if enclosed is not None and at <= enclosed.roster.left.get(name, -1):
            raise Contradiction(f"{what} is from before {named(name)} was removed from the roster.")

    def member(self, name: str) -> Member | None:
        self._require(name)
        return self._rosters[name].roster.members[name] if name in self._rosters else None

    def owns(self, name: str, engine: str, workflow: str) -> bool:
        """False only if their own roster says otherwise."""
        if (member := self.member(name)) is not None and (engine, workflow) not in member.owns:
            return False
        table = self._trust.engines.get(engine)
        is_listed = table is not None and workflow in table.workflows and name in table.workflows[workflow].owners
        if not (self._is_pinned(name) or is_listed):
            self._act.gap(f"Only the provider says that {named(name)} was an owner of the workflow.")
        return True

    def acts_for(self, name: str, subject: str) -> bool:
        """False only if their own roster says otherwise."""
        if (member := self.member(name)) is not None and subject not in member.acts_for:
            return False
        is_listed = name in self._trust.principals and subject in self._trust.principals[name].acts_for
        if not (self._is_pinned(name) or is_listed):
            self._act.gap(f"Only the provider says that {named(name)} could act for {named(subject)}.")
        return True

    def tenant_of(self, name: str) -> str:
        """Empty if only the provider could say."""
        if name in self._rosters:
            admission = self._trust.admitted.get(organisation := organisation_of(name))
            return organisation if admission is None else admission.tenant
        return self._trust.principals[name].organisation if name in self._trust.principals else ""

    def note_organisation(self, owner: str) -> None:
        """The provider holds its own organisation's keys, so it can sign for any owner there."""
        act, provider, principal = self._act, self._provider.name, self._trust.principals.get(owner)
        if owner in self._rosters or (provider and organisation_of(owner) == provider):
            act.organisation = organisation_of(owner)
        elif principal is not None:
            act.organisation = principal.organisation
        act.is_providers_own = act.organisation == provider
        if act.is_providers_own and self._anchors.others_than(provider):
            act.gap(f"No customer stands behind it. With the keys of {provider}, the provider could make it up.")

    def people(self) -> People:
        """As the sidecar saw them, with the keys that the checker has pinned, so that no shared one is hidden."""
        in_file = {
            name: Principal(organisation=self.tenant_of(name), keys=(*keys, *self._pinned_keys(name)))
            for name, keys in self._listed.items()
        }
        rosters, admitted = Rosters(), {}
        for name, enclosed in self._rosters.items():
            signer = enclosed.roster.signer
            rosters.put(signer.name, enclosed.roster)
            admitted[signer.name] = Admission(id="", key=signer.key, tenant=self.tenant_of(name))
        return People(Principals(Trust(in_file, {}, admitted=admitted), rosters))

    def _require(self, name: str) -> None:
        if name not in self._sources:
            raise Contradiction(f"The file does not say where the keys of {named(name)} are.")

    def _is_pinned(self, name: str) -> bool:
        return name in self._rosters and self._rosters[name].is_pinned

    def _pinned_keys(self, name: str) -> list[SigningKey]:
        principal = self._trust.principals.get(name)
        return [*(principal.keys if principal else ()), *self._provider.keys_of_engine(name)]

    def _doubt_about(self, name: str) -> str:
        who, organisation = named(name), organisation_of(name)
        if name in self._rosters:
            return f"No card of {organisation} was given, so anyone could have made the roster with the key of {who}."
        if name not in self._listed:
            return f"The roster with the keys of {who} is not in the file, so nothing shows that they signed."
        if name in self._trust.principals:
            return f"The key that signed as {who} is not theirs by your trust file. The provider could have made it."
        if any(one.name == organisation for one in self._anchors.pinned):
            return f"{organisation} has not vouched for the key that signed as {who}. The provider could have made it."
        return f"The key of {who} is known only from the provider's trust file. The provider could have made it."
