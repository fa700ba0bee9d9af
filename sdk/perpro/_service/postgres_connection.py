"""Connections that keep nothing in their session, as behind a pooler each transaction may get another."""

import asyncio
import os
import random
import socket
import ssl
from typing import Any
from urllib.parse import urlencode

import asyncpg
import structlog

from perpro._core.errors import InputError
from perpro._service.postgres_tls import pinned_context, tls_context
from perpro._service.postgres_url import Host, PostgresUrl

PATIENCE = 5
DRIVER_ERRORS = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

_STANDBY = "it is a standby, or read-only replica, which may be behind on revocations; name the primary"
_READ_ONLY = "it is read-only, as default_transaction_read_only is on"
_FOR_THE_DRIVER = ("ssl", "passfile", "krbsrvname", "gsslib")
_NOT_FOR_THE_DRIVER = ("sslaccept", "sslcertmode", "sslsni", "sslcompression")
_KEEPALIVES = {
    "keepalives_idle": "TCP_KEEPIDLE",
    "keepalives_interval": "TCP_KEEPINTVL",
    "keepalives_count": "TCP_KEEPCNT",
    "tcp_user_timeout": "TCP_USER_TIMEOUT",
}

# What a pooler's other clients may have left set. pg_dump, for one, empties the search path.
_INHERITED = (
    "role",
    "search_path",
    "statement_timeout",
    "lock_timeout",
    "synchronous_commit",
    "default_transaction_read_only",
)
_AS_A_NEW_SESSION = (
    "SET TRANSACTION READ WRITE",  # it fails on a standby, to which a pooler can turn while we stay connected
    *(f"SET LOCAL {name} TO DEFAULT" for name in _INHERITED),
)
_READ_ONLY_IF_MEANT = (
    "SELECT set_config('transaction_read_only', current_setting('default_transaction_read_only'), true)"
)
_SAFEGUARDS = (
    # A replica that freezes in mid-write would otherwise hold a lock that all revocations need.
    "SET LOCAL idle_in_transaction_session_timeout = '15s'",
    # An acknowledged write must survive a crash, whatever the server's default. A stricter setting stays.
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'",
)

_log = structlog.get_logger()


class Connection(asyncpg.Connection):  # type: ignore[misc]
    is_pooled = False  # isinstance cannot tell, as the driver answers it alike for all its subclasses
    opening = ""
    """Sent with each BEGIN, in the same round trip."""
    reads_need_opening = True
    """Whether it holds more than the safeguards for writing."""

    async def execute(self, query: str, *arguments: Any, **options: Any) -> Any:
        if not query.startswith("BEGIN"):
            return await super().execute(query, *arguments, **options)
        try:
            return await super().execute(f"{query} {self.opening}", **options)
        except asyncpg.PostgresError as error:
            self.terminate()  # the driver would take the next transaction for a part of this one
            if isinstance(error, asyncpg.FeatureNotSupportedError):
                raise ConnectionError(_STANDBY) from None
            raise

    async def holds(self, condition: str) -> bool:
        """It prepares no statement."""
        return bool(await self.execute(f"SELECT WHERE {condition}") == "SELECT 1")

    def keep_alive(self, url: PostgresUrl) -> None:
        if (own := self._transport.get_extra_info("socket")).family in (socket.AF_INET, socket.AF_INET6):
            own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, url.number("keepalives", 1))
            for name, option in _KEEPALIVES.items():
                if (value := url.number(name, 0)) and hasattr(socket, option):
                    own.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


class _PooledConnection(Connection):
    is_pooled = True

    async def prepare(self, query: str, **options: Any) -> Any:
        """With no name and no cache, the driver sends the text with each use, which takes no further round trip."""
        return await super().prepare(query, **{**options, "name": ""})


