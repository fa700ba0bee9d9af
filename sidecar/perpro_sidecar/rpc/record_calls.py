"""The gRPC handlers for totals, and for the records that a gateway keeps."""
# ruff: noqa: N802

from dataclasses import dataclass

from perpro import Denied, InputError, Reason, SigningKey
from perpro._core.derived_keys import receipt_key_of
from perpro._core.encoding import parse_json_object
from perpro._core.proofs import hash_of
from perpro._core.receipts import certify
from perpro._core.request import Request
from perpro._core.verifier import ChainVerifier, check_granted
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.rights.totals import Totals
from perpro_sidecar.rights.verification import Verification
from perpro_sidecar.rights.witnesses import Witnesses
from perpro_sidecar.rpc.decider import Context, Decider
from perpro_sidecar.store.past_rosters import PastRosters


@dataclass(frozen=True, kw_only=True)
class RecordCalls:
    verifier: ChainVerifier
    verification: Verification
    totals: Totals
    witnesses: Witnesses
    past_rosters: PastRosters
    decider: Decider

    async def GetTotals(self, request: pb.GetTotalsRequest, context: Context) -> pb.GetTotalsResponse:
        async def get_totals(call: Call) -> pb.GetTotalsResponse:
            chain = await self.verification.chain(call, request.voucher)
            return pb.GetTotalsResponse(items=await self.totals.balances(call, chain))

        return await self.decider.for_caller(pb.GetTotalsResponse, request, context, get_totals)

    async def GiveBack(self, request: pb.GiveBackRequest, context: Context) -> pb.GiveBackResponse:
        async def give_back(call: Call) -> pb.GiveBackResponse:
            return pb.GiveBackResponse(found=await self.totals.give_back(request.draw_id))

        return await self.decider.for_anyone(pb.GiveBackResponse, context, give_back)

    async def OpenRecordKey(self, request: pb.OpenRecordKeyRequest, context: Context) -> pb.OpenRecordKeyResponse:
        async def open_key(call: Call) -> pb.OpenRecordKeyResponse:
            self._require_gateway(request.gateway_secret)
            key, wrapped = self.witnesses.keys.open(request.wrapped)
            try:
                theirs = SigningKey.from_jwk(parse_json_object(request.receipt_key))
            except InputError as error:
                raise InputError(f"receipt_key is not a signing key's JWK: {error}") from None
            if request.wrapped and request.records_since > 0:
                await self.past_rosters.keep_since(hash_of(key.for_gateway), request.records_since)
            certificate = certify(theirs, self.verifier.engine, receipt_key_of(self.verifier.sealing_keys[0]), call.now)
            return pb.OpenRecordKeyResponse(
                key=key.for_gateway, wrapped=wrapped, certificate=certificate, keep_for=self.past_rosters.keep_for
            )

        return await self.decider.for_anyone(pb.OpenRecordKeyResponse, context, open_key)

    async def OpenWitnesses(self, request: pb.OpenWitnessesRequest, context: Context) -> pb.OpenWitnessesResponse:
        async def open_witnesses(call: Call) -> pb.OpenWitnessesResponse:
            self._require_gateway(request.gateway_secret)
            call.facts.update(action="audit", instance=request.instance)
            chain = await self.verification.chain(call, request.voucher)
            engine, workflow, instance = chain.leaf.engine, chain.leaf.workflow, request.instance
            check_granted(
                chain, Request(engine=engine, workflow=workflow, action="audit", instance=instance, checks_origins=True)
            )
            return pb.OpenWitnessesResponse(items=self.witnesses.open(chain, request.instance, request.items))

        return await self.decider.for_caller(pb.OpenWitnessesResponse, request, context, open_witnesses)

    async def GetPastRoster(self, request: pb.GetPastRosterRequest, context: Context) -> pb.GetPastRosterResponse:
        async def get_roster(call: Call) -> pb.GetPastRosterResponse:
            self._require_gateway(request.gateway_secret)
            return pb.GetPastRosterResponse(roster=await self.past_rosters.get(request.label.replace("\0", "")))

        return await self.decider.for_anyone(pb.GetPastRosterResponse, context, get_roster)

    def _require_gateway(self, secret: str) -> None:
        if not secret:
            raise Denied(Reason.BAD_CREDENTIALS, "This call is for a gateway. Send its secret.")
        self.decider.authenticator.check_gateway(secret)
