"""Step 8 as a whole: a request's caveats, its approvals and its totals."""

import json
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from perpro import Denied, InputError, OwnInstances, Reason
from perpro._core.caveats import caveat_to_json
from perpro._core.chain import Chain, Fault
from perpro._core.counters import counters_of, demands_of, origins_of
from perpro._core.request import Request
from perpro._core.totals import as_text, surplus
from perpro._core.verifier import caveat_failed, check_draws_nothing, check_granted, known_caveats
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.rights.approval_needs import may_need_approval
from perpro_sidecar.rights.approvals import Approvals
from perpro_sidecar.rights.draws import ApprovalNowNeeded, Count, Draw, Share, claim_name, give_back
from perpro_sidecar.store.approved_values import sets_values
from perpro_sidecar.store.ledger import Ledger

_SHORTEST_ID = 22


class Allowed(NamedTuple):
    approved_changes: int
    drew: bool = False
    is_repeat: bool = False


_AT_ONCE, _REPEAT = Allowed(0), Allowed(0, is_repeat=True)


class Unreached(Fault):
    """The instance was not started under the chain's `own_instances`, or does not exist."""


class Totals:
    def __init__(self, ledger: Ledger, approvals: Approvals) -> None:
        self._ledger = ledger
        self._approvals = approvals

    async def allow(self, call: Call, chain: Chain, request: Request, asked: pb.VerifyRequest) -> Allowed:
        """Return once all is drawn and any approval is used up. A chain with no total needs no database for it."""
        _check(chain, request, asked.facts)
        if not (chain.has_totals or may_need_approval(chain, request)):
            return _AT_ONCE
        if not chain.has_totals or not (demands := demands_of(chain, request)):
            return Allowed(await self._approvals.check(call, chain, request, asked.approval_id, asked.approvals))
        if 0 < len(asked.draw_id) < _SHORTEST_ID:
            raise InputError(f"a draw's id is random text of {_SHORTEST_ID} characters or more")
        draw = Draw(chain, request, demands, call.now, asked.facts.idempotency_key, asked.draw_id)
        with suppress(ApprovalNowNeeded):
            return await self._draw(call, chain, request, asked, draw)
        return await self._draw(call, chain, request, asked, draw)

    async def allow_without_drawing(self, call: Call, chain: Chain, request: Request, facts: pb.Facts) -> Allowed:
        _check(chain, request, facts)
        check_draws_nothing(chain, request)
        return Allowed(await self._approvals.check(call, chain, request))

    async def try_out(self, call: Call, chain: Chain, request: Request, presenter: str) -> Allowed:
        """Deny as `allow` would with no approvals, and change nothing."""
        check_granted(chain, request)
        beyond: Sequence[Share] = ()
        if demands := demands_of(chain, request):
            draw = Draw(chain, request, demands, call.now)
            beyond = draw.beyond(await self._ledger.read(draw.names))
        history, needs = await self._approvals.needed(chain, request, presenter, beyond)
        if needs:
            raise needs[0].fault(chain, request)
        return Allowed(history.record.changes)

    async def give_back(self, draw_id: str) -> bool:
        """Anyone may ask, so an unknown id costs no write."""
        if len(draw_id) < _SHORTEST_ID:
            raise Denied(Reason.BAD_CREDENTIALS, "That is no draw's id. Send the one that came with its Verify call.")
        if (await self._ledger.read([name := claim_name(draw_id)])).get(name) is None:
            return False
        await self._ledger.change([name], partial(give_back, name))
        return True

    async def balances(self, call: Call, chain: Chain) -> list[pb.Balance]:
        known_caveats(chain)
        own = [(one, Count.of(one, call.now)) for one in counters_of(chain) if one.link is chain.leaf]
        if not own:
            return []
        rows = await self._ledger.read(count.name for _, count in own)
        return [
            pb.Balance(
                caveat=json.dumps(caveat_to_json(counter.total)),
                used=as_text(used := rows.sum(count.name)),
                left=as_text(surplus(Decimal(counter.total.at_most), used)),
                resets_at=count.resets_at,
                then_needs_approval=counter.approval is not None,
            )
            for counter, count in own
        ]

    async def _draw(self, call: Call, chain: Chain, request: Request, asked: pb.VerifyRequest, draw: Draw) -> Allowed:
        rows, may_repeat = await self._ledger.read(draw.names), not asked.facts.is_first
        if may_repeat and draw.is_repeat(rows):
            return _REPEAT
        history, needs = await self._approvals.needed(chain, request, call.caller, draw.beyond(rows))
        make = partial(draw.make, [need.caveat[1] for need in needs if need.caveat])
        if needs:
            also = partial(self._ledger.change_within, names=draw.names, change=make)
            changes = await self._approvals.use(call, chain, history, needs, asked.approval_id, asked.approvals, also)
            return Allowed(changes, bool(asked.draw_id))
        if await self._ledger.change(draw.names, draw.make_unless_repeat if may_repeat else make):
            return Allowed(history.record.changes, bool(asked.draw_id))
        return _REPEAT


def check_reached(chain: Chain, request: Request, facts: pb.Facts) -> None:
    """Before any record of the instance is read. Or another department could learn its values, and bind them."""
    if request.instance is not None and chain.caveats and not set(origins_of(chain)) <= set(facts.instance_origins):
        link, caveat = next(pair for pair in chain.caveats if isinstance(pair[1], OwnInstances))
        own = "This voucher is only for the instances started under it, and that is not one of them. Check the id."
        fault = caveat_failed(chain, link, caveat, own)
        raise Unreached(fault.reason, fault.message, at=link, note=fault.note)


def _check(chain: Chain, request: Request, facts: pb.Facts) -> None:
    check_granted(chain, request)
    if sets_values(request):
        check_reached(chain, request, facts)
