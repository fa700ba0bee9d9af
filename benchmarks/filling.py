"""Filling a stopped gateway's database with copies of a real activation, which is far quicker than starting each."""

import json
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import asyncpg
import grpc
import sqlalchemy as sa

from benchmarks.provider import Provider
from perpro import SigningKey
from perpro._core.receipts import ReceiptSigner
from perpro._files.text import read_secret
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from perpro_gateway.store import tables
from perpro_gateway.store.sealing import Keyring, RecordKey, stored_form

Row = Mapping[str, Any]

DAY = 86_400


class _OneKey(Keyring):
    def __init__(self, key: RecordKey) -> None:
        self.key = key

    async def find(self, key_id: str) -> RecordKey:
        return self.key


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(path, timeout=30)) as database, database:
        database.row_factory = sqlite3.Row
        yield database


@contextmanager
def _filled(path: Path) -> Iterator[sqlite3.Connection]:
    """With no journal, as nothing is lost with a copy. The gateway puts its own settings back."""
    with opened(path) as database:
        database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000")
        yield database


def past_ids(count: int, days: int) -> dict[str, int]:
    """With their times, which are spread evenly over that many days up to an hour ago."""
    first, step = time.time() - days * DAY - 3_600, days * DAY / count
    times = (int((first + number * step) * 1e6) for number in range(count))
    return {f"{at:014x}{secrets.token_hex(9)}": at // 1_000_000 for at in times}


async def copy_waiting(provider: Provider, path: Path, original: str, count: int) -> None:
    """Each copy has a process of its own in the engine, and its variables and history sealed under its own id.

    All have been still since they started, and are overdue for a look, so the gateway works as hard as it ever would.
    """
    started = past_ids(count, 30)
    refs = await provider.ask_engine("/copies", "POST", {"of": original, "ids": list(started)})
    with _filled(path) as database:
        keys = await _record_keys(provider, database.execute("SELECT * FROM record_keys").fetchone())
        row = dict(database.execute("SELECT * FROM activations WHERE id = ?", [original]).fetchone())
        (entry,) = map(dict, database.execute("SELECT * FROM entries WHERE activation_id = ?", [original]))
        variables = await keys.value_of(json.loads(row["variables"]), f"variables {original}")
        content = await keys.unseal(entry["content"], f"entry {entry['id']} {original}")
        receipt = await keys.unseal(entry["receipt"], f"receipt {entry['id']}")
        if variables is None or content is None or receipt is None:
            raise SystemExit("the original activation cannot be unsealed")

        def activation(one: str, ref: str) -> Row:
            sealed = json.dumps(stored_form(variables, keys.key, f"variables {one}"))
            times = {"started_at": started[one]} | dict.fromkeys(("stirred_at_ms", "look_at_ms"), started[one] * 1000)
            return row | times | {"id": one, "ref": ref, "variables": sealed, "is_urgent": False, "mark": None}

        def start(one: str) -> Row:
            sealed = {
                "content": keys.key.seal(content, f"entry {one} {one}"),
                "receipt": keys.key.seal(receipt, f"receipt {one}"),
            }
            return entry | sealed | {"id": one, "activation_id": one}

        _insert(database, "activations", map(activation, started, refs))
        _insert(database, "entries", map(start, started))


def copy_finished(path: Path, original: str, started: Mapping[str, int]) -> None:
    """As they are once their histories have been removed. One in a hundred was aborted.

    Their variables stay sealed for the original, which no list can tell, as it never opens them.
    """
    with _filled(path) as database:
        row = dict(database.execute("SELECT * FROM activations WHERE id = ?", [original]).fetchone())
        row |= {"released": True, "kept_from": None}
        copies = (
            row
            | {"id": one, "ref": one, "state": "completed" if number % 100 else "aborted"}
            | {"started_at": at, "ended_at": at, "forgotten_at": at}
            for number, (one, at) in enumerate(started.items())
        )
        _insert(database, "activations", copies)


async def move_to_postgres(path: Path, url: str) -> None:
    async with tables.open_store(url):
        pass
    connection = await asyncpg.connect(url)
    with opened(path) as database:
        for table in tables.metadata.sorted_tables:
            rows = database.execute(f"SELECT {', '.join(table.c.keys())} FROM {table.name}")  # noqa: S608
            flags = [isinstance(column.type, sa.Boolean) for column in table.c]
            records = ([bool(one) if is_flag else one for one, is_flag in zip(row, flags, strict=True)] for row in rows)
            await connection.execute(f"TRUNCATE {table.name}")
            await connection.copy_records_to_table(table.name, records=records, columns=table.c.keys())
    for statement in ("VACUUM ANALYZE", "CHECKPOINT"):  # now, rather than while its idle time is measured
        await connection.execute(statement)
    await connection.close()


async def _record_keys(provider: Provider, stored: Row) -> _OneKey:
    """Asked for as a gateway does."""
    secret, signing = read_secret(provider.site.home / "gateway-secret"), SigningKey.generate()
    asked = {"wrapped": stored["wrapped"], "receipt_key": json.dumps(signing.to_jwk())}
    async with grpc.aio.insecure_channel(provider.sidecar.address, [("grpc.enable_http_proxy", 0)]) as channel:
        answer = await VoucherServiceStub(channel).OpenRecordKey(
            pb.OpenRecordKeyRequest(gateway_secret=secret, **asked)
        )
    signer = ReceiptSigner("ruote", signing, answer.certificate)
    return _OneKey(RecordKey(stored["id"], answer.key, answer.wrapped, signer, answer.keep_for))


def _insert(database: sqlite3.Connection, table: str, rows: Iterable[Row]) -> None:
    first = next(rest := iter(rows))
    statement = f"INSERT INTO {table} ({', '.join(first)}) VALUES ({', '.join('?' * len(first))})"  # noqa: S608
    database.executemany(statement, (tuple(row.values()) for row in chain([first], rest)))
