"""What an operator does about lost writes: put them back, or do without them."""

import json
import time

import sqlalchemy as sa

from perpro import InputError
from perpro._service.database import Database
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.approved_values import spend_again
from perpro_sidecar.store.durable_writes import ApprovalUse, Draws, Write
from perpro_sidecar.store.journal_locations import existing_journals
from perpro_sidecar.store.ledger import draw_again
from perpro_sidecar.store.rollbacks import TOPIC, Rollbacks
from perpro_sidecar.store.tables import lost_writes

_BATCH = 2_000


async def find_losses(database: Database, config: SidecarConfig) -> list[str]:
    """List in the database what the sidecar's journals have and it lacks. Gives what the operator should know."""
    journals = existing_journals(config)
    rollbacks = Rollbacks(database, config.engine, journals)
    try:
        await rollbacks.check()
    except OSError as error:
        raise InputError(f"{error.filename or 'journal'}: cannot be read: {error.strerror}") from None
    if not journals:
        return [f"No journal of {config.engine} is here, so only losses that the database shows can be found."]
    return [f"{path} has damaged lines, which were passed over." for path in rollbacks.damaged_journals]


async def settle_losses(database: Database, engine: str, *, accept: bool) -> list[Write]:
    """Put back each write that is listed as lost, or accept its loss. Gives those writes, the oldest first."""
    settled: list[Write] = []
    listed = sa.select(lost_writes.c.content).where(durable_writes.still_lost(engine)).order_by(lost_writes.c.id)
    while True:
        async with database.write(lock=f"journal {engine}", announce=TOPIC) as connection:
            contents = await connection.scalars(listed.limit(_BATCH))
            if not (writes := [durable_writes.from_list(json.loads(content)) for content in contents]):
                break
            these = lost_writes.c.id.in_([write.id for write in writes])
            if accept:
                await connection.execute(lost_writes.update().where(these).values(accepted_at=int(time.time())))
            else:
                await connection.execute(lost_writes.delete().where(these))
                absent = await durable_writes.unknown(connection, [write.id for write in writes])
                writes = [write for write in writes if write.id in absent]
                for use in (write for write in writes if isinstance(write, ApprovalUse)):
                    await spend_again(connection, use)
                for drawn in (write for write in writes if isinstance(write, Draws)):
                    await draw_again(connection, drawn)
                serials = await durable_writes.take_serials(connection, len(writes))
                await durable_writes.store(connection, engine, list(zip(serials, writes, strict=True)))
        settled += writes
    await database.consolidate()
    return settled
