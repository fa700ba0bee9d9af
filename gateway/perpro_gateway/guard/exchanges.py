"""One request with a voucher, from the sidecar's decision to what must follow the answer: a receipt, or giving back."""

import os
from collections.abc import Mapping
from contextlib import suppress

from perpro import Credentials, Denied, InputError, PerproError, Reason, ServiceError
from perpro._core.encoding import b64encode
from perpro._service.ids import new_id
from perpro._service.problems import Problem
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.http import operations
from perpro_gateway.http.operations import Operation
from perpro_gateway.http.problems import not_found
from perpro_gateway.processes.attempts import Attempt, Effect
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.sidecars.client import Authorisation, authorisation_in
from perpro_gateway.sidecars.router import wrong_engine
from perpro_gateway.store.entries import Ending, Entry
from perpro_gateway.store.tables import Scope

_NO_RESPONSE = pb.VerifyResponse()


class Exchange:
    def __init__(
        self, engine: ConnectedEngine, operation: Operation, asked: pb.VerifyRequest, path: str, sent: Mapping[str, str]
    ) -> None:
        """`sent` is the request as evidence shows it. It is empty unless the request is for a change."""
        self._engine = engine
        self._operation = operation
        self._asked = asked
        self._path = path
        self._sent = sent
        self._response = _NO_RESPONSE
        self.attempt = Attempt()

    async def authorise(self, credentials: Credentials) -> Authorisation:
        keys, asked = self._engine.keys, self._asked
        key = await keys.current() if self._sent else None
        asked.draw_id, asked.record_key = _new_draw_id(), key.wrapped if key else ""
        if (facts := asked.facts).instance and (facts.variables or facts.unnamed):
            facts.instance_origins[:] = await self._engine.records.origins_of(self._engine.name, facts.instance)
        response = await self._verify(credentials)
        if key and response.decision.reason == pb.REASON_UNAVAILABLE and not response.HasField("witness"):
            with suppress(PerproError):  # the caller then gets the denial itself
                await keys.refresh()  # the engine's sealing key may have been replaced
            if (key := await keys.current()) and key.wrapped != asked.record_key:
                asked.record_key = key.wrapped
                response = await self._verify(credentials)
        if key and response.HasField("witness"):
            self.attempt.entry = Entry(
                id=new_id(),
                activation_id=asked.facts.instance or asked.facts.creates,
                workflow=asked.workflow,
                action=asked.action,
                presenter=response.witness.presenter,
                decision_id=response.decision.id,
                path=self._path,
                request=self._sent,
                witness=response.witness.sealed,
                key=key,
            )
        if response.instance_unreached:
            raise not_found("activation")
        allowed = authorisation_in(response)
        if asked.engine != self._engine.name:  # a sidecar's yes counts at its own engine alone
            raise wrong_engine(self._engine.name, asked.engine)
        if not (allowed.tenant and allowed.subject and allowed.presenter):
            raise Denied(Reason.UNAVAILABLE, "The sidecar's answer does not fit this gateway. Tell its operator.")
        if key and self.attempt.entry is None:
            await keys.refresh()
            if await keys.current():  # or it has gone back to an earlier release
                raise Denied(Reason.UNAVAILABLE, "The sidecar gave no witness for the history. Tell its operator.")
        return allowed

    async def end(self, error: Exception | None, problem: Problem | None) -> str | None:
        """Gives the receipt that the caller may see. `problem` is what they are told of `error`."""
        receipt = await self._record(error, problem)
        if self._response.drew and self._had_no_effect(error):
            await self._engine.draws.give_back(self._asked.draw_id, self._response.decision.id)
        return receipt

    async def _verify(self, credentials: Credentials) -> pb.VerifyResponse:
        is_undecided = True
        try:
            self._response = await self._engine.sidecar.decide(credentials, self._asked)
            is_undecided = self._response.decision.reason == pb.REASON_UNAVAILABLE
            return self._response
        except ServiceError:
            is_undecided = False
            raise
        finally:
            if is_undecided and self._operation.method != "GET":
                self._engine.draws.give_back_if_made(self._asked.draw_id)
                # That must never undo the draw of a second try, on which the engine may act.
                self._asked.draw_id = _new_draw_id()

    def _had_no_effect(self, error: Exception | None) -> bool:
        if self._operation in operations.CHANGES:
            return self.attempt.effect is Effect.NONE
        # Deployments and observers take effect in the database, last of all. A write that fails may have happened.
        return error is not None and (
            self._operation.method == "GET" or isinstance(error, InputError | ServiceError | Denied)
        )

    async def _record(self, error: Exception | None, problem: Problem | None) -> str | None:
        attempt, recorder = self.attempt, self._engine.recorder
        if self._operation is operations.START or attempt.entry is None:
            return attempt.receipt
        ending = attempt.ending(problem)
        if problem is not None and not self._response.decision.allowed:
            ending = Ending("refused", problem.reason)
        if attempt.state is None:
            scope = Scope(self._response.witness.tenant, self._engine.name, self._asked.workflow)
            await recorder.note_unseen(scope, attempt.entry, ending)
            return None
        receipt = await recorder.end(attempt.entry, ending)
        return None if isinstance(error, Denied) or (problem and problem.status == 404) else receipt


def _new_draw_id() -> str:
    return b64encode(os.urandom(18))
