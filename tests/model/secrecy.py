"""Two worlds that differ only in hidden names must give a holder the same answers.

She makes the same moves in both. Her view is every answer to her, and the inbox of a friend whom no ancestor names.
"""

import re
from dataclasses import replace
from datetime import UTC, datetime

from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

import perpro
from tests.model.caveats import approvals, as_json, caveats, for_signer
from tests.model.machine import Impossible, Machine, Made, Play, Violation, pick, picks, refusal_of, seldom
from tests.model.rules import Approval
from tests.model.site import DISHONEST, ENGINE, HOUR, TENANTS, WORKFLOW

HIDDEN = ("accountant", "clerk", "auditor", "treasurer")
ISSUER, FRIEND = "supervisor", "friend"
EVERYONE = (*HIDDEN, *TENANTS, ISSUER, FRIEND, "eve-2")
LONGEST_CHAIN = 12


class World:
    """Each move gives what the holder sees."""

    def __init__(self, site, tag, renamed):
        self.site, self.tag, self.renamed, self.began = site, tag, renamed, site.now
        self.vouchers, self.ancestors, self.approvals = Made(), [], []
        self.named = set()
        """Everyone whom a caveat names as an approver."""
        self.has_lent = False

    async def chain(self, links):
        """From an owner down to her issuer, and then to her. Each link is a subject, its hours and its caveats."""
        site, issuer, voucher = self.site, self._name("manager"), None
        for subject, hours, given in links:
            subject = self._name(subject)
            given = [replace(c, approvers=tuple(map(self._name, c.approvers))) if _is_approval(c) else c for c in given]
            options = {"subject": subject, "caveats": [for_signer(caveat, self.tag) for caveat in self._note(given)]}
            if voucher is None:
                target = {"engine": ENGINE, "workflow": WORKFLOW, "actions": ["start", "complete"]}
                voucher = perpro.issue(site.keys[issuer], issuer=issuer, valid_for=f"{hours}h", **target, **options)
            else:
                until = datetime.fromtimestamp(min(site.now + hours * HOUR, voucher.unverified.expires_at), UTC)
                voucher = perpro.delegate(
                    voucher, site.keys[issuer], sealing_key=site.sealing_key, until=until, **options
                )
            self.ancestors.append(voucher)
            issuer = subject
        self.vouchers["v1"] = voucher

    async def forge(self, new, parent, to="eve", caveats=(), held_by=(), mark=None, through=None):
        """`through` is a colleague who is given the voucher, and hands it back."""
        above, marked = self.vouchers[parent], mark and self.vouchers[mark].unverified
        if above.token.count("~") > LONGEST_CHAIN or len(self.vouchers) > 8:
            raise Impossible
        members = {"jti": marked.id, "iat": marked.issued_at} if marked else {}
        written = [as_json(caveat, self.tag) for caveat in self._note(caveats)]
        written += [{"type": "held_by", "principal": name, **members} for name in held_by]
        named = {name for caveat in caveats if _is_approval(caveat) for name in caveat.approvers}
        self.has_lent |= bool(named & {*HIDDEN, *TENANTS})
        held = above.unverified
        claims = {"iat": self.site.now, "exp": held.expires_at, "actions": list(held.actions)}
        voucher = self.site.mint(
            held.subject, through or to, above, jti=new + self.tag, caveats=written or ..., **claims
        )
        if through:
            self.has_lent = True
            voucher = self.site.mint(through, to, voucher, jti=f"{new}-back{self.tag}", **claims)
        self.vouchers[new] = voucher

    async def request(self, voucher, action="start", amount=500, name=None, oversized=False):
        site, real = self.site, self.vouchers[voucher]
        holder = real.unverified.subject
        decision = await site.sidecar.verify(
            site.secrets[holder],
            real,
            engine=ENGINE,
            workflow=WORKFLOW,
            action=action,
            instance=f"i{self.tag}",
            variables={f"amount{self.tag}": amount, **({"note": "x" * 100_000} if oversized else {})},
            approval_id=name and name + self.tag,
            approvals=self.approvals[-16:] if name else (),
        )
        seen = {"the reason": str(decision.reason or "allowed"), "the message": self._masked(decision.message, real)}
        for approver in sorted(self.named) if name and decision.reason == "approval_required" else ():
            caller = site.secrets[approver]
            for item in [item async for item in site.sidecar.inbox(caller) if item.approval_request]:
                if approver in (FRIEND, *DISHONEST):
                    seen[f"the tenant that {approver} is shown"] = getattr(item.approval_request, "tenant", "")
                token = perpro.sign_approval(item.approval_request, site.keys[approver], approver=approver)
                # Once she has lent to a colleague or named one, it is a listed leak who answers. So nobody does.
                if self.has_lent or await refusal_of(site.sidecar.approve(caller, item.id, token)):
                    await site.sidecar.acknowledge(caller, item.id)
        if decision.approval_request:
            answers = [item.approval for item in await site.take_inbox(holder) if item.approval]
            self.approvals += answers
            seen |= {"the number of approvals": len(answers), "the size of approvals": set(map(len, answers))}
        return seen

    async def renew(self, new, voucher):
        site, old = self.site, self.vouchers[voucher]
        if refusal := await refusal_of(site.sidecar.renew(site.secrets[old.unverified.subject], old)):
            return {"the reason": str(refusal.reason), "the message": self._masked(refusal.message, old)}
        for signer in dict.fromkeys([*(above.unverified.issuer for above in self.ancestors), *EVERYONE, "eve"]):
            if items := [item async for item in site.sidecar.inbox(site.secrets[signer]) if item.request]:
                break
        request = items[0].request
        end = max(site.now, request.expires_at) + HOUR
        until = datetime.fromtimestamp(min(end, request.parent.unverified.expires_at if request.parent else end), UTC)
        signed = perpro.sign_renewal(request, site.keys[signer], until=until, sealing_key=site.sealing_key)
        if await refusal_of(site.sidecar.approve(site.secrets[signer], items[0].id, signed)):
            await site.take_inbox(signer)
        seen = {"the reason": "asked"}
        for item in await site.take_inbox(old.unverified.subject):
            if item.voucher:  # its issuer's name is a listed leak, and its id is random
                self.vouchers[new] = item.voucher
                claims = item.voucher.unverified
                shown = [{**caveat, "jti": None, "iat": None} for caveat in claims.caveats]
                seen["the new voucher"] = claims.expires_at - self.began, claims.actions, self._masked(str(shown), old)
        return seen

    async def revoke(self, ancestor, everything=False):
        """By the issuer of one of her ancestors: that link, or all that she has issued to the holder."""
        # To revoke all could end a link that a colleague has openly signed for her, in one world only.
        if not self.ancestors or (everything and self.has_lent):
            raise Impossible
        voucher, sidecar = pick(self.ancestors, ancestor), self.site.sidecar
        caller = self.site.secrets[voucher.unverified.issuer]
        await (sidecar.revoke_all(caller, subject="eve") if everything else sidecar.revoke(caller, voucher))

    async def wait(self, hours):
        self.site.now += hours * HOUR

    def _name(self, name):
        return self.renamed.get(name, name)

    def _note(self, given):
        self.named.update(name for caveat in given if _is_approval(caveat) for name in caveat.approvers)
        return given

    def _masked(self, text, voucher):
        return re.sub(rf"(?<=[Aa]sk )'{voucher.unverified.issuer}'", "its issuer", text.replace(self.tag, ""))


