"""Reading one activation's history, for a holder of `audit`. The sidecar opens what only it knows of each request."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from perpro import Credentials, ServiceError
from perpro._core.receipts import RECEIPT_TYP
from perpro._core.statements import Statement
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.http.problems import not_found
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.store.entries import Entry
from perpro_gateway.store.records import Record
from perpro_gateway.store.sealing import RecordKey, unreadable
from perpro_gateway.store.tables import Scope

_BATCH = 50
_BYTES_IN_A_CALL = 2 << 20  # gRPC takes 4 MiB
_LARGEST_EVIDENCE = 256 << 20
_IN_EVIDENCE = ("seals", "approvals", "approval_request", "signers")


@dataclass(frozen=True, slots=True)
class Witnessed:
    number: int
    entry: Entry
    receipt: str
    witness: dict[str, Any]

    @property
    def claims(self) -> Mapping[str, Any]:
        return Statement.parse(self.receipt, RECEIPT_TYP).unverified


class Histories:
    def __init__(
        self, scope: Scope, engine: ConnectedEngine, marks: Sequence[str], credentials: Credentials, token: str
    ) -> None:
        self._scope = scope
        self._engine = engine
        self._marks = marks
        self._credentials = credentials
        self._token = token

    async def activation(self, activation_id: str) -> Record:
        """As it is on record. Of one that has expired, only its start and its last state are known."""
        if (record := await self._engine.records.get(self._scope, activation_id, self._marks)) is not None:
            return record
        if (stub := await self._engine.entries.stub(self._scope, activation_id, self._marks)) is None:
            raise not_found("activation")
        return Record(activation_id, self._scope, stub.started_at, {}, state=stub.state, is_readable=False)

    async def page(self, record: Record, after: int, limit: int) -> list[Witnessed]:
        await self._prepare(record)
        found = await self._read(record, after, limit)
        await self._require_kept(record)
        return found

    async def evidence(self, record: Record, card: str | None) -> dict[str, Any]:
        key = await self._prepare(record)
        await self._engine.recorder.await_open_entries(record.id)
        entries: list[dict[str, Any]] = []
        labels: set[str] = set()
        batch: list[Witnessed] | None = None
        size = 0
        while batch is None or len(batch) == _BATCH:
            # The seal says that there was no more at its time. So that is from before the last look.
            now = int(time.time())
            for one in (batch := await self._read(record, batch[-1].number if batch else 0, _BATCH)):
                now = max(now, one.claims["iat"])
                shown = {name: one.witness[name] for name in _IN_EVIDENCE if name in one.witness}
                entries.append({"receipt": one.receipt, "request": one.entry.request, **shown})
                labels |= {signer["roster"] for signer in shown["signers"].values() if "roster" in signer}
                size += len(one.entry.witness) + sum(map(len, one.entry.request.values()))
            if size > _LARGEST_EVIDENCE:
                message = f"The evidence has over {_LARGEST_EVIDENCE >> 20} MiB. Read the history, which has pages."
                raise ServiceError(409, "evidence_too_large", message)
        await self._require_kept(record)
        rosters = {label: text for label in sorted(labels) if (text := await self._engine.sidecar.past_roster(label))}
        content = {"version": 1, **({"card": card} if card else {}), "entries": entries, "rosters": rosters}
        claims = {"workflow": record.scope.workflow, "activation": record.id, "state": record.state, "iat": now}
        return key.signer.evidence(content, {**claims, "entries": len(entries)})

    async def _prepare(self, record: Record) -> RecordKey:
        await self._engine.keys.refresh()  # a sealing key may have just come back
        if (key := await self._engine.keys.current()) is None:
            message = (
                "This gateway keeps no history for the engine. Its operator sets sidecar_secret_file, "
                "and runs a sidecar of the same release."
            )
            raise ServiceError(409, "unsupported", message)
        await self._engine.recorder.bring_up_to_date(record.id)
        return key

    async def _require_kept(self, record: Record) -> None:
        """After the reading, during which the history may have been removed."""
        if (when := await self._engine.entries.forgotten_at(record.id)) is not None:
            message = (
                f"This history is no longer kept: it was removed on {datetime.fromtimestamp(when, UTC):%Y-%m-%d}, "
                "when the provider's time for keeping records was over. Use an evidence file that was exported earlier."
            )
            raise ServiceError(410, "no_longer_kept", message)

    async def _read(self, record: Record, after: int, limit: int) -> list[Witnessed]:
        found = await self._engine.entries.page(record.id, after, limit)
        witnesses: list[str] = []
        for batch in _in_calls([entry for _, entry, _ in found]):
            try:
                witnesses += await self._engine.sidecar.open_witnesses(self._credentials, self._token, record.id, batch)
            except ServiceError as error:
                raise (unreadable("this history") if error.status == 409 else error) from None
        return [Witnessed(*one, json.loads(witness)) for one, witness in zip(found, witnesses, strict=True)]


def _in_calls(entries: Sequence[Entry]) -> list[list[pb.SealedWitness]]:
    calls: list[list[pb.SealedWitness]] = []
    room = 0
    for entry in entries:
        item = pb.SealedWitness(record_key=entry.key.wrapped, sealed=entry.witness)
        if item.ByteSize() > room or len(calls[-1]) == _BATCH:
            calls.append([])
            room = _BYTES_IN_A_CALL
        calls[-1].append(item)
        room -= item.ByteSize()
    return calls
