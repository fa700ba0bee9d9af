"""Showing a member what they sent under a key that is theirs no more. Only they can sign it again."""

from contextlib import aclosing, suppress

from perpro import InputError
from perpro._core.chain import SignedLink
from perpro._core.link import Link
from perpro._core.principals import keys_at
from perpro._core.revocations import RevocationIndex
from perpro._core.sealing import open_parent
from perpro._core.verifier import ChainVerifier
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.sent_vouchers import SentVoucher, SentVouchers

_PAGE_BYTES = 1 << 20


class LostVouchers:
    def __init__(
        self, verifier: ChainVerifier, revocations: RevocationList, crypto: CryptoQueue, sent: SentVouchers
    ) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._crypto = crypto
        self._sent = sent

    async def page(self, call: Call, after: str, limit: int) -> tuple[list[pb.LostVoucher], bool]:
        """Up to `limit` of them, and whether more follow."""
        revocations, items, size = await self._revocations.current(), list[pb.LostVoucher](), 0
        async with aclosing(self._sent.sent_by(call.caller, after, call.now)) as rows:
            async for row in rows:
                if item := await self._crypto.run(call.caller, self._if_lost, call.caller, row, revocations):
                    if len(items) == limit or size > _PAGE_BYTES:
                        return items, True
                    items.append(item)
                    size += item.ByteSize()
        return items, False

    def _if_lost(self, caller: str, row: SentVoucher, revocations: RevocationIndex) -> pb.LostVoucher | None:
        """Those that still work are not shown: their parents would be of use to someone who has stolen only a key."""
        principals = self._verifier.principals
        with suppress(InputError):
            own, parent = self._own_links(caller, Link.parse(self._sent.open(row) or ""))
            if (principal := principals.get(caller)) is None:
                return None
            if all(link.is_signed_by(keys_at(principal, link.unverified.issued_at)) for link in own):
                return None
            for link in own:
                if link.unverified in revocations or principals.leaver_in(SignedLink.of(b"", link.unverified)):
                    return None
            return pb.LostVoucher(
                id=row.id,
                engine=self._verifier.engine,
                received_at=row.received_at,
                links=[link.token for link in own],
                parent=parent.token if parent else "",
            )
        return None

    def _own_links(self, caller: str, leaf: Link) -> tuple[list[Link], Link | None]:
        """The links that the caller signed, from the leaf up, and the voucher that they held for that."""
        own, link = list[Link](), leaf
        while link.unverified.issuer == caller:
            own.append(link)
            if link.sealed is None:
                return own, None
            parent = open_parent(link.sealed, self._verifier.sealing_keys)
            if parent is None or parent.unverified.subject != caller:
                raise InputError("its parent does not open")
            link = parent
        return own, link
