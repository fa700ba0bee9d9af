"""Items that wait for their recipients, sealed to the engine's key while they do."""

import hashlib
import math
import time
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
import structlog

from perpro import InputError, ServiceError, Voucher
from perpro._clients.resources import STREAM_HEARTBEAT
from perpro._core import jose
from perpro._core.encoding import b64decode, b64encode, dump_json, parse_json_object
from perpro._core.errors import quote
from perpro._core.verifier import ChainVerifier
from perpro._service.background import wait_for_wake
from perpro._service.database import Database, DatabaseError
from perpro._service.ids import new_id
from perpro._service.overload import Shares
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.store.tables import inbox

_PAGE_BYTES = 1 << 20  # well inside gRPC's 4 MiB, however large the vouchers
_LOOK_ANYWAY = 5
_STREAMS_EACH = 256

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class InboxEntry:
    sender: str
    recipient: str
    item: pb.InboxItem
    """What the recipient sees."""
    expiring: str = ""
    """For a renewal request, the old voucher. The recipient does not see it."""


class Inbox:
    def __init__(self, database: Database, verifier: ChainVerifier, crypto: CryptoQueue, items_per_sender: int) -> None:
        self._database = database
        self._engine = verifier.engine
        self._keys = verifier.sealing_keys
        self._principals = verifier.principals
        self._crypto = crypto
        self._items_per_sender = items_per_sender
        self._streams = Shares(_STREAMS_EACH)
        self._closed = False

    async def put(self, entry: InboxEntry, topic: Sequence[str], quota: Sequence[str]) -> None:
        """Store an entry, unless the sender has one on this topic waiting already, or the answer to one.

        `quota` says which entries are counted together. A refusal shows the sender what shares a count, so
        it must name no recipient whom the sender does not know.
        """
        topic_id, quota_id = (self._digest(entry.sender, *parts) for parts in ((entry.recipient, *topic), quota))
        waiting = sa.select(sa.func.count()).where(inbox.c.quota == quota_id)
        async with self._database.write(lock=quota_id, announce=_news_for(entry.recipient)) as connection:
            if await connection.scalar(sa.select(inbox.c.id).where(inbox.c.topic == topic_id)):
                return
            if (await connection.execute(waiting)).scalar_one() >= self._items_per_sender:
                message = (
                    f"{self._items_per_sender} of your items, or answers to them, are unread. Wait until some are read."
                )
                raise ServiceError(429, "limit_reached", message)
            await connection.execute(inbox.insert(), {**self._row(entry), "topic": topic_id, "quota": quota_id})

    async def answer(self, request_id: str, entry: InboxEntry, *, final: bool) -> None:
        """Turn a request in the sender's inbox into the answer to it, which takes its place in the count.

        Unless the answer is `final`, the same can be asked again while it waits.
        """
        change = self._row(entry) | ({} if final else {"topic": request_id})
        request = inbox.update().where(self._of(entry.sender), inbox.c.id == request_id)
        async with self._database.write(announce=_news_for(entry.recipient)) as connection:
            if (await connection.execute(request.values(change))).rowcount == 0:
                raise no_such_request()

    async def withdraw(self, sender: str, recipients: Iterable[str], topic: Sequence[str]) -> None:
        topics = [self._digest(sender, recipient, *topic) for recipient in recipients]
        with suppress(DatabaseError):  # it is only tidiness: such a request can no longer be used
            async with self._database.write() as connection:
                await connection.execute(inbox.delete().where(inbox.c.topic.in_(topics)))

    async def get(self, recipient: str, item_id: str) -> InboxEntry | None:
        query = inbox.select().where(self._of(recipient), inbox.c.id == item_id)
        async with self._database.read() as connection:
            row = (await connection.execute(query)).first()
        return await self._read(row) if row else None

    async def page(self, recipient: str, after: str, limit: int) -> tuple[list[pb.InboxItem], bool]:
        """Up to `limit` items, and whether more follow."""
        query = inbox.select().where(self._of(recipient), inbox.c.id > after).order_by(inbox.c.id)
        rows: list[sa.Row[*tuple[Any, ...]]] = []
        more, size = False, 0
        async with self._database.read() as connection, connection.stream(query) as found:
            async for row in found:
                if more := len(rows) == limit or size > _PAGE_BYTES:
                    break
                rows.append(row)
                size += len(row.sealed)
        # Opened with the connection given back, and one at a time so that other callers get their turn.
        entries = [await self._read(row) for row in rows]
        items = [entry.item for entry in entries if entry]
        return (items, more) if items or not more else await self.page(recipient, rows[-1].id, limit)

    async def remove(self, recipient: str, item_id: str) -> None:
        async with self._database.write() as connection:
            await connection.execute(inbox.delete().where(self._of(recipient), inbox.c.id == item_id))

    async def watch(self, recipient: str) -> AsyncGenerator[list[pb.InboxItem]]:
        """Each item once, those that wait first. A batch comes at once, and then at least each heartbeat."""
        sent: set[str] = set()
        spoke_at = -math.inf
        with self._streams.one_for(recipient), self._database.changes(_news_for(recipient)) as changed:
            while not self._closed:
                # Replicas do not commit in the order of their ids, so no cursor can say what is new.
                async with self._database.read() as connection:
                    waiting = set(await connection.scalars(sa.select(inbox.c.id).where(self._of(recipient))))
                new, sent = sorted(waiting - sent), waiting
                for item_id in new:
                    if entry := await self.get(recipient, item_id):
                        spoke_at = time.monotonic()
                        yield [entry.item]
                if time.monotonic() - spoke_at >= STREAM_HEARTBEAT - _LOOK_ANYWAY:
                    spoke_at = time.monotonic()
                    yield []
                await wait_for_wake(changed, _LOOK_ANYWAY)

    def close_streams(self) -> None:
        self._closed = True
        self._database.wake(None)

    def _of(self, recipient: str) -> sa.ColumnElement[bool]:
        return sa.and_(inbox.c.engine == self._engine, inbox.c.recipient == recipient)

    def _digest(self, *parts: str) -> str:
        return hashlib.sha256(dump_json([self._engine, *parts])).hexdigest()

    def _row(self, entry: InboxEntry) -> dict[str, str]:
        contents = {
            "version": 1,
            "recipient": entry.recipient,
            "item": b64encode(entry.item.SerializeToString()),
            "expiring": entry.expiring,
        }
        sealed = jose.encrypt(dump_json(contents), self._keys[0])
        names = {"engine": self._engine, "recipient": entry.recipient, "sender": entry.sender}
        return {"id": new_id(), **names, "sealed": sealed}

    async def _read(self, row: sa.Row[*tuple[Any, ...]]) -> InboxEntry | None:
        """What was sent to a member who has left is not for whoever has the name now."""
        entry = await self._crypto.run(row.recipient, self._open, row)
        if entry is not None and _is_from_before(entry.item, self._principals.left_at(row.recipient)):
            await self.remove(row.recipient, row.id)
            return None
        return entry

    def _open(self, row: sa.Row[*tuple[object, ...]]) -> InboxEntry | None:
        try:
            opened = jose.decrypt(row.sealed, self._keys)
            contents = parse_json_object(opened[1]) if opened else {}
        except InputError:
            contents = {}
        if contents.get("version") != 1 or contents.get("recipient") != row.recipient:
            _log.warning("an inbox item does not open with the current sealing keys", item=quote(row.id))
            return None
        item = pb.InboxItem.FromString(b64decode(contents["item"]))
        item.id = row.id
        return InboxEntry(row.sender, row.recipient, item, contents["expiring"])


def _is_from_before(item: pb.InboxItem, left_at: int) -> bool:
    """A voucher goes by its own date, as in a decision, so that a slow clock here loses no good one."""
    return (
        left_at >= 0 and (Voucher(item.voucher).unverified.issued_at if item.voucher else item.received_at) <= left_at
    )


def no_such_request() -> ServiceError:
    return ServiceError(404, "not_found", "Your inbox has no such request. It may have been answered.")


def _news_for(recipient: str) -> str:
    return f"inbox of {recipient}"