class Connector:
    def __init__(self, url: PostgresUrl) -> None:
        self._url = url
        self._hosts = list(url.hosts)
        if url.parameters.get("load_balance_hosts") == "random":
            random.shuffle(self._hosts)
        self._poolers = set(url.hosts if url.parameters.get("pgbouncer") == "true" else ())
        self._last_failure: str | None = None
        """Empty while connecting works, and None until it has: a failure at the start is the caller's to report."""
        self._settings = [
            f"SELECT set_config({_literal(name)}, {_literal(value)}, true)" for name, value in url.settings.items()
        ]

    async def connect(self) -> Connection:
        """To the first host that is a primary."""
        causes = []
        for host in tuple(self._hosts):
            try:
                async with asyncio.timeout(self._url.number("connect_timeout", PATIENCE) or None):
                    connection = await self._primary_at(host)
            except BaseException as error:
                # Also when cancelled, or a host that hangs would use up the patience of every caller.
                self._hosts.sort(key=host.__eq__)
                if not isinstance(error, (OSError, InputError, *DRIVER_ERRORS)):
                    raise
                causes.append(f"{host}: {_cause(error)}" if len(self._hosts) > 1 else _cause(error))
            else:
                self._last_failure = ""
                return connection
        failure = "; ".join(sorted(causes))
        if self._last_failure not in (None, failure):
            _log.error("the database takes no connection", database=str(self._url), cause=failure)
            self._last_failure = failure
        raise ConnectionError(failure)

    async def _primary_at(self, host: Host) -> Connection:
        connection = await self._log_in(host)
        is_pooled = connection.is_pooled
        try:
            if await connection.holds("pg_is_in_recovery()"):
                raise ConnectionError(_STANDBY)
            if self._url.parameters.get("target_session_attrs") == "read-write" and await connection.holds(
                "(SELECT reset_val = 'on' FROM pg_settings WHERE name = 'default_transaction_read_only')"
            ):
                raise ConnectionError(_READ_ONLY)
            # A pooler makes up the process number that it gives a client, since no one process is the client's.
            if is_pooled or await connection.holds(f"pg_backend_pid() = {connection.get_server_pid()}"):
                connection.keep_alive(self._url)
                steps = [*(_AS_A_NEW_SESSION if is_pooled else ()), *self._settings]
                connection.opening = "; ".join([*steps, _READ_ONLY_IF_MEANT, *_SAFEGUARDS] if steps else _SAFEGUARDS)
                connection.reads_need_opening = bool(steps)
                return connection
            await connection.close()
        except BaseException:
            connection.terminate()
            raise
        self._poolers.add(host)
        return await self._primary_at(host)

    async def _log_in(self, host: Host) -> Connection:
        given = self._url.parameters
        application = given.get("application_name") or given.get("fallback_application_name")
        startup = {"application_name": application, "options": self._url.routing}
        passed_on = {k: v for k, v in given.items() if k.startswith(_FOR_THE_DRIVER) and k not in _NOT_FOR_THE_DRIVER}
        pooled = {"connection_class": _PooledConnection, "statement_cache_size": 0} if host in self._poolers else {}
        connection: Connection = await asyncpg.connect(
            f"postgresql://?{urlencode(passed_on)}",
            host=host.name or None,
            port=host.port,
            user=given["user"],
            password=given.get("password"),
            database=given["dbname"],
            ssl=await self._tls(host),
            timeout=None,
            command_timeout=self._url.number("socket_timeout", 0) or None,
            target_session_attrs="any",
            server_settings={name: value for name, value in startup.items() if value},
            **{"connection_class": Connection, **pooled},
        )
        return connection

    async def _tls(self, host: Host) -> ssl.SSLContext | None:
        """None leaves it to the driver, where `sslmode` lets it do without."""
        context = await asyncio.to_thread(tls_context, self._url)
        if context is None or self._url.parameters.get("channel_binding") != "require":
            return context
        from perpro._service.channel_binding import proven_certificate  # it is slow to load, and seldom needed

        return pinned_context(self._url, await proven_certificate(self._url, host, context))


def _literal(text: str) -> str:
    return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def _cause(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        reason = error.verify_message.rstrip(".")
        return f"its certificate is refused: {reason}. Check the host's name, and the authority in sslrootcert"
    if isinstance(error, socket.gaierror):
        return "the host's name is not known"
    if isinstance(error, TimeoutError):
        return "it did not answer in time; connect_timeout sets how many seconds it has"
    if isinstance(error, ConnectionRefusedError | FileNotFoundError) and error.errno and not error.filename:
        return f"nothing listens there ({os.strerror(error.errno)})"
    return str(error) or type(error).__name__
