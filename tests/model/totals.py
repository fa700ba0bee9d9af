"""Requests under totals, at a real sidecar and in the model. The test plays the gateway and its engine."""

import hashlib
import json
import re
from dataclasses import dataclass, replace
from decimal import Decimal

import perpro
from perpro._clients.messages import credentials_message, read_decision
from perpro.v1 import voucher_service_pb2 as pb
from tests.minting import b64
from tests.model.caveats import APPROVER, total_json
from tests.model.machine import Impossible, Made, Violation
from tests.model.rights import Rights
from tests.model.site import ENGINE, WORKFLOW, approval_request
from tests.model.total_rules import Ask, Books, Counter, Draw, next_period

FIRST_DAY = 2_524_608_000  # in 2050, so that no run depends on today's date
GIVE_BACK_WITHIN = 3_000
WATCHED = 3


@dataclass(frozen=True)
class Instance:
    counters: frozenset
    origins: frozenset


MISSING = Instance(frozenset(), frozenset())


@dataclass(frozen=True)
class Pending:
    """Allowed, and not acted on."""

    draw: Draw
    draw_id: str
    since: int


class Drawing(Rights):
    def __init__(self, site):
        super().__init__(site)
        self.books = Books()
        self.instances, self.pending = Made(), Made()
        self.keys_acted_on = set()
        self.skipping = set()
        """The vouchers that a renewal has made by skipping links."""

    async def step(self, move, arguments):
        self.books.now = self.site.now + self.seconds_per_step
        await super().step(move, arguments)

    async def begin_before(self, per, minutes):
        self.site.now = next_period(per, max(self.site.now, FIRST_DAY) + 60 * minutes) - 60 * minutes

    async def pause(self, minutes):
        self.site.now += 60 * minutes
        self.books.now = self.model.now = self.site.now

    # Vouchers

    def _counters(self, totals, issuer, parent=None, names=()):
        signers = frozenset({issuer, *(link.issuer for link in (self.vouchers[parent].link.chain if parent else ()))})
        return tuple(Counter(total, signers, names[at] if names else None) for at, total in enumerate(totals))

    async def issue(self, new, owner, to, hours, totals=()):
        await super().issue(new, owner, to, hours, self._counters(totals, owner))

    async def delegate(self, new, parent, to, hours=None, totals=()):
        counters = self._counters(totals, self.vouchers[parent].link.subject, parent)
        await super().delegate(new, parent, to, hours, counters)

    async def imitate(self, new, parent, to, original, copies, changes=()):
        """She writes the caveats of any link into one of her own, with its `jti` or the names of its counters."""
        by, held = self.vouchers[parent].link.subject, self.vouchers[original]
        totals, leaf = [one.total for one in held.link.caveats], held.real.unverified
        written = [caveat.get("unless", [caveat])[0] for caveat in leaf.caveats]
        names = [one.get("counter") or _hashed(leaf.id.partition("~")[0], one) for one in written]
        counters = self._counters(
            [replace(total, **dict(changes)) for total in totals], by, parent, names if "counter" in copies else ()
        )
        await self.forge(new, by, to, parent, original if "id" in copies else None, counters)
        self.books.forgers.add(by)

    async def sign_renewal(self, new, hours=1):
        old, replaced, _ = self.waiting or (None, (), None)
        await super().sign_renewal(new, hours)
        if new in self.vouchers and len(replaced) > 1 and any(link.caveats for link in replaced):
            self.outcomes["a renewal moves a total"] += 1
            self.outcomes["a renewal moves a total again"] += bool(self.skipping & set(old.link.chain))
            self.skipping.add(self.vouchers[new].link)

    # Requests

    async def request(self, voucher, action, instance, amount=None, key=None, approved=False, fails=False, slow=None):
        """As a gateway. If the request has no effect, it gives back at once, or later under the label `slow`."""
        if action != "start":
            self.instances[instance]
        ask = self._ask(voucher, action, instance, amount, key)
        is_known = (ask.subject, key) in self.keys_acted_on
        if (allowed := await self._verify(voucher, ask, approved=approved, is_known=is_known)) is None:
            return
        pending, origins = allowed
        is_reached = action == "start" or self._check_reach(ask, origins <= self.instances[instance].origins)
        if fails or is_known or not is_reached:
            self.pending[slow or "at once"] = pending
            if not slow:
                await self.give_back("at once")
            return
        self.books.act(pending.draw)
        self.keys_acted_on |= {(ask.subject, key)} if key else set()
        if action == "start":
            self.instances[instance] = Instance(ask.counters, origins)
        if overdrawn := self.books.overdrawn(ask.wants()):
            raise Violation("what took effect passes a bound", str(overdrawn[0].total))

    async def ask_directly(self, new, voucher, action, instance, amount=None, key=None):
        """The holder calls the sidecar herself, for any instance. That has no effect, and she can give it back."""
        if allowed := await self._verify(voucher, self._ask(voucher, action, instance, amount, key)):
            self.pending[new] = allowed[0]

    async def try_out(self, voucher, action, instance, amount=None):
        async def answer(ask):
            check = pb.Check(**self._target(voucher, ask))
            request = pb.BatchVerifyRequest(credentials=self._credentials(voucher), checks=[check], dry_run=True)
            return (await self.site.stub.BatchVerify(request)).results[0]

        response = await answer(ask := self._ask(voucher, action, instance, amount, None))
        if (reaches := self._reaches(voucher, ask)) is False:
            self._check_as_if_missing(voucher, response, await answer(replace(ask, instance="missing")), "a dry run")
        elif reaches:
            self._judge(voucher, ask, read_decision(response.decision))

    async def give_back(self, draw):
        if self.site.now - (pending := self.pending[draw]).since > GIVE_BACK_WITHIN:
            raise Impossible
        await self.site.stub.GiveBack(pb.GiveBackRequest(draw_id=pending.draw_id))
        self.outcomes["a give-back of what was relied on" if self.books.give_back(pending.draw) else "a give-back"] += 1

    def _ask(self, voucher, action, instance, amount, key):
        link = self.vouchers[voucher].link
        counters = frozenset(counter for one in link.chain for counter in one.caveats)
        return Ask(counters, link.subject, action, instance, amount, key)

    def _credentials(self, voucher):
        return credentials_message(self.site.secrets[self.vouchers[voucher].link.subject], "")

    def _target(self, voucher, ask):
        facts = pb.Facts(
            variables="" if ask.amount is None else f'{{"amount{self.tag}":{ask.amount}}}',
            idempotency_key=ask.key + self.tag if ask.key else "",
            is_first=ask.is_first,
            checks_origins=True,
            instance_origins=() if ask.action == "start" else sorted(self.instances.get(ask.instance, MISSING).origins),
            **{"creates" if ask.action == "start" else "instance": ask.instance + self.tag},
        )
        token = self.vouchers[voucher].real.token
        return {"voucher": token, "engine": ENGINE, "workflow": WORKFLOW, "action": ask.action, "facts": facts}

    async def _verify(self, voucher, ask, *, approved=False, is_known=False):
        """What is drawn and the origins, if the request is allowed. `is_known` if its key has been acted on."""
        response = await self._send(voucher, ask)
        if self._is_unreached(voucher, ask, response):
            if approved:  # it must not bind the instance's values
                response = await self._send(voucher, ask, approved=True)
            missing = await self._send(voucher, replace(ask, instance="missing"), approved=approved)
            self._check_as_if_missing(voucher, response, missing, "a request")
            return None
        if self._is_repeat(voucher, ask, response):
            if approved:  # it must not use the approval up
                self._is_repeat(voucher, ask, await self._send(voucher, ask, approved=True))
            if is_known:
                return None
            response = await self._send(voucher, ask := replace(ask, is_first=True))
            self._is_repeat(voucher, ask, response)
            self.outcomes["a repeat with no first is decided anew"] += 1
        self._judge(voucher, ask, decision := read_decision(response.decision))
        if approved := approved and decision.reason == "approval_required":
            response = await self._send(voucher, ask, approved=True)
            self._judge(voucher, ask, decision := read_decision(response.decision), is_approved=True)
        if not decision.allowed:
            return None
        if response.drew != bool(ask.wants()):
            raise Violation("the sidecar does not say whether there is something to give back")
        draw = self.books.allow(ask, is_approved=approved)
        return Pending(draw, self._draw_id(), self.site.now), frozenset(response.origins)

    def _draw_id(self):
        return f"the-draw-of-step-{len(self.steps)}{self.tag}"

    async def _send(self, voucher, ask, *, approved=False):
        """A step draws once at most, so all its calls have one draw id."""
        target = self._target(voucher, ask)
        request = pb.VerifyRequest(credentials=self._credentials(voucher), draw_id=self._draw_id(), **target)
        if approved:
            request.approval_id = request.draw_id
            request.approvals.append(self._approval(voucher, request))
        return await self.site.stub.Verify(request)

    def _is_sound(self, voucher, ask):
        """Otherwise it may be denied before anything is looked up."""
        is_live = not self.model.why_not_live(self.vouchers[voucher].link)
        return is_live and not any(ask.lacks_amount(one) and not one.total.excuses for one in ask.counters)

    def _is_repeat(self, voucher, ask, response):
        expected = self._is_sound(voucher, ask) and self.books.is_repeat(ask)
        if expected not in (None, response.is_repeat):
            raise Violation("a repeat is not known" if expected else "a new request is taken for a repeat")
        if response.is_repeat and (response.drew or not read_decision(response.decision).allowed):
            raise Violation("a repeat draws, or is denied")
        self.outcomes["a repeat draws nothing"] += response.is_repeat
        return response.is_repeat

    def _approval(self, voucher, request):
        held = self.vouchers[voucher]
        shown = approval_request(
            held.real,
            id=request.approval_id,
            presenter=held.link.subject,
            engine=ENGINE,
            action=request.action,
            instance=request.facts.instance,
            variables=request.facts.variables or "{}",
        )
        return perpro.sign_approval(shown, self.site.keys[APPROVER], approver=APPROVER)

    def _judge(self, voucher, ask, decision, *, is_approved=False):
        link, books = self.vouchers[voucher].link, self.books
        surely, perhaps = books.surely_passed(ask), books.perhaps_passed(ask)
        why_not = self.model.why_not_live(link)
        if not why_not and any(not one.total.excuses for one in surely):
            why_not = "it passes a bound"
        elif not why_not and surely and not is_approved:
            why_not = "it passes a bound that needs approval"
        may_ask = any(one.total.excuses for one in perhaps) or books.may_change_approved_value(ask)
        may_refuse = {
            "caveat_failed": any(not one.total.excuses for one in perhaps),
            "approval_required": may_ask and not is_approved,
        }.get(decision.reason)
        what = "an approved request" if is_approved else "a start" if ask.action == "start" else "a later request"
        self._compare(what, why_not, None if decision.allowed else decision, may_refuse)
        if not self.model.why_not_live(link) and not decision.allowed and perhaps.isdisjoint(link.caveats):
            self._check_tells_nothing(link, decision.message)

    def _check_tells_nothing(self, link, message):
        words = set(re.findall(r"[\w-]+", message.replace(repr(link.issuer), "")))
        hidden = {"day", "week", "month", "year", "total", "left", APPROVER, *(one.issuer for one in link.chain)}
        if words & hidden or any(char.isdigit() for word in words for char in word):
            raise Violation("a denial tells of an ancestor's total", message)
        self.outcomes["a denial by an ancestor's total tells nothing"] += 1

    # Own instances

    def _reaches(self, voucher, ask):
        """As far as the answer depends on it."""
        if ask.action == "start" or self.model.why_not_live(self.vouchers[voucher].link):
            return True
        return self.books.reaches(ask, self.instances.get(ask.instance, MISSING).counters)

    def _is_unreached(self, voucher, ask, response):
        """The sidecar judges this for a request that sets values, and the gateway for any other."""
        if ask.action != "start" and ask.amount is not None and self._is_sound(voucher, ask):
            return not self._check_reach(ask, not response.instance_unreached)
        if response.instance_unreached and self._reaches(voucher, ask):
            raise Violation("a voucher does not reach an instance that was started under it")
        return response.instance_unreached

    def _check_reach(self, ask, is_reached):
        expected = self.books.reaches(ask, self.instances.get(ask.instance, MISSING).counters)
        if is_reached and expected is False:
            raise Violation("a voucher reaches an instance that was not started under it")
        if expected and not is_reached:
            raise Violation("a voucher does not reach an instance that was started under it")
        is_limited = any(one.total.kind == "own_instances" for one in ask.counters)
        self.outcomes[f"own instances: {'reached' if is_reached else 'hidden'}"] += is_limited
        return is_reached

    def _check_as_if_missing(self, voucher, response, missing, what):
        """That it has changed nothing shows in the counts and answers that follow."""
        decision, link = read_decision(response.decision), self.vouchers[voucher].link
        for one in (response, missing):
            one.decision.ClearField("id")
        if decision.allowed or response.drew or response != missing:
            raise Violation(f"{what} tells an unreached instance from a missing one", f"{response}{missing}")
        if not link.caveats:
            self._check_tells_nothing(link, decision.message)
        self.outcomes[f"{what} on an unreached instance is as on a missing one"] += 1

    # What holders are shown

    async def check(self, move):
        """Each of the newest holders sees her own link's counts, and they are right."""
        if move in ("request", "ask_directly", "try_out", "give_back", "sign_renewal", "imitate"):
            live = {label: held.link for label, held in self.vouchers.items() if not self.model.why_not_live(held.link)}
            for label in [label for label, link in live.items() if link.caveats][-WATCHED:]:
                await self.look(label)

    async def look(self, voucher):
        held, books = self.vouchers[voucher], self.books
        request = pb.GetTotalsRequest(credentials=self._credentials(voucher), voucher=held.real.token)
        response = await self.site.stub.GetTotals(request)
        decision, why_not = read_decision(response.decision), self.model.why_not_live(held.link)
        self._compare("a look at totals", why_not, None if decision.allowed else decision)
        own = [] if why_not else [one for one in held.link.caveats if one.total.kind != "own_instances"]
        shown = [json.loads(item.caveat) | {"counter": None} for item in response.items]
        if shown != [total_json(one.total, self.tag) | {"counter": None} for one in own]:
            raise Violation("a holder is shown other totals than her own link's", str(shown))
        for counter, item in zip(own, response.items, strict=True):
            total, used = counter.total, Decimal(item.used)
            least, most = books.least(counter), books.most(counter)
            if not least <= used <= most:
                detail = f"{voucher}: {total} has used {used}, and not {least} to {most}"
                raise Violation(f"a counter has counted too {'little' if used < least else 'much'}", detail)
            if (settled := books.settled(counter)) not in (None, used):
                raise Violation("a count is not what took effect", f"{voucher}: {total} has {used}, and not {settled}")
            self.outcomes["a count equals what took effect"] += settled is not None
            resets_at = next_period(total.per, self.site.now) if total.per else 0
            if (Decimal(item.left), item.resets_at) != (max(total.at_most - used, 0), resets_at):
                raise Violation("a holder is told wrongly what is left, or until when", str(item))
            kind = "a forger's count" if books.is_spoilt(counter) else "a count"
            self.outcomes[f"{kind} is {'exact' if least == most else 'within its bounds'}"] += 1


def _hashed(*parts):
    """A counter's first name, from docs/reference/voucher-format.md."""
    return b64(hashlib.sha256(json.dumps(parts, sort_keys=True, separators=(",", ":")).encode()).digest())
