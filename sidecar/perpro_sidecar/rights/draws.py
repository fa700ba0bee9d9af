"""What one request draws on the totals of its chain, and giving that back.

1. A request draws on all its counters or on none.
2. A request that sets a budget's variable moves its instance's `Mark` on that budget.
3. A request that repeats an idempotency key draws nothing, and may have no effect. So one draw pays for one effect.
"""

import secrets
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

from perpro import Budget, Denied, FourEyes, Reason
from perpro._core.chain import Chain, Fault
from perpro._core.counters import Counter, Demand
from perpro._core.denials import own_total_used_up
from perpro._core.receipts import canonical_digest
from perpro._core.request import Request
from perpro._core.totals import EXACT, as_text, period_at, surplus
from perpro._core.verifier import caveat_failed
from perpro_sidecar.rights.marks import Mark, Payment
from perpro_sidecar.store.ledger import Rows

_GIVE_BACK_WITHIN, _REPEAT_WITHIN = 3_600, 30 * 86_400


@dataclass(frozen=True, slots=True)
class Count:
    """A counter's row for one period."""

    name: str
    resets_at: int | None

    @classmethod
    def of(cls, counter: Counter, now: float) -> "Count":
        start, end = period_at(counter.total.per, now) or (None, None)
        return cls(f"count {counter.key} {start} {end}", end)

    @property
    def forget_at(self) -> int | None:
        return None if self.resets_at is None else self.resets_at + _REPEAT_WITHIN


@dataclass(frozen=True, slots=True)
class Share:
    """A demand, as the counter stands."""

    counter: Counter
    count: Count
    mark: str | None
    amount: Decimal
    is_raise: bool
    drawn: Decimal
    used: Decimal
    is_beyond: bool


class ApprovalNowNeeded(Denied):
    """Other requests have brought a running total to its bound since this one was judged."""

    def __init__(self) -> None:
        super().__init__(Reason.UNAVAILABLE, "Other requests are drawing on this voucher's totals. Try again.")


class Draw:
    def __init__(
        self,
        chain: Chain,
        request: Request,
        demands: Sequence[Demand],
        now: float,
        key: str = "",
        draw_id: str = "",
    ) -> None:
        self._chain, self._now = chain, now
        instance = request.instance or request.creates
        self._wants = [(one, Count.of(one.counter, now), _mark_name(one.counter, instance)) for one in demands]
        what = [request.action, request.instance, request.variables, request.unnamed, request.detail]
        same = [key, chain.leaf.subject, sorted({one.counter.key for one in demands}), what]
        self._key = f"key {canonical_digest(same)}" if key else None
        self._claim = claim_name(draw_id) if draw_id else None
        names = [name for _, count, mark in self._wants for name in (count.name, mark)]
        self.names = [name for name in (self._key, self._claim, *names) if name]

    def is_repeat(self, rows: Rows) -> bool:
        return self._key is not None and rows.get(self._key) is not None

    def beyond(self, rows: Rows) -> list[Share]:
        """The totals in an `unless` that the request would pass. If it would pass any other, it is denied."""
        return self._beyond(list(self._shares(rows)))

    async def make_unless_repeat(self, rows: Rows) -> bool:
        """Whether it has drawn."""
        return not self.is_repeat(rows) and await self.make((), rows)

    async def make(self, approved: Collection[FourEyes], rows: Rows) -> bool:
        """`approved` are the chain's caveats whose approvers have agreed to the request."""
        if self._claim and rows.get(self._claim):
            raise Denied(Reason.UNAVAILABLE, "The draw's id has been used. Send the request again with a new one.")
        shares = list(self._shares(rows))
        if not {id(share.counter.approval) for share in self._beyond(shares)} <= set(map(id, approved)):
            raise ApprovalNowNeeded
        token, until, parts = secrets.token_hex(8), int(self._now) + _GIVE_BACK_WITHIN, []
        # An issuer can write one counter twice.
        for share in {one.count.name: one for one in sorted(shares, key=lambda one: one.drawn)}.values():
            rows.add(count := share.count.name, share.drawn, share.count.forget_at)
            if share.mark:
                payment = Payment(
                    token=token,
                    amount=share.amount,
                    is_raise=share.is_raise,
                    drawn={count: share.drawn},
                    settles_at=until,
                )
                (mark := _mark_in(rows, share.mark)).add(payment, self._now)
                rows.put(share.mark, mark.model_dump(mode="json"), is_lasting=True)
            parts.append({"count": count, "drawn": as_text(share.drawn), "mark": share.mark})
        if self._key:  # once two requests have drawn under it, giving one back must not forget it
            first = {"version": 1, "token": None if self.is_repeat(rows) else token}
            rows.put(self._key, first, int(self._now) + _REPEAT_WITHIN, is_lasting=True)
        if self._claim:
            rows.put(self._claim, {"version": 1, "token": token, "key": self._key, "parts": parts}, until)
        return True

    def _shares(self, rows: Rows) -> Iterator[Share]:
        for demand, count, mark in self._wants:
            paid = _mark_in(rows, mark).highest if mark and demand.is_raise else Decimal(0)
            drawn, used = surplus(demand.amount, paid), rows.sum(count.name)
            passes = EXACT.add(used, drawn) > Decimal(demand.counter.total.at_most)
            is_beyond = passes and demand.is_limited and (drawn > 0 or not demand.is_raise)
            yield Share(demand.counter, count, mark, demand.amount, demand.is_raise, drawn, used, is_beyond)

    def _beyond(self, shares: Sequence[Share]) -> list[Share]:
        for share in shares:
            if share.is_beyond and share.counter.approval is None:
                raise self._used_up(share)
        return [share for share in shares if share.is_beyond]

    def _used_up(self, share: Share) -> Fault:
        total, link, resets_at = share.counter.total, share.counter.link, share.count.resets_at
        wait = None if resets_at is None else resets_at - self._now
        fault = caveat_failed(
            self._chain, link, total, own_total_used_up(total, share.drawn, share.used, wait, link.issuer)
        )
        fault.note += ", and too little is left"
        return fault


def claim_name(draw_id: str) -> str:
    return f"claim {draw_id}"


async def give_back(name: str, rows: Rows) -> None:
    """`name` is that of the claim."""
    if (claim := rows.get(name)) is None:
        return
    await rows.load(filter(None, [claim["key"], *(part["mark"] for part in claim["parts"])]))
    for part in claim["parts"]:
        freed = {part["count"]: Decimal(part["drawn"])}
        if part["mark"]:
            freed = (mark := _mark_in(rows, part["mark"])).remove(claim["token"])
            rows.put(part["mark"], mark.model_dump(mode="json") if mark.open or mark.settled else None)
        await rows.load(freed)
        for count, amount in freed.items():
            if rows.sum(count):  # or its period is long over
                rows.add(count, amount.copy_negate(), None)
    if claim["key"] and (rows.get(claim["key"]) or {}).get("token") == claim["token"]:
        rows.put(claim["key"], None)
    rows.put(name, claim | {"key": None, "parts": []})


def _mark_name(counter: Counter, instance: str | None) -> str | None:
    return f"mark {counter.key} {instance}" if instance and isinstance(counter.total, Budget) else None


def _mark_in(rows: Rows, name: str) -> Mark:
    return Mark.model_validate(rows.get(name) or {})
