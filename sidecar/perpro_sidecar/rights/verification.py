"""What a presented voucher amounts to: its chain, its links, and an account of it."""

import json
import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from perpro import Denied, FourEyes, InputError, OnlyInstances, Reason
from perpro._clients.messages import reason_number
from perpro._core.caveats import HeldBy
from perpro._core.chain import Chain, Fault
from perpro._core.claims import public_claims
from perpro._core.counters import origins_of
from perpro._core.encoding import parse_json, parse_json_object
from perpro._core.request import Request
from perpro._core.verifier import (
    ChainVerifier,
    check_engine,
    check_standing,
    known_caveats,
    read_leaf,
    refuses,
)
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.rights.chains import ChainOpener
from perpro_sidecar.rights.totals import Totals
from perpro_sidecar.store.revocation_list import RevocationList

# Each is judged by every caveat of the chain.
_MAX_UNNAMED, _MAX_LINKS = 256, 256


class Verification:
    def __init__(self, verifier: ChainVerifier, revocations: RevocationList, crypto: CryptoQueue) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._chains = ChainOpener(verifier, crypto)

    async def chain(self, call: Call, token: str, presenter: str | None = None) -> Chain:
        """Steps 1 to 7, for the caller unless another presenter is named."""
        verifier = self._verifier
        self._revocations.require_current()
        chain = await self._chains.read(call, token, presenter or call.caller)
        revocations = await self._revocations.current()
        check_standing(chain, call.now + time.monotonic() - call.began, revocations, verifier.limits)  # after any wait
        # Engines may share a sealing key, but this sidecar knows the revocations of its own alone.
        check_engine(chain.leaf, self._verifier.engine)
        return chain

    async def explain(self, call: Call, check: pb.Check, presenter: str, totals: Totals) -> pb.ExplainResponse:
        if call.caller not in self._verifier.trust.engines[self._verifier.engine].operators:
            raise Denied(Reason.WRONG_SUBJECT, "Only an operator of the engine may see a chain. Ask one.")
        response = pb.ExplainResponse()
        try:
            presenter = presenter or self._subject(check.voucher)
            chain = await self.chain(call, check.voucher, presenter)
            await totals.try_out(call, chain, replace(read_request(call, check), checks_origins=True), presenter)
        except Fault as fault:
            response.reason, response.step, response.note = (
                reason_number(fault.reason),
                fault.step,
                fault.note or fault.message,
            )
            if fault.at is not None:
                response.at = [link is fault.at for link in call.links].index(True)
        response.links.extend(json.dumps(public_claims(link)) for link in call.links)
        return response

    async def is_unconditional(self, call: Call, token: str) -> bool:
        """Whether someone who reads only the leaf's actions, and takes it as a bearer token, would be right."""
        try:
            chain = await self.chain(call, token, self._subject(token))
            caveats = [caveat for _, caveat in known_caveats(chain)]
        except Fault as fault:
            call.facts["inactive"] = fault.reason
            return False
        bound = (subject := self._verifier.principals.get(chain.leaf.subject)) is None or subject.require_dpop
        return not bound and all(isinstance(caveat, HeldBy) for caveat in caveats)

    def _subject(self, token: str) -> str:
        return read_leaf(token, self._verifier.limits).unverified.subject


def read_request(call: Call, asked: pb.VerifyRequest | pb.Check) -> Request:
    """The audit record gets the target, and not the values: they are the tenant's business."""
    request = Request(engine=asked.engine, workflow=asked.workflow, action=asked.action)
    call.facts.update(engine=request.engine, workflow=request.workflow, action=request.action)
    if not asked.HasField("facts"):
        return request
    facts = asked.facts
    request.instance, request.creates = facts.instance or None, facts.creates or None
    if instance := request.instance or request.creates:
        call.facts["instance"] = instance
    request.listing, request.preview = facts.listing, facts.preview
    request.detail, request.checks_origins = facts.detail, facts.checks_origins
    if facts.variables or facts.unnamed:
        request.variables, request.unnamed = _values_in(facts)
    return request


def _values_in(facts: pb.Facts) -> tuple[dict[str, Any], list[Any]]:
    try:
        variables = parse_json_object(facts.variables, exact=True) if facts.variables else {}
        unnamed = parse_json(facts.unnamed, exact=True) if facts.unnamed else []
        if not isinstance(unnamed, list):
            raise InputError("unnamed is not a JSON list")
    except InputError as error:
        raise Denied(Reason.MALFORMED, f"The request's values cannot be read: {error}. Send them as JSON.") from None
    if len(unnamed) > _MAX_UNNAMED:
        counts = f"{len(unnamed):,} values that the engine could store under any name, and the limit is {_MAX_UNNAMED}"
        raise Denied(Reason.MALFORMED, f"The request has {counts}. Send fewer, or put them in one object.")
    return variables, unnamed


def allowing_response(call: Call, chain: Chain, asked: Request, links: Sequence[pb.Link]) -> pb.VerifyResponse:
    return pb.VerifyResponse(
        presenter=call.caller,
        subject=chain.leaf.subject,
        tenant=chain.tenant,
        links=granted_links(links, chain, asked) if links else None,
        instances=listable_instances(chain) if asked.listing else None,
        origins=origins_of(chain) if chain.caveats else None,
    )


def granted_links(links: Sequence[pb.Link], chain: Chain, asked: Request | None = None) -> list[pb.Link]:
    """Those that some request could follow, given the right values and approvals."""
    if len(links) > _MAX_LINKS:
        raise InputError(f"a call can have {_MAX_LINKS} links filtered at most")
    actions = chain.leaf.actions
    approved: Collection[str] = ()
    granted = [link for link in links if link.action in actions]
    if caveats := known_caveats(chain):
        granted = [link for link in granted if _could_follow(link, chain, asked)]
        approved = {action for _, caveat in caveats if isinstance(caveat, FourEyes) for action in caveat.actions}
    for link in granted:
        if approved or link.needs_approval:
            link.needs_approval = link.action in approved and not link.preview
    return granted


def _could_follow(link: pb.Link, chain: Chain, asked: Request | None) -> bool:
    probe = Request(
        engine=chain.leaf.engine,
        workflow=chain.leaf.workflow,
        action=link.action,
        instance=link.instance or (asked.instance or asked.creates if asked else None),
        listing=asked is not None and asked.listing,
        checks_origins=asked is not None and asked.checks_origins and not link.instance,
        preview=link.preview or not link.bodiless,  # values are not known yet, so conditions are not judged
    )
    return not any(refuses(caveat, probe) for _, caveat in chain.caveats)


def listable_instances(chain: Chain) -> pb.Instances | None:
    limits = [set(caveat.ids) for _, caveat in known_caveats(chain) if isinstance(caveat, OnlyInstances)]
    return pb.Instances(ids=sorted(set.intersection(*limits))) if limits else None
