"""Two honest companies and a dishonest one at one provider. Each move is made there and in the model.

The honest ones use the code behind `perpro org`. The dishonest one signs whatever roster it likes.
"""

import asyncio
import json
import secrets
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from unittest.mock import patch

import perpro
from perpro._core.organisations import OrganisationKey
from perpro._files.payloads import bare_jwk
from perpro_cli.organisation import providers, publishing
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.members import Members
from tests import minting
from tests.federation import listed
from tests.model.host import ACTIONS, HOST, PRINT, Host, Keys
from tests.model.machine import Impossible, Made, Play, Violation, refusal_of
from tests.model.roster_rules import Admission, Entry, Listed, Provider, Roster, Signed, company_of
from tests.model.rules import Approval, Request
from tests.model.site import HOUR, approval_request

NORTH, SOUTH, EVIL = "north.example", "south.example", "evil.example"
TENANTS = {NORTH: "acme", SOUTH: SOUTH, EVIL: EVIL}
STAFF = {NORTH: ("ann", "bob", "cat"), SOUTH: ("ann",), EVIL: ("eve", "mal")}
"""At the start of a run. The first of each owns `flyers`, and each has a key that is labelled with their name."""
LEGACY = f"legacy@{EVIL}"
IN_FILE = {"manager": "acme", "clerk": "acme", LEGACY: "globex"}
HIGHEST_SERIAL = (1 << 53) - 1
LONGEST_CHAIN = 8


@dataclass(frozen=True)
class Held:
    link: Signed
    real: perpro.Voucher


@dataclass(frozen=True)
class Sent:
    roster: Roster
    token: str

    @property
    def id(self):
        return json.loads(minting.unb64(self.token.split(".")[1]))["id"]


