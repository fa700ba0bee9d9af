"""Noticing that the database has gone back in time.

- A write reaches a journal only after it is committed. So whatever a journal has and the database lacks was lost.
- Writes are compared by id, which no later write takes again, and never by serial or by count.
- A mark is made in the transaction that compared, and is lost along with what it vouches for. Only what follows the
  last mark that the database knows need be compared, however long the journal is.
- Each journal also takes in the writes of other replicas, and those from before it began.
- A loss is listed in the database, so that it stops every replica, and can be mended from any of them.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa
import structlog
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import Denied, Reason
from perpro._service.database import Database, DatabaseReplaced
from perpro._service.ids import new_id
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.durable_writes import ApprovalUse, Write
from perpro_sidecar.store.journal import Journal, Mark, Page
from perpro_sidecar.store.tables import journal_marks, lost_writes

TOPIC = "revocations"

_MARK_EVERY = 64  # writes
_MARK_WITHIN = 1 << 15  # bytes, since each round reads what follows the last mark, and a roster is long
_COPY_AT_ONCE = 2_500
_IN_MEMORY = 10_000
"""How many earlier writes a journal in memory begins with."""

_WENT_BACK = (
    "The sidecar's database has gone back in time, and lacks revocations, rosters, draws or used approvals that "
    "were acknowledged. Nothing is allowed until its operator has run `perpro restore`."
)
_REPLACED = (
    "The sidecar's database file was replaced or deleted while it ran. "
    "Nothing is allowed until its operator has restarted it."
)


@dataclass(slots=True)
class _Copy:
    """One journal, and what this process knows of it."""

    journal: Journal
    unwritten_mark: Mark | None = None
    is_failing: bool = False
    is_damaged: bool = False


@dataclass(frozen=True, slots=True)
class _Progress:
    mark: Mark
    page: Page
    """What follows the mark."""
    last_serial: int

    @property
    def needs_mark(self) -> bool:
        is_long = self.page.end - self.mark.offset > _MARK_WITHIN
        return not self.page.is_last or len(self.page.writes) >= _MARK_EVERY or is_long


class Rollbacks:
    def __init__(self, database: Database, engine: str, journals: Sequence[Journal] = (), remedy: str = "") -> None:
        """`remedy` is the command that puts lost writes back. Without it nothing is logged."""
        self._log = structlog.get_logger() if remedy else structlog.wrap_logger(structlog.ReturnLogger())
        self._database = database
        self._engine = engine
        self._copies = [_Copy(journal) for journal in journals]
        self._remedy = remedy
        self._any_lost = sa.select(lost_writes.c.id).where(durable_writes.still_lost(engine)).limit(1)
        self._checking, self._looking = asyncio.Lock(), asyncio.Lock()
        self._findings = 0
        self._is_unlisted = False
        """A loss has been found, and the database may not list it yet."""
        self.trouble: str | None = None
        """Why nothing may be allowed, in words for the caller."""
        self.checked_at = -math.inf
        self.before_recovery: Callable[[], Awaitable[None]] | None = None
        """Reads what has been put back, before anything is allowed again."""

    @property
    def damaged_journals(self) -> list[Path]:
        return [copy.journal.path for copy in self._copies if copy.is_damaged]

    @property
    def is_journal_on_disk(self) -> bool:
        return any(copy.journal.is_lasting and copy.journal.is_enough and not copy.is_failing for copy in self._copies)

    def require_none(self) -> None:
        if self.trouble is not None:
            raise Denied(Reason.UNAVAILABLE, self.trouble)

    async def store_use(self, connection: AsyncConnection, request: str, changes: str) -> ApprovalUse:
        """Call it last in the transaction that spends an approved request, and `remember` what it gives."""
        use = ApprovalUse(new_id(), request, int(time.time()), changes)
        (serial,) = await durable_writes.take_serials(connection)
        await durable_writes.store(connection, self._engine, [(serial, use)])
        return use

    async def remember(self, *writes: Write) -> None:
        """Call it once they are committed, and before they are acknowledged."""
        appending = (self._append(copy, writes) for copy in self._copies)
        *kept, _ = await asyncio.gather(*appending, self._database.consolidate())
        if kept and not any(done and copy.journal.is_enough for done, copy in zip(kept, self._copies, strict=True)):
            raise Denied(Reason.UNAVAILABLE, "The sidecar's journal cannot be written. Try again shortly.")

    async def check(self) -> None:
        """Compare each journal with the database."""
        async with self._checking:
            began = time.monotonic()
            try:
                for copy in self._copies:
                    await self._reconcile(copy)
                self._is_unlisted = False
                await self.look_for_losses()
            except DatabaseReplaced as error:
                if self.trouble != _REPLACED:
                    self._log.error(
                        "the database file was replaced or deleted, and nothing is allowed",
                        cause=str(error),
                        remedy=f"stop every process that uses the file, run `{self._remedy}`, and start them again",
                    )
                self.trouble = _REPLACED
                raise
            self.checked_at = began

    async def look_for_losses(self) -> None:
        """Learn whether any replica has listed a loss, or an operator has settled it."""
        async with self._looking:
            was_unlisted, findings = self._is_unlisted, self._findings
            async with self._database.read() as connection:
                is_listed = await connection.scalar(self._any_lost) is not None
            if is_listed:
                self._stop_allowing()
            elif self.trouble is not None and not was_unlisted:
                if self.before_recovery is not None:
                    await self.before_recovery()
                if findings == self._findings:
                    self._log.info("the database lacks nothing any more, and requests are decided again")
                    self.trouble = None

    def _stop_allowing(self) -> None:
        if self.trouble != _WENT_BACK:
            self._log.error(
                "the database has gone back in time, and nothing is allowed",
                cause="it lacks revocations, rosters, draws or used approvals that were acknowledged",
                to_put_them_back=self._remedy,
                to_do_without_them=f"{self._remedy} --accept-loss",
            )
        self.trouble = _WENT_BACK

    async def _reconcile(self, copy: _Copy) -> None:
        """Most rounds only read."""
        async with self._database.read(afresh=True) as connection:
            progress = await self._progress(connection, copy)
            is_far_behind = progress.last_serial - progress.mark.serial >= _MARK_EVERY and not copy.is_failing
            if not progress.needs_mark and not is_far_behind and not await self._missing(connection, progress.page):
                await self._take_in(connection, copy, progress)
                return
        while not await self._compare_page(copy):
            pass
        await self._database.consolidate()  # or a stale -wal could bring a mark to an older file

    async def _compare_page(self, copy: _Copy) -> bool:
        """List what is lost of one page, and mark it. Gives whether that was the last."""
        async with self._database.write(lock=f"journal {self._engine}", announce=TOPIC, afresh=True) as connection:
            progress = await self._progress(connection, copy)
            page = progress.page
            await durable_writes.list_as_lost(connection, self._engine, await self._missing(connection, page))
            serial = await self._take_in(connection, copy, progress) if page.is_last else progress.mark.serial
            mark = Mark(new_id(), page.end, serial, page.writes[-1].id if page.writes else progress.mark.last_write)
            await connection.execute(journal_marks.insert(), {"id": mark.id})
            copy.unwritten_mark = None if await self._append(copy, [mark]) else mark
        return page.is_last

    async def _progress(self, connection: AsyncConnection, copy: _Copy) -> _Progress:
        mark = await self._last_mark(connection, copy)
        page = await asyncio.to_thread(copy.journal.page, mark.offset if mark else 0)
        if page.damaged_lines and not copy.is_damaged:
            self._log.warning("damaged lines of the journal are passed over", journal=str(copy.journal.path))
            copy.is_damaged = True
        last = await durable_writes.last_serial(connection)
        start = Mark("", 0, 0 if copy.journal.is_lasting else max(0, last - _IN_MEMORY), None)
        return _Progress(mark or start, page, last)

    async def _last_mark(self, connection: AsyncConnection, copy: _Copy) -> Mark | None:
        """The latest that holds for this database."""
        marks, more = await asyncio.to_thread(copy.journal.marks)
        marks = [copy.unwritten_mark, *marks] if copy.unwritten_mark else marks
        while True:
            query = sa.select(journal_marks.c.id).where(journal_marks.c.id.in_([mark.id for mark in marks]))
            known = set(await connection.scalars(query)) if marks else set()
            for mark in (mark for mark in marks if mark.id in known):
                if mark.last_write is None or not await durable_writes.unknown(connection, [mark.last_write]):
                    return mark
            if not more:
                return None
            marks, more = await asyncio.to_thread(copy.journal.marks, more)

    async def _missing(self, connection: AsyncConnection, page: Page) -> list[Write]:
        writes = {write.id: write for write in page.writes}
        if missing := await durable_writes.unknown(connection, writes):
            self._is_unlisted, self._findings = True, self._findings + 1
            self._stop_allowing()
        return [writes[one] for one in missing]

    async def _take_in(self, connection: AsyncConnection, copy: _Copy, progress: _Progress) -> int:
        """Add to the journal some of what only the database has. Gives the serial up to which it then has all."""
        done, limit = progress.mark.serial, _COPY_AT_ONCE if copy.journal.is_lasting else _IN_MEMORY
        until = min(progress.last_serial, done + (_MARK_EVERY if copy.is_failing else limit))
        there = {write.id for write in progress.page.writes}
        new = [one for one in await durable_writes.stored(connection, self._engine, done, until) if one.id not in there]
        if (new or copy.is_failing) and not await self._append(copy, new, progress.page.end):
            return done
        return until

    async def _append(self, copy: _Copy, items: Sequence[Write | Mark], unless_after: int | None = None) -> bool:
        try:
            await asyncio.to_thread(copy.journal.append, items, unless_after)
        except OSError as error:
            if not copy.is_failing:
                self._log.error("the journal cannot be written", journal=str(copy.journal.path), cause=error.strerror)
            copy.is_failing = True
        else:
            copy.is_failing = False
            return True
        return False
