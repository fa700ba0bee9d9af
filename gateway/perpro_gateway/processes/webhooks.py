"""Posting progress to one engine's observers, signed as Standard Webhooks.

There is no queue of events. An observer is sent the present report whenever that differs from the last
one it accepted, so a receiver that was down gets the latest state, not a backlog. Each change of a record is counted
in its observers' rows, and only those that are behind that count are read.
"""

import asyncio
import hashlib
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import aiohttp
import sqlalchemy as sa
import structlog
from standardwebhooks import Webhook
from yarl import URL

from perpro import Denied, InputError, Reason
from perpro._clients.forward_proxy import proxy_for, proxy_trouble
from perpro._core.encoding import dump_exact
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro._service.prepared import Prepared
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.adapters.engine_http import EngineError, reading_answers
from perpro_gateway.config import WebhooksConfig
from perpro_gateway.processes.tracker import Tracker
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.store.records import Record, Records
from perpro_gateway.store.schedule import Schedule, now_ms
from perpro_gateway.store.sealing import Keyring
from perpro_gateway.store.tables import BEHIND, FINAL, Scope, observers

Row = sa.Row[*tuple[Any, ...]]

_LONGEST_PAUSE = 3_600
_LEASE_MARGIN = 20  # for the sidecar's and the database's own deadlines
_LOOKS_AT_ONCE = 10
_BATCH = 200
_PLAIN = "plain:"

_column = observers.c
_DUE = Prepared(
    observers.select()
    .where(_column.engine == sa.bindparam("of"), BEHIND, _column.due_at_ms <= sa.bindparam("now"))
    .order_by(_column.due_at_ms)
    .limit(_BATCH)
)
_log = structlog.get_logger()


