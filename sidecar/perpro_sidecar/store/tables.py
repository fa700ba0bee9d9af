"""All that the sidecar stores. Only what an organisation or an issuer has signed can grant anything."""

from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import sqlalchemy as sa

from perpro._service.database import Database, open_database
from perpro._service.spent import spent_table

metadata = sa.MetaData()

spent = spent_table("sidecar_spent", metadata)

# A row has either a voucher_id or an issued_until.
revocations = sa.Table(
    "revocations",
    metadata,
    sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("issuer", sa.Text, nullable=False),
    sa.Column("voucher_id", sa.Text),
    sa.Column("subject", sa.Text),
    sa.Column("issued_until", sa.BigInteger),
    sa.Column("revoked_by", sa.Text, nullable=False),
    sa.Column("revoked_at", sa.BigInteger, nullable=False),
    sa.Index("revocations_by_voucher", "issuer", "voucher_id"),
    sa.Index("revocations_by_revoker", "revoked_by", "id"),
    sa.Index("revocations_by_id", "id"),
)

# One row. A writer holds its lock until it commits, so serials appear in order, which a sequence's do not.
revocation_serial = sa.Table("revocation_serial", metadata, sa.Column("last", sa.BigInteger, nullable=False))

# What approvers saw of one instance, which no request may change without them. Values are kept as salted hashes.
approved_values = sa.Table(
    "approved_values",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("record", sa.Text, nullable=False),
)

# Each use of an approved request, so that journals can follow them. They share their serials with the revocations.
approval_uses = sa.Table(
    "approval_uses",
    metadata,
    sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("request", sa.Text, nullable=False),
    sa.Column("used_at", sa.BigInteger, nullable=False),
    sa.Column("changes", sa.Text, nullable=False),
    sa.Index("approval_uses_by_id", "id"),
)

# What has been drawn on each total, and what it takes to give a draw back. Each row is sealed under a key that only
# its voucher's chain, or its draw's id, leads to.
totals = sa.Table(
    "totals",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("sealed", sa.Text, nullable=False),
    sa.Column("forget_at", sa.BigInteger),
    sa.Index("totals_by_age", "forget_at"),
)

# What each transaction added to the totals, so that journals can follow them.
draws = sa.Table(
    "draws",
    metadata,
    sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("drawn_at", sa.BigInteger, nullable=False),
    sa.Column("changes", sa.Text, nullable=False),
    sa.Index("draws_by_id", "id"),
)

# Each roster that was accepted. They share their serials with the revocations, and the highest rank is in force.
# A row's token is emptied once no history can need it.
rosters = sa.Table(
    "rosters",
    metadata,
    sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("organisation", sa.Text, nullable=False),
    sa.Column("rank", sa.BigInteger, nullable=False),
    sa.Column("admission", sa.Text, nullable=False),
    sa.Column("received_at", sa.BigInteger, nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Column("token", sa.Text, nullable=False),
    sa.Index("rosters_by_id", "id"),
    sa.Index("rosters_by_organisation", "engine", "organisation", "rank"),
)

sent_vouchers = sa.Table(
    "sent_vouchers",
    metadata,
    sa.Column("topic", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("issuer", sa.Text, nullable=False),
    sa.Column("received_at", sa.BigInteger, nullable=False),
    sa.Column("expires_at", sa.BigInteger, nullable=False),
    sa.Column("sealed", sa.Text, nullable=False),
    sa.Index("sent_vouchers_by_issuer", "engine", "issuer", "id"),
    sa.Index("sent_vouchers_by_expiry", "expires_at"),
)

# For each of a gateway's record keys: the time from which its histories need rosters, and when it last said so.
records_kept = sa.Table(
    "records_kept",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("since", sa.BigInteger, nullable=False),
    sa.Column("said_at", sa.BigInteger, nullable=False),
)

# The marks in journals that hold for this database.
journal_marks = sa.Table("journal_marks", metadata, sa.Column("id", sa.Text, primary_key=True))

# What a journal has and the database lacked. While a row is not accepted, its engine's sidecars allow nothing.
lost_writes = sa.Table(
    "lost_writes",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("content", sa.Text, nullable=False),
    sa.Column("accepted_at", sa.BigInteger),
    sa.Index("lost_writes_by_engine", "engine", "accepted_at", "id"),
)

# Whose database this is, so that a backup is not restored for another engine.
# With the thumbprint of each sealing key that the engine has had, which tells it from another company's of that name.
served_engines = sa.Table(
    "served_engines",
    metadata,
    sa.Column("engine", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
)

inbox = sa.Table(
    "inbox",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("recipient", sa.Text, nullable=False),
    sa.Column("sender", sa.Text, nullable=False),
    sa.Column("topic", sa.Text, nullable=False),
    sa.Column("quota", sa.Text, nullable=False),
    sa.Column("sealed", sa.Text, nullable=False),
    sa.Index("inbox_by_recipient", "recipient", "id"),
    sa.Index("inbox_by_topic", "topic", unique=True),
    sa.Index("inbox_by_quota", "quota"),
)


def open_store(url: str) -> AbstractAsyncContextManager[Database]:
    return open_database(url, "sidecar", Path(__file__).parents[1] / "migrations", watch=True)


async def note_engine(database: Database, engine: str, thumbprints: Iterable[str]) -> None:
    statement = sa.text("INSERT INTO served_engines VALUES (:engine, :key) ON CONFLICT DO NOTHING")
    async with database.write() as connection:
        for thumbprint in thumbprints:
            await connection.execute(statement, {"engine": engine, "key": thumbprint})
