"""Serving an aiohttp application."""

import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any

from aiohttp import web
from pydantic import AfterValidator

from perpro._core.addresses import split_address
from perpro._core.errors import InputError


def _host_and_port(address: str) -> str:
    split_address(address)
    return address


ListenAddress = Annotated[str, AfterValidator(_host_and_port)]


@asynccontextmanager
async def serving(
    app: web.Application,
    address: str,
    *,
    tls: ssl.SSLContext | None = None,
    shutdown_timeout: float = 5,
    **options: Any,
) -> AsyncIterator[str]:
    """Serve `app` for the length of the block, and give the address that was bound."""
    host, port = split_address(address)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=shutdown_timeout, **options)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
            raise InputError(f"cannot listen on {address}: {cause}") from None
        yield f"{address.rpartition(':')[0]}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
