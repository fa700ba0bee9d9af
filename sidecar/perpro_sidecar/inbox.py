"""Items that wait for their recipients, sealed to the engine's key while they do."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa
import structlog
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import InputError, SealingKey, ServiceError
from perpro._core import jose
from perpro._core.encoding import b64decode, b64encode, dump_json, parse_json_object
from perpro._core.errors import quote
from perpro._service.database import Database
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.tables import inbox

_PAGE_BYTES = 1 << 20  # well inside gRPC's 4 MiB, however large the vouchers

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Letter:
    sender: str
    recipient: str
    item: pb.InboxItem
    """What the recipient sees."""
    expiring: str = ""
    """For a renewal request, the old voucher. The recipient does not see it."""


class Inbox:
    def __init__(self, database: Database, keys: Sequence[SealingKey], items_per_sender: int) -> None:
        self._database = database
        self._keys = keys
        self._items_per_sender = items_per_sender

    async def put(self, letter: Letter, topic: Sequence[str]) -> None:
        """Store a letter, unless one from the same sender on the same topic is waiting already."""
        async with self._database.write() as connection:
            await self._insert(connection, letter, topic, self._items_per_sender)

    async def answer(self, request_id: str, letter: Letter) -> None:
        """Take a request out of the sender's inbox and store the answer to it: both, or neither."""
        async with self._database.write() as connection:
            if not await _delete(connection, letter.sender, request_id):
                raise no_such_request()
            # Answers were asked for, so no bound applies: one must not be lost to a full inbox.
            await self._insert(connection, letter, ["answer", request_id], None)

    async def get(self, recipient: str, item_id: str) -> Letter | None:
        query = inbox.select().where(inbox.c.recipient == recipient, inbox.c.id == item_id)
        async with self._database.read() as connection:
            row = (await connection.execute(query)).first()
        return self._open(row) if row else None

    async def page(self, recipient: str, after: str, limit: int) -> tuple[list[pb.InboxItem], bool]:
        """Up to `limit` items, and whether more follow."""
        query = inbox.select().where(inbox.c.recipient == recipient, inbox.c.id > after).order_by(inbox.c.id)
        items: list[pb.InboxItem] = []
        size = 0
        async with self._database.read() as connection, connection.stream(query) as rows:
            async for row in rows:
                if len(items) == limit or size > _PAGE_BYTES:
                    return items, True
                if letter := self._open(row):
                    items.append(letter.item)
                    size += letter.item.ByteSize()
        return items, False

    async def remove(self, recipient: str, item_id: str) -> None:
        async with self._database.write() as connection:
            await _delete(connection, recipient, item_id)

    async def _insert(
        self, connection: AsyncConnection, letter: Letter, topic: Sequence[str], bound: int | None
    ) -> None:
        digest = hashlib.sha256(dump_json(topic)).hexdigest()
        pair = (inbox.c.recipient == letter.recipient, inbox.c.sender == letter.sender)
        if await connection.scalar(sa.select(inbox.c.id).where(*pair, inbox.c.topic == digest)):
            return
        if bound and (await connection.execute(sa.select(sa.func.count()).where(*pair))).scalar_one() >= bound:
            # The recipient goes unnamed: that of a renewal request may be a hidden ancestor.
            message = f"{bound} of your items are unread in the recipient's inbox. Wait until some are read."
            raise ServiceError(429, "limit_reached", message)
        contents = {
            "version": 1,
            "recipient": letter.recipient,
            "item": b64encode(letter.item.SerializeToString()),
            "expiring": letter.expiring,
        }
        sealed = jose.encrypt(dump_json(contents), self._keys[0])
        await connection.execute(
            inbox.insert().values(
                id=new_id(), recipient=letter.recipient, sender=letter.sender, topic=digest, sealed=sealed
            )
        )

    def _open(self, row: sa.Row[*tuple[object, ...]]) -> Letter | None:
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
        return Letter(row.sender, row.recipient, item, contents["expiring"])


def no_such_request() -> ServiceError:
    return ServiceError(404, "not_found", "Your inbox has no such renewal request. It may have been answered.")


async def _delete(connection: AsyncConnection, recipient: str, item_id: str) -> bool:
    result = await connection.execute(inbox.delete().where(inbox.c.recipient == recipient, inbox.c.id == item_id))
    return result.rowcount > 0
