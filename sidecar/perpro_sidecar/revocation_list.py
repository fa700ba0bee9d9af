"""Revocations: on disk for good, and in memory for the verifier."""

import time

import sqlalchemy as sa

from perpro import Denied, Reason, Revocations
from perpro._service.database import Database
from perpro_sidecar.config import DAY, MAX_RENEWAL_WINDOW
from perpro_sidecar.tables import revocation_serial, revocations

# Past any window that could be configured, so that widening it later revives nothing.
_KEPT_AFTER_EXPIRY = MAX_RENEWAL_WINDOW + DAY
_MAX_STALENESS = 5.0


class RevocationList:
    """Follows the database, so that a second process on the same one is never missed."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._known = Revocations()
        self._serial = 0
        self._confirmed_at = -float("inf")

    @property
    def is_current(self) -> bool:
        return time.monotonic() - self._confirmed_at <= _MAX_STALENESS

    def current(self) -> Revocations:
        if not self.is_current:
            message = "The sidecar cannot confirm that it knows every revocation. Try again shortly."
            raise Denied(Reason.UNAVAILABLE, message)
        return self._known

    async def catch_up(self) -> None:
        asked_at = time.monotonic()
        column = revocations.c
        query = sa.select(column.serial, column.issuer, column.voucher_id).where(column.serial > self._serial)
        async with self._database.read() as connection:
            rows = (await connection.execute(query)).all()
        for serial, issuer, voucher_id in rows:
            self._known.add(issuer, voucher_id)
            self._serial = max(self._serial, serial)
        self._confirmed_at = max(self._confirmed_at, asked_at)

    async def revoke(self, issuer: str, voucher_id: str, expires_at: int | None, *, by: str, now: float) -> None:
        """Return once the revocation is on disk and in force here. With no expiry it is kept for ever."""
        column = revocations.c
        repeat = sa.select(column.serial).where(
            column.issuer == issuer,
            column.voucher_id == voucher_id,
            column.revoked_by == by,
            column.expires_at.is_not_distinct_from(expires_at),
        )
        next_serial = revocation_serial.update().values(last=revocation_serial.c.last + 1)
        async with self._database.write() as connection:
            serial = await connection.scalar(next_serial.returning(revocation_serial.c.last))
            if await connection.scalar(repeat) is None:
                await connection.execute(
                    revocations.insert().values(
                        serial=serial,
                        issuer=issuer,
                        voucher_id=voucher_id,
                        revoked_by=by,
                        revoked_at=int(now),
                        expires_at=expires_at,
                    )
                )
        self._known.add(issuer, voucher_id)

    async def prune(self, now: float) -> None:
        """Drop the records of vouchers that can no longer be used or renewed."""
        async with self._database.write() as connection:
            await connection.execute(revocations.delete().where(revocations.c.expires_at < now - _KEPT_AFTER_EXPIRY))
