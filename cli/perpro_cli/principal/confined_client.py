"""A gateway client that keeps other providers' vouchers from its gateway."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

import aiohttp

from perpro import Credentials, GatewayClient, SealingKey, Voucher
from perpro._clients.pasted import engines_in
from perpro._clients.transport import Transport, not_a_gateway
from perpro._core.voucher import token_of


class ConfinedClient(GatewayClient):
    """Before a request leaves, `check_engine` is given each engine that it is for, and may raise.

    The vouchers that a start hands to its process are not checked: they are meant for other providers.
    """

    def __init__(self, url: str, credentials: Credentials, check_engine: Callable[[str], None]) -> None:
        self._http = _ConfinedTransport(url, credentials, check_engine)
        self._check_engine = check_engine

    async def send(self, method: str, path: str, voucher: Voucher | None, body: Any) -> dict[str, Any]:
        return await self._http.send(method, path, voucher, body)

    async def introspect(self, voucher: Voucher | str) -> dict[str, Any]:
        for engine in engines_in(token_of(voucher)):
            self._check_engine(engine)
        return await super().introspect(voucher)

    async def sealing_keys(self, engine: str) -> list[SealingKey]:
        self._check_engine(engine)
        return await super().sealing_keys(engine)

    async def sealing_key(self, engine: str) -> SealingKey:
        """The one to seal to."""
        if not (keys := await self.sealing_keys(engine)):
            raise not_a_gateway()
        return keys[0]


class _ConfinedTransport(Transport):
    def __init__(self, url: str, credentials: Credentials, check_engine: Callable[[str], None]) -> None:
        super().__init__(url, credentials, timeout=30.0)
        self._check_engine = check_engine

    async def send(
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        self._check_members(body)
        return await super().send(method, path, voucher, body, headers)

    def request(  # type: ignore[override]  # mypy sees the base's under its decorator
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        headers: Mapping[str, str] | None = None,
        data: bytes | None = None,
        **options: Any,
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        if voucher is not None:
            self._check_engine(voucher.unverified.engine)
        return super().request(method, path, voucher, headers, data, **options)

    def _check_members(self, body: object) -> None:
        if not isinstance(body, Mapping):
            return
        if isinstance(engine := body.get("engine"), str):
            self._check_engine(engine)
        if isinstance(token := body.get("voucher"), str):
            for engine in engines_in(token):
                self._check_engine(engine)
        for check in checks if isinstance(checks := body.get("checks"), list) else ():
            self._check_members(check)
