"""What one request draws on the totals of its chain, and giving that back.

1. A request draws on all its counters or on none.
2. Each instance has a *mark* on each budget: the most that was drawn for it. A later request draws what goes beyond.
3. A request that repeats an idempotency key shares the first one's draw. It is undone when all of them are given back.
4. One draw pays for one effect, whoever calls the sidecar and in whatever order. So a draw whose mark a later request
   has relied on is neither given back nor shared, and a mark counts for nothing while a repeat may have started
   another instance.
"""

import secrets
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from perpro import Budget, Denied, FourEyes, Reason
from perpro._core.chain import Chain, Fault
from perpro._core.counters import Counter, Demand
from perpro._core.denials import own_total_used_up
from perpro._core.encoding import dump_exact
from perpro._core.proofs import hash_of
from perpro._core.request import Request
from perpro._core.totals import EXACT, as_text, period_at
from perpro._core.verifier import caveat_failed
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
    drawn: Decimal
    used: Decimal
    is_beyond: bool


class ApprovalNowNeeded(Denied):
    """Other requests have brought a running total to its bound since this one was judged."""

    def __init__(self) -> None:
        super().__init__(Reason.UNAVAILABLE, "Other requests are drawing on this voucher's totals. Try again.")


class Draw:
    def __init__(
        self, chain: Chain, request: Request, demands: Sequence[Demand], now: float, key: str = "", draw_id: str = ""
    ) -> None:
        self._chain, self._now, self._is_shared = chain, now, bool(key)
        instance = request.instance or request.creates
        self._wants = [
            (
                one,
                Count.of(one.counter, now),
                f"mark {one.counter.key} {instance}" if instance and isinstance(one.counter.total, Budget) else None,
            )
            for one in demands
        ]
        what = [request.action, request.instance, request.variables, request.unnamed, request.detail]
        same = [key or secrets.token_hex(16), chain.leaf.subject, sorted({one.counter.key for one in demands}), what]
        self._name = f"draw {hash_of(dump_exact(same, sort_keys=True))}"
        self._claim = claim_name(draw_id) if draw_id else None
        names = [name for _, count, mark in self._wants for name in (count.name, mark)]
        self.names = [name for name in (self._name, self._claim, *names) if name]
        self.can_be_given_back = bool(draw_id)

    async def beyond(self, rows: Rows) -> list[Share]:
        """The totals in an `unless` that the request would pass. If it would pass any other, it is denied."""
        return [] if await self._shared(rows) else self._beyond(list(self._shares(rows)))

    async def make(self, approved: Collection[FourEyes], rows: Rows) -> None:
        """`approved` are the chain's caveats whose approvers have agreed to the request."""
        if self._claim and rows.get(self._claim):
            raise Denied(Reason.UNAVAILABLE, "The draw's id has been used. Send the request again with a new one.")
        if first := await self._shared(rows):
            rows.put(self._name, first | {"sharers": first["sharers"] + 1})
            _count_repeats(rows, first, 1)
            self._put_claim(rows, self._name, is_repeat=True)
            return
        shares = list(self._shares(rows))
        if not {id(share.counter.approval) for share in self._beyond(shares)} <= set(map(id, approved)):
            raise ApprovalNowNeeded
        name = self._name if rows.get(self._name) is None else f"draw {secrets.token_hex(16)}"
        await rows.load([name])
        token, parts = secrets.token_hex(8), []
        # An issuer can write one counter twice.
        for share in {one.count.name: one for one in sorted(shares, key=lambda one: one.drawn)}.values():
            before = rows.get(share.mark) if share.mark else None
            rows.add(share.count.name, share.drawn, share.count.forget_at)
            if share.mark:
                rows.put(share.mark, {"most": as_text(max(share.amount, _paid_for(before))), "by": token, "repeats": 0})
            parts.append(
                {"count": share.count.name, "drawn": as_text(share.drawn), "mark": share.mark, "before": before}
            )
        if self._claim or self._is_shared:
            kept = _REPEAT_WITHIN if self._is_shared else _GIVE_BACK_WITHIN
            rows.put(name, {"version": 1, "token": token, "sharers": 1, "parts": parts}, int(self._now) + kept)
        self._put_claim(rows, name, is_repeat=False)

    async def _shared(self, rows: Rows) -> Any:
        """The draw of the request that this one repeats."""
        if (first := rows.get(self._name)) is None:
            return None
        await rows.load(part["mark"] for part in first["parts"] if part["mark"])
        return first if all(_is_untouched(rows, first, part) for part in first["parts"]) else None

    def _shares(self, rows: Rows) -> Iterator[Share]:
        for demand, count, mark in self._wants:
            paid = _paid_for(rows.get(mark)) if mark and demand.is_raise else Decimal(0)
            drawn, used = max(EXACT.subtract(demand.amount, paid), Decimal(0)), rows.sum(count.name)
            passes = EXACT.add(used, drawn) > Decimal(demand.counter.total.at_most)
            is_beyond = passes and demand.is_limited and (drawn > 0 or not demand.is_raise)
            yield Share(demand.counter, count, mark, demand.amount, drawn, used, is_beyond)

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

    def _put_claim(self, rows: Rows, draw: str, *, is_repeat: bool) -> None:
        if self._claim:
            rows.put(self._claim, {"draw": draw, "is_repeat": is_repeat}, int(self._now) + _GIVE_BACK_WITHIN)


def claim_name(draw_id: str) -> str:
    return f"claim {draw_id}"


async def give_back(name: str, rows: Rows) -> None:
    """`name` is that of the claim."""
    if (claim := rows.get(name)) is None or claim["draw"] is None:
        return
    await rows.load([claim["draw"]])
    if (draw := rows.get(claim["draw"])) is not None:
        await rows.load(part[row] for part in draw["parts"] for row in ("count", "mark") if part[row])
        undone = [part for part in draw["parts"] if draw["sharers"] == 1 and _is_untouched(rows, draw, part)]
        if claim["is_repeat"]:
            _count_repeats(rows, draw, -1)
        for part in undone:
            if rows.sum(part["count"]):  # or its period is long over
                rows.add(part["count"], Decimal(part["drawn"]).copy_negate(), None)
            if part["mark"]:
                rows.put(part["mark"], part["before"])
        rows.put(claim["draw"], None if draw["sharers"] == 1 else draw | {"sharers": draw["sharers"] - 1})
    rows.put(name, claim | {"draw": None})


def _paid_for(mark: Any) -> Decimal:
    return Decimal(mark["most"] if mark and not mark["repeats"] else 0)


def _is_untouched(rows: Rows, draw: Any, part: Any) -> bool:
    return part["mark"] is None or (rows.get(part["mark"]) or {}).get("by") == draw["token"]


def _count_repeats(rows: Rows, draw: Any, step: int) -> None:
    for name in {part["mark"] for part in draw["parts"] if part["mark"] and _is_untouched(rows, draw, part)}:
        rows.put(name, (mark := rows.get(name)) | {"repeats": mark["repeats"] + step})
