"""The rules for organisations at one engine. Like `rules`, it has no cryptography and imports nothing from the product.

A key is just a label. An organisation's `history` is the labels of its own keys, each named by the one before.
"""

from dataclasses import dataclass, field, replace

from tests.model.rules import Link, Model

CLOCKS_DIFFER = 60


def company_of(name):
    return name.partition("@")[2]


@dataclass(frozen=True, eq=False)
class Signed(Link):
    key: str = ""
    workflow: str = ""


@dataclass(frozen=True)
class Entry:
    keys: tuple = ()
    retired: tuple = ()
    """Keys, each with the time at which it was retired."""
    lost_at: int = -1
    owns: tuple = ()
    acts_for: tuple = ()

    @property
    def all_keys(self):
        return *self.keys, *(key for key, _ in self.retired)

    def signs_with(self, key, at):
        return key in self.keys or any(key == old and at <= until for old, until in self.retired)


@dataclass(frozen=True, eq=False)
class Roster:
    """Also an organisation's own books. The methods that give a new one are what an administrator can do."""

    company: str
    history: tuple
    serial: int = 0
    members: dict = field(default_factory=dict)
    left: dict = field(default_factory=dict)
    is_for_us: bool = True
    is_sound: bool = True
    """Whether each of its keys really was named by the one before."""

    def changed(self, name, **changes):
        return replace(self, members=self.members | {name: replace(self.members.get(name, Entry()), **changes)})

    def added(self, name, key, now):
        """Whatever the name was given or signed before is not this person's."""
        again = {name: now} if name in self.left else {}
        return replace(self.changed(name, keys=(key,)), left=self.left | again)

    def removed(self, name, now):
        others = {
            other: replace(entry, acts_for=tuple(one for one in entry.acts_for if one != name))
            for other, entry in self.members.items()
            if other != name
        }
        return replace(self, members=others, left=self.left | {name: now + CLOCKS_DIFFER})

    def with_retired(self, name, key, now):
        entry = self.members[name]
        keys = tuple(one for one in entry.keys if one != key)
        return self.changed(name, keys=keys, retired=(*entry.retired, (key, now))) if key in entry.keys else self

    def with_lost(self, name, key, now):
        entry = self.members[name]
        keys, retired = (one for one in entry.keys if one != key), (one for one in entry.retired if one[0] != key)
        return self.changed(name, keys=tuple(keys), retired=tuple(retired), lost_at=now)

    def why_not_well_formed(self):
        if any(company_of(name) != self.company for name in (*self.members, *self.left)):
            return "it has another company's name in it"
        if any(other not in self.members for entry in self.members.values() for other in entry.acts_for):
            return "a member acts for an outsider"
        keys = [key for entry in self.members.values() for key in set(entry.all_keys)]
        return "two members share a key" if len(set(keys)) < len(keys) else None

    @property
    def grants(self):
        """A roster that lacks any of these takes something away."""
        found = {self.history[-1]}
        for name, entry in self.members.items():
            parts = {"proves": entry.keys, "signs": entry.all_keys, "owns": entry.owns, "for": entry.acts_for}
            found |= {(name, self.left.get(name)), *((name, part, one) for part in parts for one in parts[part])}
        return found


@dataclass(frozen=True)
class Admission:
    key: str
    tenant: str
    workflows: tuple


@dataclass(frozen=True)
class Listed:
    """A principal in the trust file."""

    tenant: str
    entry: Entry