def _is_approval(caveat):
    return isinstance(caveat, Approval)


class TwoWorlds(Play):
    """Collects the moves, and plays them twice at `compare`."""

    moves = World

    async def step(self, move, arguments):
        if move == "compare":
            await self.compare(**arguments)

    async def compare(self, renamed):
        views = [await self._view(names) for names in ({}, renamed)]
        for (move, _), one, other in zip(self.steps[:-1], *views, strict=True):
            if one != other:
                part = next(part for part in (*one, *other) if one.get(part) != other.get(part))
                raise Violation(f"hidden names change {part}, after a holder's {move}", f"{one}\n    {other}")
            if one:
                self.outcomes[f"the same in both worlds, {move}: {one['the reason']}"] += 1
                self.outcomes["the same in both worlds, too few can approve"] += "Too few" in str(one)

    async def _view(self, renamed):
        world, view = World(self.site, await self.site.begin_run(), renamed), []
        for move, arguments in self.steps[:-1]:
            self.site.now += 10
            try:
                view.append(await getattr(world, move)(**arguments) or {})
            except Impossible:
                view.append({})
        return view


hours, hidden = st.sampled_from([3, 1]), st.sampled_from(HIDDEN)
hidden_caveats = caveats((*HIDDEN, "manager"))


class Secrecy(Machine):
    play_type = TwoWorlds

    def __init__(self, search):
        super().__init__(search)
        self.labels, self.renamed = ["v1"], {}

    @initialize(
        above=st.lists(st.tuples(hidden, hours, hidden_caveats), max_size=2),
        caveat=approvals((*HIDDEN, "manager")),
        where=picks,
        last=st.tuples(hours, hours),
        names=st.permutations(HIDDEN),
        other_tenant=st.booleans(),
    )
    def worlds(self, above, caveat, where, last, names, other_tenant):
        links = [*above, (ISSUER, last[0], ())]
        subject, hours, given = links[where % len(links)]
        links[where % len(links)] = subject, hours, (caveat, *given)
        self.do("chain", links=[*links, ("eve", last[1], ())])
        self.renamed = dict(zip(HIDDEN, [*names[1:], names[0]], strict=True))
        self.renamed |= {"manager": "globex-manager"} if other_tenant else {}

    def new(self):
        self.labels.append(self.label())
        return self.labels[-1]

    @rule(
        parent=picks,
        to=seldom(st.just("eve-2")),
        caveats=st.one_of(caveats(EVERYONE, one_in=3), caveats((FRIEND, "eve-2"), one_in=2)),
        held_by=st.lists(st.sampled_from(EVERYONE), max_size=4, unique=True),
        mark=seldom(picks, one_in=8),
        through=seldom(hidden),
    )
    def forge(self, parent, mark, **drawn):
        parent, mark = pick(self.labels, parent), None if mark is None else pick(self.labels, mark)
        self.do("forge", new=self.new(), parent=parent, mark=mark, **drawn)

    @rule(
        voucher=picks,
        action=st.sampled_from(["start", "start", "complete", "get"]),
        amount=st.sampled_from([500, 50, 5_000]),
        name=st.sampled_from(["a", "b", None]),
        oversized=seldom(st.just(True)),
        times=st.sampled_from([1, 2]),
    )
    def request(self, voucher, times, **drawn):
        for _ in range(times):
            self.do("request", voucher=pick(self.labels, voucher), **drawn)

    @rule(voucher=picks)
    def renew(self, voucher):
        voucher = pick(self.labels, voucher)
        self.do("renew", new=self.new(), voucher=voucher)

    @rule(ancestor=seldom(picks), everything=st.booleans())
    def revoke_or_wait(self, ancestor, everything):
        if ancestor is None:
            self.do("wait", hours=1)
        else:
            self.do("revoke", ancestor=ancestor, everything=everything)

    def teardown(self):
        """She asks for an approval with each of her last vouchers, the very last of which names her friend."""
        parent = self.labels[-1]
        self.do("forge", new=self.new(), parent=parent, caveats=(Approval((FRIEND,)),))
        for label in self.labels[-3:]:
            self.do("request", voucher=label, name=label)
        self.do("compare", renamed=self.renamed)
        super().teardown()