class Companies(Play):
    def __init__(self, site):
        super().__init__(site)
        self.model = Provider({}, {}, operator="", deputy="", now=site.now)
        self.keys, self.vouchers, self.sent = Keys(), Made(), Made()
        self.books = {}
        self.unheard = set()
        """Members of honest companies whose lost key or removal the provider has not acknowledged."""
        """By company, the roster as it means it to be."""
        self.held = {}
        """By name, the labels of all keys that it has had."""
        self.answers = {}
        self.ended = {}
        """By link, the members of honest companies whose removal has ended it."""
        self.mover = None
        """The company whose roster or admission this move is about, or "" if it should have changed nothing."""
        self._began = site.now
        site.run(self._start())

    async def _start(self):
        self.host = host = await Host.for_run(self.site)
        for name, tenant in IN_FILE.items():
            self._list(name, tenant, name, owns=("flyers",) if name != "clerk" else ())
        host.save_trust()
        await host.start()
        self.folders = {name: OrganisationFolder.create(host.folder / name, name) for name in (NORTH, SOUTH)}
        for company, staff in STAFF.items():
            self.books[company] = Roster(company, (f"{company}-0",))
            if folder := self.folders.get(company):
                self.keys[f"{company}-0"] = folder.key.key
                providers.connect(folder, host.card)
            for local in staff:
                self._add(name := f"{local}@{company}", name, ("flyers",) if local == staff[0] else ())
            self._admit(company, ("flyers",), self.books[company].history[0], "first")
        for company in STAFF:
            await self.publish(company, "first")

    async def step(self, move, arguments):
        self.model.now, self.mover = self.site.now + self.seconds_per_step, None
        await super().step(move, arguments)

    # What must hold

    async def check(self, move):
        """Each holder presents all their vouchers, so the sidecar remembers every chain when the next move comes."""
        self._note_what_has_ended()
        before, self.answers = self.answers, {}
        for subject in dict.fromkeys(held.link.subject for held in self.vouchers.values()):
            key, labels = self.key_of(subject), [k for k, held in self.vouchers.items() if held.link.subject == subject]
            refusals = await self._present(self.host.sidecar, subject, key, labels)
            for label, refusal in zip(labels, refusals, strict=True):
                link = self.vouchers[label].link
                self._compare("a voucher", self.model.why_not_use(link, subject, key), refusal, label)
                if refusal is None and any(self.ended.get(one) for one in link.chain):
                    raise Violation("a voucher that a removal ended works again", label)
                times = [(one.issued <= self.model.now, one.expires <= self.model.now) for one in link.chain]
                self.answers[label] = (key, times), refusal and refusal.reason
                self._check_isolation(label, before.get(label))

    def _check_isolation(self, label, before):
        """This needs no model. It also sees a refusal whose reason changes."""
        (circumstances, answer), chain = self.answers[label], self.vouchers[label].link.chain
        if self.mover is None or before is None or before[0] != circumstances:
            return
        names = {name for link in chain for name in (link.issuer, link.subject, *link.held_by)}
        if self.mover and self.mover in {company_of(name) for name in names - self.model.listed.keys()}:
            return
        what = "a company with no part in a chain" if self.mover else "a refused roster"
        if answer != before[1]:
            raise Violation(f"{what} changes an answer", f"{label}: {before[1]}, and then {answer}")
        self.outcomes[f"{what} changes nothing"] += 1

    def _note_what_has_ended(self):
        for link in (link for held in self.vouchers.values() for link in held.link.chain):
            names = self.model.leavers_in(link) | self.model.skipped_leavers_in(link)
            self.ended.setdefault(link, set()).update(name for name in names if company_of(name) != EVIL)

    def _compare(self, what, why_not, refusal, detail=""):
        if why_not and refusal is None:
            raise Violation(f"{what} is allowed, though {why_not}", detail)
        if refusal is not None and not why_not:
            raise Violation(f"{what} is refused for no reason", f"{detail} {getattr(refusal, 'message', refusal)}")
        self.outcomes[f"{what}: {why_not or 'allowed'}"] += 1

    async def _present(self, client, name, key, labels):
        """For each voucher, the refusal or None."""
        checks = [perpro.Check(self.vouchers[label].real, "get") for label in labels]
        caller = (self._credentials(name, key),) if client is self.host.sidecar else ()
        try:
            decisions = await client.verify_batch(*caller, checks)
        except perpro.Denied as refusal:
            decisions = [_Refusal(refusal.reason, refusal.message)] * len(labels)
        for label, decision in zip(labels, decisions, strict=True):
            if decision.reason == "unavailable":
                raise Violation("the sidecar could not decide", decision.message)
            tenant = self.model.tenant(self.vouchers[label].link)
            if decision.allowed and caller and tenant not in (None, decision.tenant):
                raise Violation("a voucher is allowed for the wrong tenant", label)
        return [None if one.allowed else _Refusal(one.reason, one.message) for one in decisions]

    def key_of(self, name):
        """The newest that counts, or else the last that they had."""
        entry = self.model.entry(name)
        return entry.keys[-1] if entry and entry.keys else self.held.get(name, [name])[-1]

    def _credentials(self, name, key=None):
        return perpro.Credentials(name, key=self.keys[key or self.key_of(name)])

    # The provider's operator

    async def admit(self, company, workflows, id, first_card=False):  # noqa: A002
        """Narrows or widens the admission of a company that has one."""
        self.mover = company
        if company in self.model.admitted:
            self._admit(
                company, workflows, self.model.admitted[company].key, self.host.trust["admitted"][company]["id"]
            )
        else:
            self._admit(company, workflows, self.books[company].history[0 if first_card else -1], id)

    def _admit(self, company, workflows, key, admission_id):
        self.model.admit(company, Admission(key, TENANTS[company], workflows))
        self.host.admit(company, admission_id, self.keys[key].thumbprint, workflows, tenant=TENANTS[company])

    async def expel(self, company):
        if company not in self.model.admitted:
            raise Impossible
        self.mover = company
        self.model.expel(company)
        del self.host.trust["admitted"][company]
        self.host.save_trust()

    async def list_in_file(self, name, key):
        """Or takes the name out again. The operator may give a name to anyone, and all that was made out to it."""
        if self.model.listed.pop(name, None):
            del self.host.trust["principals"][name]
        else:
            self._list(name, TENANTS[company_of(name)], key)
            for names in self.ended.values():
                names.discard(name)
        self.host.save_trust()

    def _list(self, name, tenant, key, owns=()):
        self.model.listed[name] = Listed(tenant, Entry(keys=(key,), owns=owns))
        self.held.setdefault(name, []).append(key)
        (self.host.folder / f"{key}.pub.jwk").write_text(json.dumps(self.keys[key].to_jwk(private=False)))
        self.host.trust["principals"][name] = {"organisation": tenant, "keys": [f"{key}.pub.jwk"]}
        for workflow in owns:
            self.host.trust["engines"][PRINT]["workflows"][workflow]["owners"].append(name)

    async def restart(self):
        self.mover = ""
        await self.host.start()

    async def wait(self, hours):
        self.site.now += hours * HOUR
        self.model.now = self.site.now

    # Administrators. The dishonest one does all this too, with no folder.

    async def add(self, name, key, new, owns=()):
        books = self.books[company_of(name)]
        if name in books.members or self._is_spent(books, key):
            raise Impossible
        self._add(name, key, owns)
        await self.publish(books.company, new)

    def _add(self, name, key, owns):
        company = company_of(name)
        self.books[company] = self.books[company].added(name, key, self.site.now).changed(name, owns=owns)
        self.held.setdefault(name, []).append(key)
        if folder := self.folders.get(company):
            Members(folder).add(name, self.keys[key].public(), None, None).owns = [(PRINT, one) for one in owns]

    def _is_spent(self, books, key):
        """An honest administrator's command refuses a key that is in use or was lost."""
        folder = self.folders.get(books.company)
        lost = folder and any(one.thumbprint == self.keys[key].thumbprint for one in folder.records.people.lost_keys)
        return lost or any(key in entry.all_keys for entry in books.members.values())

    async def remove(self, name, new):
        books = self._books(name).removed(name, self.site.now)
        self.unheard.add(name)
        await self._change(name, new, books, lambda real: real.remove(name))

    async def add_key(self, name, key, new):
        if self._is_spent(books := self._books(name), key):
            raise Impossible
        self.held[name].append(key)
        books = books.changed(name, keys=(*books.members[name].keys, key))
        await self._change(name, new, books, lambda real: real.add_key(name, self.keys[key].public(), None))

    async def retire_key(self, name, key, new):
        books = self._books(name, key).with_retired(name, key, self.site.now)
        await self._change(name, new, books, lambda real: real.retire_key(name, self.keys[key].thumbprint))

    async def lose_key(self, name, key, new):
        books = self._books(name, key).with_lost(name, key, self.site.now)
        self.unheard.add(name)
        await self._change(name, new, books, lambda real: real.lose_key(name, self.keys[key].thumbprint))

    async def set_rights(self, name, new, owns=(), acts_for=()):
        if not set(acts_for) <= self._books(name).members.keys():
            raise Impossible

        def change(real):
            real.entry(name).owns, real.entry(name).acts_for = [(PRINT, one) for one in owns], list(acts_for)

        await self._change(name, new, self._books(name).changed(name, owns=owns, acts_for=acts_for), change)

    def _books(self, name, key=None):
        books = self.books[company_of(name)]
        if name not in books.members or key not in (None, *books.members[name].all_keys):
            raise Impossible
        return books

    async def _change(self, name, new, books, change):
        self.books[books.company] = books
        if folder := self.folders.get(books.company):
            change(Members(folder))
        await self.publish(books.company, new)

    async def replace_key(self, company, new):
        self.books[company] = replace(self.books[company], history=(*self.books[company].history, f"{new}-own"))
        if folder := self.folders.get(company):
            folder.replace_key(None)
            self.keys[f"{new}-own"] = folder.key.key
        await self.publish(company, new)

    async def publish(self, company, new):
        books = self.books[company]
        for name in self.unheard & books.members.keys() if company in self.folders else ():
            books = books.changed(name, lost_at=self.site.now)
        roster = self.books[company] = replace(books, serial=min(books.serial + 1, HIGHEST_SERIAL))
        if company not in self.folders:
            return await self._send(new, Sent(roster, self._signed(roster)))
        tokens, sign = [], publishing.sign_roster

        def noting(*arguments, **options):
            tokens.append(sign(*arguments, **options))
            return tokens[-1]

        with patch.object(publishing, "sign_roster", noting):
            (outcome,), _ = await asyncio.to_thread(publishing.publish, self.folders[company])
        self.unheard = {name for name in self.unheard if outcome.trouble or company_of(name) != company}
        return await self._note(new, Sent(roster, *tokens), outcome.trouble)

    # The dishonest customer

    async def lie(self, new, name, keys=(), owns=(), acts_for=(), leaves=False, retired=False, dropping=None):
        """A roster with anything in one entry. `dropping` a member is what gets an excess accepted."""
        books = self.books[EVIL]
        if dropping in books.members:
            books = books.removed(dropping, self.site.now)
        if leaves:
            books = replace(books, left=books.left | {name: self.site.now + HOUR})
        else:
            old = books.members.get(name, Entry())
            added = {"retired": tuple((key, self.site.now + HOUR) for key in keys)} if retired else {"keys": keys}
            books = books.changed(name, owns=owns or old.owns, acts_for=acts_for, **(added if keys else {}))
        await self._try(new, replace(books, serial=min(books.serial + 1, HIGHEST_SERIAL)))

    async def misdate(self, new, serial=None, forget_leavers=False, addressee=None):
        books = self.books[EVIL]
        serial = {None: books.serial + 1, "same": books.serial, "zero": 0, "highest": HIGHEST_SERIAL}[serial]
        books = replace(books, serial=min(serial, HIGHEST_SERIAL), left={} if forget_leavers else books.left)
        await self._try(new, replace(books, is_for_us=addressee is None), addressee)

    async def fork(self, new, company, at=0, successor=False, forged=False):
        """With an earlier key of any company, or with a key of its own and a `forged` succession."""
        books = self.books[company]
        history = (*books.history[: at + 1], *([f"{new}-own"] if successor or forged else []))
        members = {f"mal@{company}": Entry(keys=(f"{new}-mal",), owns=("flyers",))}
        roster = Roster(company, history, HIGHEST_SERIAL, members, is_sound=not forged)
        if company != EVIL and not self.model.why_not_accept(roster):
            raise Impossible  # the current key of an honest company is not stolen
        await self._try(new, roster)

    async def _try(self, new, roster, addressee=None):
        await self._send(new, Sent(roster, self._signed(roster, addressee)))
        if self.mover:
            self.books[EVIL] = roster

    async def resend(self, roster):
        await self._send(roster, self.sent[roster])

    async def _send(self, label, sent):
        answer = await self.host.send(sent.token)
        if answer.status >= 500:
            raise Violation("the sidecar could not decide", answer.text)
        await self._note(label, sent, None if answer.status == 200 else answer.text)

    async def _note(self, label, sent, refusal):
        company = sent.roster.company
        self._compare("a roster", self.model.why_not_accept(sent.roster), refusal)
        self.sent[label if label != "first" else company], self.mover = sent, company if refusal is None else ""
        if refusal is None:
            self.model.accept(sent.roster)
        for other in (one for one in self.sent.values() if refusal and one.roster is self.model.in_force.get(company)):
            if not await self.host.holds(company, other.id):
                raise Violation("a refused roster takes the place of the one in force")

    def _signed(self, roster, addressee=None):
        keys = [self.keys[label] for label in roster.history]
        successions = []
        for old, new in pairwise(keys):
            (succession,) = OrganisationKey(roster.company, old).succeeded_by(new).successions
            successions.append(succession)
        if not roster.is_sound:  # the right words, under the new key's own signature
            text = successions[-1].rpartition(".")[0]
            secret = minting.foreign(keys[-1], private=True).get_op_key("sign")
            successions[-1] = f"{text}.{minting.b64(secret.sign(text.encode()))}"
        payload = {
            "version": 1,
            "id": secrets.token_urlsafe(16),
            "serial": roster.serial,
            "provider": "other.example" if addressee == "another name" else HOST,
            "provider_key": (self.keys["other"] if addressee == "another key" else self.host.key.key).thumbprint,
            "members": {name: self._written(entry) for name, entry in roster.members.items()},
            "left": roster.left,
        }
        return OrganisationKey(roster.company, keys[-1], tuple(successions)).sign("roster+jwt", payload)

    def _written(self, entry):
        return {
            "keys": [bare_jwk(self.keys[key]) for key in entry.keys],
            "retired": [{"key": bare_jwk(self.keys[key]), "until": until} for key, until in entry.retired],
            "owns": [{"engine": PRINT, "workflow": workflow} for workflow in entry.owns],
            "acts_for": list(entry.acts_for),
            **({"lost_at": entry.lost_at} if entry.lost_at >= 0 else {}),
        }

    # Vouchers

    async def sign(self, new, by, to, parent=None, key=None, workflow="flyers", hours=None, date=None, approver=None):
        """With any key, such as a thief has, and any date. `date` may be a time that the issuer's entry names."""
        held, now, key = parent and self.vouchers[parent], self.site.now, key or self.key_of(by)
        if held and len(held.link.chain) >= LONGEST_CHAIN:
            raise Impossible
        issued = self._dated(date, by, key)
        expires = min(now + (hours or 3) * HOUR, held.link.expires if held else float("inf"))
        if expires <= issued:
            raise Impossible
        workflow, caveats = held.link.workflow if held else workflow, (Approval((approver,)),) if approver else ()
        claims = minting.claims(
            by,
            to,
            parent=minting.fold(held.real.token, self.host.sealing_key) if held else ...,
            caveats=[{"type": "approval", "actions": ["start"], "approvers": [approver]}] if approver else ...,
            **{"iat": issued, "exp": expires, "wei": PRINT, "wfi": workflow, "actions": list(ACTIONS)},
        )
        link = Signed(by, to, new, issued, expires, frozenset(ACTIONS), caveats, held and held.link)
        real = perpro.Voucher(minting.sign(claims, self.keys[key]))
        self.vouchers[new] = Held(replace(link, key=key, workflow=workflow), real)

    def _dated(self, date, name, key):
        books = self.books.get(company_of(name))
        marks = [books.left.get(name), dict(books.members.get(name, Entry()).retired).get(key)] if books else []
        mark = min(next(filter(None, reversed(marks)), self._began), self.site.now - 1)
        return {None: self.site.now, "early": self._began, "at the mark": mark, "after the mark": mark + 1}[date]

    async def present(self, voucher, by, key=None, way="gateway"):
        link, key = self.vouchers[voucher].link, key or self.key_of(by)
        if way == "grpc":
            (refusal,) = await self._present(self.host.sidecar, by, key, [voucher])
        else:
            async with perpro.GatewayClient(self.host.url, self._credentials(by, key)) as client:
                (refusal,) = await self._present(client, by, key, [voucher])
        self._compare("a voucher shown by anyone", self.model.why_not_use(link, by, key), refusal)

    async def start_approved(self, voucher, new, key=None):
        """Each approver in the chain signs."""
        held, model = self.vouchers[voucher], self.model
        subject, request = held.link.subject, Request(held.link, held.link.subject, "start", id=new)
        members = {"presenter": subject, "engine": PRINT, "action": "start", "instance": "", "variables": "{}"}
        shown, tokens, signed = approval_request(held.real, id=new, **members), [], set()
        needs = model.needs(request)
        for approver in sorted({name for link in held.link.chain for need in link.caveats for name in need.approvers}):
            used = key or self.key_of(approver)
            tokens.append(perpro.sign_approval(shown, self.keys[used], approver=approver))
            signed |= {approver} if model.approves(approver, used) else set()
        if not needs:
            raise Impossible
        why_not = model.why_not_use(held.link, subject, self.key_of(subject))
        if not why_not and not all(model.eligible(need, request) & signed for need in needs):
            why_not = "it lacks approvals"
        options = {"engine": PRINT, "workflow": held.link.workflow, "action": "start", "approval_id": new}
        decision = await self.host.sidecar.verify(self._credentials(subject), held.real, approvals=tokens, **options)
        self._compare("a request that needs approval", why_not, None if decision.allowed else decision)

    async def revoke(self, voucher, by):
        """By its id. Only the issuer may, whoever else has her key or her name without the @."""
        leaf, link = self.vouchers[voucher].real.unverified, self.vouchers[voucher].link
        call = self.host.sidecar.revoke_id(self._credentials(by), leaf.id, issuer=leaf.issuer)
        may = self.model.proves(by, self.key_of(by)) and self.model.revoke(by, link, with_token=False)
        self._compare("a revocation", None if may else "it is not the caller's to revoke", await refusal_of(call))

    async def renew(self, voucher, new):
        held, model, sidecar = self.vouchers[voucher], self.model, self.host.sidecar
        replaced, subject = model.replaced(held.link), held.link.subject
        signer, parent = replaced[-1].issuer, replaced[-1].parent
        if not model.proves(signer, key := self.key_of(signer)) and not model.why_not_sound(held.link):
            raise Impossible  # she has only retired keys, so nobody would answer
        is_known = model.proves(subject, self.key_of(subject))
        why_not = model.why_not_renew(held.link) if is_known else "the presenter's key does not count"
        refusal = await refusal_of(sidecar.renew(self._credentials(subject), held.real))
        self._compare("asking for a renewal", why_not, refusal)
        if refusal is not None:
            return
        items = [item for item in await listed(sidecar.inbox(self._credentials(signer))) if item.request]
        if len(items) != 1:
            raise Violation("a renewal request does not reach the nearest issuer who can grant it")
        expires = min(max(model.now, held.link.expires) + HOUR, parent.expires if parent else float("inf"))
        until = datetime.fromtimestamp(expires, UTC)
        real = perpro.sign_renewal(items[0].request, self.keys[key], until=until, sealing_key=self.host.sealing_key)
        link = model.renewal_by(key, held.link, replaced, expires)
        refusal = await refusal_of(sidecar.approve(self._credentials(signer), items[0].id, real))
        self._compare("a renewal", model.why_not_live(link), refusal)
        if refusal is not None:
            await sidecar.acknowledge(self._credentials(signer), items[0].id)
        for answer in [item for item in await listed(sidecar.inbox(self._credentials(subject))) if item.renews]:
            await sidecar.acknowledge(self._credentials(subject), answer.id)
        self.vouchers[new] = Held(link, real)
        self.outcomes["a renewal that skips links"] += len(replaced) > 1


@dataclass(frozen=True)
class _Refusal:
    reason: str
    message: str
    allowed: bool = False
