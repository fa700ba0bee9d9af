"""One engine's record keys. The database holds them wrapped, and only the engine's sidecar unwraps them."""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import replace

import sqlalchemy as sa
import structlog

from perpro import Denied, Reason, ServiceError, SigningKey
from perpro._core.receipts import ReceiptSigner
from perpro._service.database import Database
from perpro._service.ids import new_id, time_of
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.sidecars.client import KeepsNoRecords, Sidecar, UnknownGateway
from perpro_gateway.store.entries import Entries
from perpro_gateway.store.sealing import Keyring, RecordKey
from perpro_gateway.store.tables import record_keys

_LOOK_AGAIN = 3_600
_column = record_keys.c
_log = structlog.get_logger()


class RecordKeys(Keyring):
    """Until the sidecar has said whether there is a key, whatever needs to know raises `Denied`."""

    def __init__(self, engine: str, sidecar: Sidecar, database: Database) -> None:
        self._engine = engine
        self._sidecar = sidecar
        self._database = database
        self._signing_key = SigningKey.generate()
        self._opened: dict[str, RecordKey] = {}
        self._sought: set[str] = set()
        self._current: RecordKey | None = None
        self._is_known = not sidecar.has_secret
        self._refreshing: asyncio.Task[None] | None = None
        self._since: tuple[int, float] | None = None
        self._complaints: set[tuple[str, str]] = set()

    async def current(self) -> RecordKey | None:
        """None if no history is kept."""
        if not self._is_known:
            await self.refresh()
        return self._current

    async def find(self, key_id: str) -> RecordKey | None:
        if key_id not in self._opened and key_id not in self._sought:
            await self.refresh()  # another replica may have just made it
            if key_id not in self._opened:  # or that refresh had read the table too early
                await self.refresh()
            self._sought.add(key_id)
        return self._opened.get(key_id)

    async def refresh(self) -> None:
        """Follow the engine's sealing keys, and the other replicas."""
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh())
        await asyncio.shield(self._refreshing)

    async def close(self) -> None:
        if self._refreshing is not None:
            with suppress(Exception):
                await asyncio.wait_for(self._refreshing, 1)

    async def _refresh(self) -> None:
        if not self._sidecar.has_secret:
            return
        stored: dict[str, str] = {}
        try:
            while not await self._open_all(stored := await self._stored()):
                await self._add(stored)
        except KeepsNoRecords:
            self._complain("no history is kept, as the sidecar is of an earlier release")
            self._current = None
        except UnknownGateway:
            if stored:  # to go on without a key would leave gaps in histories that look whole
                raise
            self._complain("no history is kept, as gateway_secret_hashes lacks this gateway's secret")
        self._is_known = True

    async def _open_all(self, stored: dict[str, str]) -> bool:
        """Whether any opens. The newest that does becomes the current one."""
        newest = None
        for key_id, wrapped in stored.items():
            try:
                answer = await self._ask(wrapped)
            except ServiceError as error:
                if error.status != 409:
                    raise Denied(Reason.UNAVAILABLE, error.message) from None
                self._complain("records cannot be read until the engine's earlier sealing key is listed again", key_id)
                continue
            if answer.wrapped != wrapped:
                unchanged = record_keys.update().where(_column.id == key_id, _column.wrapped == wrapped)
                async with self._database.write() as connection:
                    await connection.execute(unchanged.values(wrapped=answer.wrapped))
            signer = ReceiptSigner(self._engine, self._signing_key, answer.certificate)
            self._opened[key_id] = newest = RecordKey(key_id, answer.key, answer.wrapped, signer, answer.keep_for)
        if newest is not None:
            self._current = newest
            self._opened = {name: replace(key, signer=newest.signer) for name, key in self._opened.items()}
        return newest is not None

    async def _add(self, stored: dict[str, str]) -> None:
        """Unless another replica has done so."""
        if len(self._complaints) > 100:  # a sidecar that opens none of its own keys must not fill the table
            raise Denied(Reason.UNAVAILABLE, "The sidecar opens none of its record keys. Tell its operator.")
        row = {"id": new_id(), "engine": self._engine, "wrapped": (await self._ask("")).wrapped}
        others = sa.select(_column.id).where(_column.engine == self._engine, _column.id.not_in(stored))
        async with self._database.write(lock=f"record keys of {self._engine}") as connection:
            if await connection.scalar(others) is None:
                await connection.execute(record_keys.insert(), row)

    async def _stored(self) -> dict[str, str]:
        query = record_keys.select().where(_column.engine == self._engine).order_by(_column.id)
        async with self._database.read() as connection:
            return {row.id: row.wrapped for row in await connection.execute(query)}

    async def _ask(self, wrapped: str) -> pb.OpenRecordKeyResponse:
        receipt_key = json.dumps(self._signing_key.to_jwk())
        return await self._sidecar.open_record_key(wrapped, receipt_key, await self._records_since())

    async def _records_since(self) -> int:
        """Seldom looked up, since an earlier time only keeps rosters for longer."""
        if self._since is None or time.monotonic() > self._since[1] + _LOOK_AGAIN:
            oldest = await Entries(self._database, self).oldest(self._engine)
            self._since = time_of(oldest or new_id()), time.monotonic()
        return self._since[0]

    def _complain(self, event: str, key_id: str = "") -> None:
        if (event, key_id) not in self._complaints:
            self._complaints.add((event, key_id))
            _log.error(event, engine=self._engine, **({"record_key": key_id} if key_id else {}))
