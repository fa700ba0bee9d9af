"""Witnesses: what only the sidecar knows of a request, sealed so that the gateway can keep it and not read it."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import takewhile
from typing import Any

from pydantic_core import to_json

from perpro import Denied, InputError, Reason, ServiceError
from perpro._core.chain import Chain
from perpro._core.link import Link
from perpro._core.principals import Principals
from perpro._core.rosters import Member, Rosters
from perpro._core.sealing import seal_keys_of
from perpro._core.verifier import ChainVerifier
from perpro._files.payloads import bare_jwk
from perpro._service.at_rest import seal, unseal
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.rights.record_keys import RecordKeys
from perpro_sidecar.store.roster_list import RosterList

_MOST_OPENED, _REMEMBERED = 200, 2_048
_PADDED_TO = 512


class Witnesses:
    def __init__(self, verifier: ChainVerifier, crypto: CryptoQueue, rosters: RosterList) -> None:
        self.keys = RecordKeys(verifier.engine, verifier.sealing_keys)
        self._verifier = verifier
        self._crypto = crypto
        self._rosters = rosters
        self._seal_keys: OrderedDict[bytes, list[str]] = OrderedDict()

    def watch(self, request: pb.VerifyRequest) -> "Watch":
        return Watch(self, request)

    def open(self, chain: Chain, instance: str, items: Sequence[pb.SealedWitness]) -> list[str]:
        """`chain` grants `audit` on the instance. A witness opens only for its own tenant, workflow and instance."""
        if len(items) > _MOST_OPENED:
            raise InputError(f"a call can open {_MOST_OPENED} witnesses at most")
        place, opened = _place(chain, instance), []
        for item in items:
            if (data := unseal(self.keys.unwrap(item.record_key).for_witnesses, item.sealed, place)) is None:
                raise ServiceError(409, "conflict", "A record is damaged, or another instance's. Tell the operator.")
            opened.append(data.decode().rstrip())
        return opened

    def as_of_now(self) -> Principals:
        """Later rosters do not change it."""
        (rosters := Rosters()).by_organisation = self._verifier.rosters.by_organisation
        return Principals(self._verifier.trust, rosters)

    def signers(self, names: Sequence[str], before: Principals) -> Iterator[tuple[str, dict[str, Any]]]:
        """If an entry has changed since `before`, nothing tells under which roster its signature was checked."""
        for name in dict.fromkeys(names):
            if self._verifier.principals.entry_of(name) != before.entry_of(name):
                raise Denied(Reason.UNAVAILABLE, "A roster has changed while this was decided. Send it again.")
            if isinstance(principal := self._verifier.principals.get(name), Member):
                yield name, {"roster": self._rosters.newest[principal.organisation].id}
            elif principal is not None:
                yield name, {"keys": list(map(bare_jwk, principal.keys))}

    async def seal_keys(self, call: Call, chain: Chain, token: str) -> list[str]:
        if len(chain.links) == 1:
            return []
        if (keys := self._seal_keys.pop(digest := chain.links[0].digest, None)) is None:
            keys = await self._crypto.run(call.caller, seal_keys_of, Link.parse(token), self._verifier.sealing_keys)
        self._seal_keys[digest] = keys
        if len(self._seal_keys) > _REMEMBERED:
            self._seal_keys.popitem(last=False)
        return keys


class Watch:
    """One Verify call, and its witness."""

    def __init__(self, witnesses: Witnesses, request: pb.VerifyRequest) -> None:
        self.witness: pb.Witness | None = None
        self._witnesses = witnesses
        self._request = request

    async def over(self, verify: Callable[[Call], Awaitable[pb.VerifyResponse]], call: Call) -> pb.VerifyResponse:
        try:  # first, so that nothing is allowed of which there can be no witness
            key = self._witnesses.keys.unwrap(self._request.record_key).for_witnesses
        except ServiceError as error:
            raise Denied(Reason.UNAVAILABLE, error.message) from None
        before = self._witnesses.as_of_now()
        try:
            response = await verify(call)
        except Denied:
            await self._note(call, key, before)
            raise
        await self._note(call, key, before)
        return response

    async def _note(self, call: Call, key: bytes, before: Principals) -> None:
        if (chain := call.chain) is None:
            return
        request, (asked, approvals) = self._request, call.approved or (None, {})
        signers = [call.caller, *(link.issuer for link in chain.claims), *approvals]
        shared = "login" if request.credentials.access_token else "secret"
        seen = {
            "version": 1,
            "decision_id": call.id,
            "presenter": call.caller,
            "credential": shared if call.bound is None else "bound_proof" if call.bound else "proof",
            "chain": [{"iss": link.issuer, "sub": link.subject, "jti": link.id} for link in chain.claims],
            "seals": await self._witnesses.seal_keys(call, chain, request.voucher),
            "signers": dict(self._witnesses.signers(signers, before)),
            "approvers": list(approvals),
            "approvals": list(approvals.values()),
        }
        if asked is not None:
            seen["approval_request"] = dict(takewhile(lambda one: one[0] != "voucher_hash", asdict(asked).items()))
        place = _place(chain, request.facts.instance or request.facts.creates)
        sealed = seal(key, to_json(seen), place, padded_to=_PADDED_TO)
        self.witness = pb.Witness(tenant=chain.tenant, presenter=call.caller, sealed=sealed)


def _place(chain: Chain, instance: str) -> str:
    return to_json([chain.tenant, chain.leaf.engine, chain.leaf.workflow, instance]).decode()
