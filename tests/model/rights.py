"""Each move is made at a real sidecar and in the model, and their answers must agree."""

import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import perpro
from tests.model.caveats import as_json, for_signer
from tests.model.machine import Impossible, Made, Play, Violation, refusal_of
from tests.model.rules import Approval, Link, Model, Request
from tests.model.site import DEPUTY, DISHONEST, ENGINE, HOUR, KEYS, OPERATOR, TENANTS, WORKFLOW, approval_request

ACTIONS = ("complete", "get", "start")
LONGEST_CHAIN = 8
APPROVAL_LIFETIME = 900


@dataclass(frozen=True)
class Held:
    link: Link
    real: perpro.Voucher
    marked: frozenset = frozenset()
    """Who wrote a `jti` in a `held_by` of its chain. The product may refuse that, but must give nothing more for it."""


class Rights(Play):
    def __init__(self, site):
        super().__init__(site)
        self.model = Model(TENANTS, KEYS, OPERATOR, DEPUTY)
        self.vouchers = Made()
        self.waiting = None
        """The renewal request that its signer has read."""
        self.tokens = []
        """Every approval so far, with its request and approver. All are sent with every request."""
        self._began = site.now

    async def step(self, move, arguments):
        self.model.now = self.site.now + self.seconds_per_step
        await super().step(move, arguments)

    async def check(self, move):
        """Every voucher works if, and only if, the model says so."""
        if move in ("request", "approve_unasked", "ask_renewal") or not self.vouchers:
            return
        checks = [perpro.Check(held.real, "get") for held in self.vouchers.values()]
        decisions = await self.site.sidecar.verify_batch(self.site.secrets[DEPUTY], checks)
        wrong = []
        for (label, held), decision in zip(list(self.vouchers.items()), decisions, strict=True):
            try:
                why_not = self.model.why_not_live(held.link)
                self._compare("a voucher", why_not, None if decision.allowed else decision, held.marked, label)
            except Violation as violation:
                wrong.append(Violation(violation.kind, violation.detail, goes_on=True))
                del self.vouchers[label]  # so that a common violation does not hide a rare one
        if wrong:
            raise wrong[0]

    def _compare(self, what, why_not, refusal, may_refuse=False, detail=""):
        if why_not and refusal is None:
            raise Violation(f"{what} is allowed, though {why_not}", detail)
        if refusal is not None and not why_not and not may_refuse:
            raise Violation(f"{what} is refused ({refusal.reason}) for no reason", f"{detail} {refusal.message}")
        self.outcomes[f"{what}: {why_not or ('allowed' if refusal is None else 'refused, as it may be')}"] += 1

    # Signing

    async def issue(self, new, owner, to, hours, caveats=()):
        now = self.site.now
        real = perpro.issue(
            self.site.keys[owner],
            issuer=owner,
            subject=to,
            engine=ENGINE,
            workflow=WORKFLOW,
            actions=ACTIONS,
            valid_for=f"{hours}h",
            caveats=[for_signer(caveat, self.tag) for caveat in caveats],
        )
        self.vouchers[new] = Held(Link(owner, to, new, now, now + hours * HOUR, frozenset(ACTIONS), caveats), real)

    async def delegate(self, new, parent, to, hours=None, caveats=(), without=None):
        held, now = self._extensible(parent), self.site.now
        above = held.link
        if above.expires <= now:
            raise Impossible
        expires, actions = min(above.expires, now + (hours or 99) * HOUR), above.actions - {without}
        real = perpro.delegate(
            held.real,
            self.site.keys[above.subject],
            subject=to,
            sealing_key=self.site.sealing_key,
            actions=sorted(actions),
            until=datetime.fromtimestamp(expires, UTC),
            caveats=[for_signer(caveat, self.tag) for caveat in caveats],
        )
        link = Link(above.subject, to, new, now, expires, actions, caveats, above)
        self.vouchers[new] = Held(link, real, held.marked)

    async def forge(
        self, new, by, to, parent=None, id_of=None, caveats=(), held_by=(), mark=None, date=None, wider=None
    ):
        """`id_of` and `mark` are vouchers whose `jti` she copies, into her link and into its `held_by` caveats."""
        held, now = parent and self._extensible(parent), self.site.now
        copied, marked = id_of and self.vouchers[id_of], mark and self.vouchers[mark].real.unverified
        expires = (held.link.expires if held else now + HOUR) + (HOUR if wider == "time" else 0)
        actions = held.link.actions if held and wider != "actions" else frozenset(ACTIONS)
        issued = {None: now, "early": self._began, "ahead": now + HOUR // 2}[date]
        members = {"jti": marked.id, "iat": marked.issued_at} if marked else {}
        written = [as_json(caveat, self.tag) for caveat in caveats]
        written += [{"type": "held_by", "principal": name, **members} for name in held_by]
        jti = copied.real.unverified.id if copied else f"{new}{self.tag}"
        claims = {"jti": jti, "iat": issued, "exp": expires, "actions": sorted(actions), "caveats": written or ...}
        real = self.site.mint(by, to, held and held.real, **claims)
        caveats = tuple(c.barring(set(held_by)) if isinstance(c, Approval) and by == to else c for c in caveats)
        link = Link(by, to, copied.link.id if copied else new, issued, expires, actions, caveats, held and held.link)
        markers = (held.marked if held else frozenset()) | ({by} if marked and held_by else set())
        self.vouchers[new] = Held(replace(link, held_by=tuple(held_by)), real, markers)

    def _extensible(self, label):
        if len((held := self.vouchers[label]).link.chain) >= LONGEST_CHAIN:
            raise Impossible
        return held

    async def wait(self, hours):
        self.site.now += hours * HOUR
        self.model.now = self.site.now

    # Revocation

    async def revoke(self, voucher, by, with_token=True):
        held, sidecar, caller = self.vouchers[voucher], self.site.sidecar, self.site.secrets[by]
        leaf = held.real.unverified
        call = (
            sidecar.revoke(caller, held.real) if with_token else sidecar.revoke_id(caller, leaf.id, issuer=leaf.issuer)
        )
        may = self.model.revoke(by, held.link, with_token=with_token)
        self._compare("a revocation", None if may else "it is not the caller's to revoke", await refusal_of(call))

    async def revoke_all(self, issuer, by, to=None):
        call = self.site.sidecar.revoke_all(self.site.secrets[by], subject=to, issuer=issuer)
        may = self.model.revoke_all(by, issuer, to)
        self._compare("revoking all", None if may else "they are not the caller's to revoke", await refusal_of(call))

    # Renewal

    async def ask_renewal(self, voucher):
        held, site = self.vouchers[voucher], self.site
        if self.waiting:
            await site.take_inbox(self.waiting[1][-1].issuer)
            self.waiting = None
        replaced = self.model.replaced(held.link)
        if held.marked & {link.issuer for link in replaced[-1:]}:
            raise Impossible  # she would only confuse the ids of her own grants
        refusal = await refusal_of(site.sidecar.renew(site.secrets[held.link.subject], held.real))
        self._compare("asking for a renewal", self.model.why_not_renew(held.link), refusal, held.marked)
        if refusal is None:
            items = [item async for item in site.sidecar.inbox(site.secrets[replaced[-1].issuer])]
            if len(items) != 1 or not items[0].request:
                raise Violation("a renewal request does not reach the nearest issuer who can grant it")
            self.waiting = held, replaced, items[0]

    async def sign_renewal(self, new, hours=1):
        if not self.waiting or self.waiting[1] != self.model.replaced(self.waiting[0].link):
            raise Impossible
        (held, replaced, item), self.waiting, site = self.waiting, None, self.site
        signer, parent = replaced[-1].issuer, replaced[-1].parent
        expires = max(site.now, held.link.expires) + hours * HOUR
        expires = min(expires, parent.expires) if parent else expires
        until = datetime.fromtimestamp(expires, UTC)
        real = perpro.sign_renewal(item.request, site.keys[signer], until=until, sealing_key=site.sealing_key)
        refusal = await refusal_of(site.sidecar.approve(site.secrets[signer], item.id, real))
        self._compare("a renewal", self.model.why_not_renew(held.link), refusal, held.marked)
        answers = await site.take_inbox(held.link.subject)
        if refusal is not None:
            await site.take_inbox(signer)
            return
        if [answer.voucher for answer in answers] != [real]:
            raise Violation("a renewal does not reach its holder")
        self.vouchers[new] = Held(self.model.renewal(held.link, replaced, expires), real, held.marked)
        self.outcomes["a renewal that skips links"] += len(replaced) > 1

    # Requests and approvals

    async def request(self, voucher, action, values, instance=None, name=None, by=None, unwilling=()):
        """With a `name`, approvers are asked. Those who find it in their inbox sign it, unless `unwilling`."""
        held, request, site = (
            self.vouchers[voucher],
            self._request(voucher, action, values, instance, name, by),
            self.site,
        )
        self.tokens = self.tokens[-16:]
        self.model.approvals = {(asked, approver): expires for _, asked, approver, expires in self.tokens}
        decision = await site.sidecar.verify(
            site.secrets[request.presenter],
            held.real,
            engine=ENGINE,
            workflow=WORKFLOW,
            action=action,
            instance=instance and instance + self.tag,
            variables=self._variables(request),
            approval_id=name and name + self.tag,
            approvals=[token for token, *_ in self.tokens] if name else (),
        )
        why_not, needs = self.model.why_not_allow(request), self.model.needs(request)
        if why_not == "it lacks approvals" and decision.allowed:
            why_not += self._what_counted(request)
        may_refuse = held.marked or self._has_used_id(request)
        what = "a request that needs approval" if needs and not self.model.why_not_ask(request) else "a request"
        self._compare(what, why_not, None if decision.allowed else decision, may_refuse)
        if decision.allowed:
            if decision.tenant != self.model.tenant(held.link):
                raise Violation("a request is allowed for the wrong tenant")
            self.model.allow(request)
        elif name and decision.reason == "approval_required":
            asked = await self._answer_inboxes(request, unwilling)
            if not may_refuse:
                self._check_asked(request, needs, asked)

    async def approve_unasked(self, approver, voucher, action, values, instance=None, name=None, by=None):
        request = self._request(voucher, action, values, instance, name, by)
        if not name:
            raise Impossible
        shown = approval_request(
            self.vouchers[voucher].real,
            id=name + self.tag,
            presenter=request.presenter,
            engine=ENGINE,
            action=action,
            instance=instance + self.tag if instance else "",
            variables=json.dumps(self._variables(request), sort_keys=True, separators=(",", ":")),
        )
        self._keep(perpro.sign_approval(shown, self.site.keys[approver], approver=approver), request, approver)

    def _request(self, voucher, action, values, instance, name, by):
        link = self.vouchers[voucher].link
        return Request(link, by or link.subject, action, instance, tuple(sorted(values.items())), name)

    def _variables(self, request):
        return {name + self.tag: value for name, value in request.values}

    def _keep(self, token, request, approver):
        self.tokens.append((token, request, approver, self.site.now + APPROVAL_LIFETIME))

    async def _answer_inboxes(self, request, unwilling):
        """Gives who was asked."""
        site, asked = self.site, set()
        named = [c for link in request.voucher.chain for c in link.caveats if isinstance(c, Approval)]
        named += [guard.need for guard in self.model.seen]
        for approver in sorted({name for caveat in named for name in caveat.approvers}):
            caller = site.secrets[approver]
            for item in [item async for item in site.sidecar.inbox(caller) if item.approval_request]:
                asked.add(approver)
                token = perpro.sign_approval(item.approval_request, site.keys[approver], approver=approver)
                if approver in unwilling or await refusal_of(site.sidecar.approve(caller, item.id, token)):
                    await site.sidecar.acknowledge(caller, item.id)
                    continue
                for answer in [
                    one async for one in site.sidecar.inbox(site.secrets[request.presenter]) if one.approval
                ]:
                    await site.sidecar.acknowledge(site.secrets[request.presenter], answer.id)
                    self._keep(answer.approval, request, approver)
        return asked

    def _check_asked(self, request, needs, asked):
        model = self.model
        unmet = [(need, model.eligible(need, request)) for need in needs if not model.is_met(need, request)]
        if all(len({KEYS[name] for name in eligible}) >= need.needed for need, eligible in unmet):
            signed = {name for (one, name), end in model.approvals.items() if one == request and end > model.now}
            if missed := {name for _, eligible in unmet for name in eligible} - model.aliases(asked | signed):
                raise Violation("an eligible approver is not asked", ", ".join(sorted(missed)))

    def _has_used_id(self, request):
        """Under any voucher of the same grant. The product may take that for the same request."""
        twin = replace(request, voucher=None), request.voucher.grant
        return any((replace(used, voucher=None), used.voucher.grant) == twin for used in self.model.used)

    def _what_counted(self, request):
        """The likely cause, so that a search tells the kinds of wrong approval apart."""
        model, signed = self.model, self.model.approvals
        named = {name for need in model.needs(request) for name in need.approvers}
        twins = [other.voucher for other, _ in signed if replace(other, voucher=request.voucher) == request != other]
        if tenants := {model.tenant(twin) for twin in twins if twin.grant == request.voucher.grant}:
            return f" (it has some for another {'chain' if model.tenant(request.voucher) in tenants else 'tenant'})"
        if any(other == request and name in named & set(DISHONEST) for other, name in signed):
            return " (it has one from a person with two names)"
        return ""
