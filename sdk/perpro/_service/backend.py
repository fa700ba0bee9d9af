"""What differs between SQLite and PostgreSQL."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from perpro._core.encoding import dump_exact, load_exact
from perpro._service.prepared import Rows

ENGINE_OPTIONS = {"hide_parameters": True, "json_serializer": dump_exact, "json_deserializer": load_exact}

Wake = Callable[[str | None], None]
"""Called with a topic that may have changed, or with None if any may have."""


class Backend(Protocol):
    engine: AsyncEngine
    name: str
    """For messages. It holds no password."""
    writers: int
    """How many transactions may write at a time."""
    errors: tuple[type[Exception], ...]
    """What the driver raises past SQLAlchemy."""

    def explain(self, error: BaseException) -> str:
        """The driver's message, with the remedy if there is a usual one."""

    def is_replaced(self) -> bool:
        """Whether the database that is open is no longer the one that the URL names."""

    async def look_up(self, statement: str, arguments: Sequence[Any], patience: float) -> Rows | None:
        """One read, straight from the driver. None if that did not work, and it must be asked in the usual way."""

    async def write_alone(self, statement: str, arguments: Sequence[Any]) -> Rows | None:
        """One durable transaction, straight from the driver. None only if the statement was not sent."""

    async def close(self) -> None: ...

    async def drop_cache(self, connection: AsyncConnection) -> None:
        """Forget what the connection has read."""

    async def consolidate(self) -> None:
        """Try to make a plain copy of the database hold all that is committed."""

    async def begin(self, connection: AsyncConnection, lock: str | None) -> None:
        """Start writing, once no other process writes under the same lock."""

    async def announce(self, connection: AsyncConnection, topic: str) -> None:
        """Have every watcher of the database woken when this transaction commits."""

    def watching(self, wake: Wake) -> AbstractAsyncContextManager[None]: ...