@dataclass
class Provider(Model):
    """Revocation, renewal and approvals are as in `Model`. This says who exists, with which keys and rights."""

    listed: dict = field(default_factory=dict)
    admitted: dict = field(default_factory=dict)
    newest: dict = field(default_factory=dict)
    """By company, the last roster that was accepted. Expulsion does not make an older one new."""
    in_force: dict = field(default_factory=dict)

    # Admission

    def admit(self, company, admission):
        self.admitted[company] = admission

    def expel(self, company):
        del self.admitted[company]
        self.in_force.pop(company, None)

    # Rosters

    def why_not_accept(self, roster):
        admission, old = self.admitted.get(roster.company), self.in_force.get(roster.company)
        if admission is None or admission.key not in roster.history or not roster.is_sound:
            return "its signer is not admitted"
        if not roster.is_for_us:
            return "it is for another provider"
        if roster is old:
            return None
        if why := roster.why_not_well_formed() or self._why_not_newer(roster, admission):
            return why
        if old and old.grants - roster.grants:
            return None  # taking away never waits, and the excess has no effect
        return "it asks for too much" if self._excess(roster) - self._excess(old) else None

    def _why_not_newer(self, roster, admission):
        last = self.newest.get(roster.company)
        if last is None or admission.key not in last.history:
            return None
        if last.history[-1] not in roster.history:
            return "its key was replaced"
        return "it is old" if roster.history[-1] == last.history[-1] and roster.serial <= last.serial else None

    def _excess(self, roster):
        members = roster.members if roster else {}
        owned = {(name, workflow) for name, entry in members.items() for workflow in entry.owns}
        beyond = {one for one in owned if one[1] not in self.admitted[roster.company].workflows}
        return beyond | (members.keys() & self.listed.keys())

    def accept(self, roster):
        self.newest[roster.company] = self.in_force[roster.company] = roster

    # People

    def roster_for(self, name):
        return None if name in self.listed else self.in_force.get(company_of(name))

    def entry(self, name):
        if roster := self.roster_for(name):
            return roster.members.get(name)
        return self.listed[name].entry if name in self.listed else None

    def tenant_of(self, name):
        found = self.listed.get(name) or self.admitted.get(company_of(name))
        return found and found.tenant

    def proves(self, name, key):
        return key in (self.entry(name) or Entry()).keys

    def signs(self, name, key, at):
        return (self.entry(name) or Entry()).signs_with(key, at)

    def may_present(self, name, subject):
        return name == subject or (subject in self.entry(name).acts_for and subject not in self.listed)

    def aliases(self, names):
        """Anyone can list a public key, so sharing one makes two names one person within a tenant alone."""
        everyone = [*self.listed, *(name for roster in self.in_force.values() for name in roster.members)]
        marks = {name: {(self.tenant_of(name), key) for key in self.entry(name).all_keys} for name in everyone}
        shared = set().union(*(marks.get(name, ()) for name in names))
        found = set(names) | {name for name in everyone if marks[name] & shared}
        return found if found == set(names) else self.aliases(found)

    # Vouchers

    def tenant(self, voucher):
        root = voucher.chain[-1]
        if root.workflow not in (self.entry(root.issuer) or Entry()).owns:
            return None
        is_admitted = root.issuer in self.listed or root.workflow in self.admitted[company_of(root.issuer)].workflows
        return self.tenant_of(root.issuer) if is_admitted else None

    def why_not_sound(self, voucher):
        for link in voucher.chain:
            if not self.signs(link.issuer, link.key, link.issued):
                return "a link's key does not count"
            if self.leavers_in(link):
                return "someone in its chain has left"
            if self.skipped_leavers_in(link):
                return "a renewal skipped a colleague who left or lost a key"
            if any(self._may_have_left(name, link.issuer) for name in link.held_by):
                return "a renewal skipped someone who may have left"
        return super().why_not_sound(voucher)

    def leavers_in(self, link):
        return {name for name in (link.issuer, link.subject) if link.issued <= self._left_at(name)}

    def skipped_leavers_in(self, link):
        colleagues = {name for name in link.held_by if self.tenant_of(name) == self.tenant_of(link.issuer)}
        return {
            name
            for name in colleagues - {link.issuer}
            if link.issued <= max(self._left_at(name), (self.entry(name) or Entry()).lost_at)
        }

    def _may_have_left(self, name, signer):
        """A colleague whom no roster lists, or anyone whose company's roster no longer counts."""
        if self.entry(name):
            return False
        is_out = company_of(name) in self.newest.keys() - self.in_force.keys()
        return is_out or self.tenant_of(name) == self.tenant_of(signer)

    def _left_at(self, name):
        return roster.left.get(name, -1) if (roster := self.roster_for(name)) else -1

    def why_not_use(self, voucher, presenter, key):
        if not self.proves(presenter, key):
            return "the presenter's key does not count"
        return self.why_not_live(voucher) if self.may_present(presenter, voucher.subject) else "it is someone else's"

    def _caveats_that_apply(self, request):
        """Whoever has an approver's name now is not the person who was meant, if that one has left since."""
        for need, link in super()._caveats_that_apply(request):
            meant = tuple(name for name in need.approvers if link.since > self._left_at(name))
            yield replace(need, approvers=meant), link

    def approves(self, name, key):
        return self.signs(name, key, self.now) and self.now > self._left_at(name)

    def renewal_by(self, key, voucher, replaced, expires):
        new = replace(self.renewal(voucher, replaced, expires), key=key)
        return new if new.parent is replaced[-1].parent else replace(new, parent=replace(new.parent, key=key))
