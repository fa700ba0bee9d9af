"""Opening a chain for a call: off the event loop if that is slow, and with what was found noted for the audit log."""

from collections.abc import Iterator
from contextlib import contextmanager

from perpro._core.chain import Chain, Fault, SignedLink
from perpro._core.link import Link
from perpro._core.verifier import ChainVerifier, follow_chain, open_chain, read_chain, recall_chain
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue


class ChainOpener:
    def __init__(self, verifier: ChainVerifier, crypto: CryptoQueue) -> None:
        self._verifier = verifier
        self._crypto = crypto

    async def read(self, call: Call, token: str, presenter: str) -> Chain:
        """Steps 1 to 6."""
        if (chain := recall_chain(self._verifier, token, presenter)) is None:
            with _noting_faults(call):
                chain = await self._crypto.run(call.caller, read_chain, self._verifier, token, presenter)
        call.note_links(chain.claims, chain.summary)
        call.chain = chain
        return chain

    async def open(self, call: Call, leaf: Link) -> Chain:
        """Steps 3 to 6."""
        with _noting_faults(call):
            chain = await self._crypto.run(call.caller, open_chain, self._verifier, leaf)
        call.note_links(chain.claims)
        return chain

    async def follow(self, call: Call, leaf: Link) -> list[SignedLink]:
        """Steps 3 and 4."""
        with _noting_faults(call):
            links = await self._crypto.run(call.caller, follow_chain, self._verifier, leaf)
        call.note_links([link.claims for link in links])
        return links


@contextmanager
def _noting_faults(call: Call) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        call.note_links(fault.opened)
        raise
