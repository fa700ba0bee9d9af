"""Showing an issuer who holds what she issued. Each state is what the verifier would say of that voucher now."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing

from perpro import Reason, ServiceError
from perpro._core.chain import Fault
from perpro._core.encoding import dump_exact
from perpro._core.link import Link
from perpro._core.revocations import RevocationIndex
from perpro._core.verifier import ChainVerifier, check_standing, open_chain
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.sighting_rows import Content, Row, RowKeys
from perpro_sidecar.store.sightings import Sightings

_PAGE_BYTES = 1 << 20
# Any other fault reads as a revocation. Which one it is would tell of an ancestor.
_STATES = {Reason.EXPIRED: "expired", Reason.NOT_YET_VALID: "not_yet_valid"}
_PREFERRED = {"live": 0, "not_yet_valid": 1}


class Holdings:
    def __init__(
        self, verifier: ChainVerifier, revocations: RevocationList, crypto: CryptoQueue, sightings: Sightings
    ) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._crypto = crypto
        self._sightings = sightings
        self._keys = RowKeys(verifier.sealing_keys)

    async def page(self, call: Call, after: str, limit: int) -> tuple[list[pb.Holding], bool]:
        """Up to `limit` of them, and whether more follow."""
        revocations, items, size = await self._revocations.current(), list[pb.Holding](), 0
        if not after:
            await self._sightings.catch_up(call.caller)
        async with aclosing(self._sightings.lines_of(call.caller, after, call.now)) as lines:
            async for rows in lines:
                await asyncio.sleep(0)  # other callers get their turn between the lines
                if found := await self._crypto.run(call.caller, self._holding, rows, call.now, revocations):
                    if len(items) == limit or size > _PAGE_BYTES:
                        return items, True
                    items.append(found[0])
                    size += found[0].ByteSize()
        return items, False

    async def token_of(self, call: Call, holding_id: str) -> str:
        """The voucher behind a line of the caller's list. It must not reach the caller."""
        revocations = await self._revocations.current()
        rows = await self._sightings.line(call.caller, holding_id, call.now) if holding_id.isalnum() else []
        if found := await self._crypto.run(call.caller, self._holding, rows, call.now, revocations):
            return found[1]
        raise ServiceError(404, "not_found", "Your list at this engine has no such voucher. List them again.")

    def _holding(self, rows: Sequence[Row], now: float, revocations: RevocationIndex) -> tuple[pb.Holding, str] | None:
        """A line speaks of the grant's voucher that works, or else will work, or else ends last."""
        own = [
            (row, content)
            for row in sorted(rows, key=lambda row: -row.expires_at)
            if (content := self._keys.open(row)) and content.is_for(row, self._verifier.principals)
        ]
        if not own:
            return None
        states = [(self._state_of(content, now, revocations), content) for _, content in own]
        state, content = min(states, key=lambda pair: _PREFERRED.get(pair[0], len(_PREFERRED)))
        holding = pb.Holding(
            id=rows[0].line,
            parent=content.parent,
            claims=dump_exact(content.claims),
            state=state,
            first_seen_at=min(row.first_seen_at for row, _ in own),
            last_used_at=max(row.last_used_at for row, _ in own) or None,
        )
        return holding, content.token

    def _state_of(self, content: Content, now: float, revocations: RevocationIndex) -> str:
        try:
            chain = open_chain(self._verifier, Link.parse(content.token))
            check_standing(chain, now, revocations, self._verifier.limits)
        except Fault as fault:
            return _STATES.get(fault.reason, "revoked")
        return "live"
