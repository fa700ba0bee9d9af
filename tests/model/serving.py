"""A dishonest party's own HTTP server."""

from contextlib import asynccontextmanager

from aiohttp import web


@asynccontextmanager
async def serving(answer):
    """`answer` gets every request. Gives the address."""
    application = web.Application()
    application.router.add_route("*", "/{path:.*}", answer)
    await (runner := web.AppRunner(application, shutdown_timeout=0.1)).setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