class Webhooks:
    def __init__(
        self,
        schedule: Schedule,
        config: WebhooksConfig,
        database: Database,
        sidecar: Sidecar,
        records: Records,
        tracker: Tracker,
        keys: Keyring,
    ) -> None:
        self._engine = schedule.engine
        self._schedule = schedule
        self._config = config
        self._database = database
        self._sidecar = sidecar
        self._tracker = tracker
        self._keys = keys
        self._records = records
        self._serving: dict[str, asyncio.Task[None]] = {}
        self._looks = asyncio.Semaphore(_LOOKS_AT_ONCE)
        self._has_more = False
        self.wake = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=self._config.timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            connector=aiohttp.TCPConnector(limit=0),  # one slow receiver must not hold up the others
        ) as self._session:
            try:
                async with repeating(f"webhooks of {self._engine}", self._serve_due, self._config.interval, self.wake):
                    yield
            finally:
                if tasks := list(self._serving.values()):
                    for task in (await asyncio.wait(tasks, timeout=1))[1]:
                        task.cancel()
                    await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve_due(self) -> None:
        rows = await self._database.look_up(_DUE, of=self._engine, now=now_ms())
        self._has_more = len(rows) == _BATCH
        for row in rows:
            if row.id not in self._serving:
                self._serving[row.id] = asyncio.create_task(self._serve_one(row))

    async def _serve_one(self, row: Row) -> None:
        try:
            with suppress(DatabaseError):  # the next round tries again
                if not await self._catch_up(row):
                    await self._update(row, {"due_at_ms": now_ms(self._config.interval / 2)}, *_unchanged(row))
        finally:
            del self._serving[row.id]
            if self._has_more and len(self._serving) <= _BATCH // 2:
                self._has_more = False
                self.wake.set()

    async def _catch_up(self, row: Row) -> bool:
        """False if it must wait. The row's count was read before the record is, so no change is missed."""
        try:
            if (record := await self._look(row)) is None or not record.is_readable:
                return False
            plain, key = _digest(record), await self._keys.current()
        except (EngineError, Denied):
            return False  # not the receiver's fault, so it costs no attempt
        digest = key.blinded(plain) if key else _PLAIN + plain  # the values could be guessed from the plain one
        if row.delivered in (digest, plain, _PLAIN + plain):
            await self._update(row, _told(row, digest), *_unchanged(row))
        elif await self._lease(row):
            await self._update(row, await self._deliver(row, record, digest))
        if row.changes_told == row.failures == 0:  # its next routine look may be days away
            await self._schedule.hurry_observed(record.id, stirs=False)
        return True

    async def blind_digests(self) -> None:
        """Those that were stored while there was no record key are replaced, as if their activations had changed."""
        is_plain = (_column.engine == self._engine, _column.ended.is_(None), _column.delivered.startswith(_PLAIN))
        async with self._database.write() as connection:
            await connection.execute(observers.update().where(*is_plain).values(changes=_column.changes + 1))

    async def _look(self, row: Row) -> Record | None:
        async with self._looks:
            record = await self._records.get(Scope(row.tenant, row.engine, row.workflow), row.activation_id)
            with reading_answers(quietly=True):
                return record and await self._tracker.snapshot(record)

    async def _lease(self, row: Row) -> bool:
        """Take this delivery from the other replicas. If we die with it, the lease runs out."""
        return await self._update(row, {"due_at_ms": now_ms(self._config.timeout + _LEASE_MARGIN)}, *_unchanged(row))

    async def _deliver(self, row: Row, record: Record, digest: str) -> dict[str, Any]:
        """Ask the sidecar, post, and give the changes to the observer's row."""
        asked = pb.VerifySubscriptionRequest(ticket=row.ticket, url=row.url, resource=record.id)
        try:
            allowed = await self._sidecar.verify_subscription(asked)
        except Denied as denial:
            if denial.reason is Reason.UNAVAILABLE:
                return {"due_at_ms": now_ms(self._config.interval / 2)}
            return _ended(denial.reason)
        if allowed.tenant != record.scope.tenant:
            return _ended(Reason.WRONG_TARGET)
        status = await self._post(row, record, allowed.secret)
        if status is not None and 200 <= status < 300:
            accepted = {**_told(row, digest), "sequence": row.sequence + 1, "failures": 0}
            return accepted | (_ended("finished") if record.state in FINAL else {})
        _log.info("a webhook was not accepted", observer=row.id, status=status, failures=row.failures + 1)
        if status == 410 or row.failures + 1 >= self._config.attempts:
            return _ended("gone" if status == 410 else "unreachable")
        pause = min(self._config.interval * 2 ** min(row.failures, 30), _LONGEST_PAUSE)
        # The receiver may have got it all the same, so whatever the state is next time, it is sent.
        return {"delivered": None, "failures": row.failures + 1, "due_at_ms": now_ms(pause)}

    async def _post(self, row: Row, record: Record, secret: str) -> int | None:
        now, message_id = datetime.now(UTC), f"{row.id}-{row.sequence + 1}-{_digest(record)[:12]}"
        body = dump_exact(
            {"type": "progress", "timestamp": now.isoformat(), "observer": row.id, "data": _report(record)}
        )
        headers = {
            "Content-Type": "application/json",
            "User-Agent": "perpro",
            "webhook-id": message_id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(secret).sign(message_id, now, body),
        }
        proxy = None
        try:
            proxy = proxy_for(url := URL(row.url, encoded=True))
            # A redirect could lead anywhere, and the trust file has vouched for this URL alone.
            async with self._session.post(
                url, data=body.encode(), headers=headers, allow_redirects=False, proxy=proxy
            ) as response:
                return response.status
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            if cause := str(error) if isinstance(error, InputError) else proxy_trouble(error, proxy):
                _log.warning("a webhook did not get past the proxy", observer=row.id, cause=cause)
            return None

    async def _update(self, row: Row, changes: dict[str, Any], *conditions: sa.ColumnElement[bool]) -> bool:
        statement = observers.update().where(_column.id == row.id, _column.ended.is_(None), *conditions)
        async with self._database.write() as connection:
            return (await connection.execute(statement.values(changes))).rowcount > 0


def _report(record: Record) -> dict[str, Any]:
    return record.progress.model_dump(exclude={"links"})


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(_report(record), sort_keys=True, default=repr).encode()).hexdigest()


def _ended(why: str) -> dict[str, Any]:
    return {"ended": why, "ticket": "", "delivered": None}


def _told(row: Row, digest: str) -> dict[str, Any]:
    return {"delivered": digest, "changes_told": row.changes, "due_at_ms": now_ms()}


def _unchanged(row: Row) -> tuple[sa.ColumnElement[bool], ...]:
    return _column.due_at_ms == row.due_at_ms, _column.sequence == row.sequence
