"""Replies that stay open, as server-sent events."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

from aiohttp import web

from perpro import Denied, InboxItem

Events = AsyncGenerator[Sequence[InboxItem]]
"""Batches of items. An empty one is a heartbeat."""


class EventStreams:
    def __init__(self, app: web.Application) -> None:
        self._sending: set[asyncio.Task[None]] = set()
        app.on_shutdown.append(self._end_all)

    async def send(self, request: web.Request, events: Events) -> web.StreamResponse:
        async with aclosing(events):
            first = await anext(events)  # a refusal comes from here, while it can still be given as a problem
            response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
            await response.prepare(request)
            if request.method != "HEAD":
                sending = asyncio.create_task(_write(response, first, events))
                self._sending.add(sending)
                try:
                    await asyncio.gather(sending, return_exceptions=True)
                finally:
                    self._sending.discard(sending)
        return response

    async def _end_all(self, app: web.Application) -> None:
        for sending in self._sending:
            sending.cancel()


async def _write(response: web.StreamResponse, batch: Sequence[InboxItem], events: Events) -> None:
    with suppress(Denied, ConnectionError):  # either end has gone. The client opens another stream
        while True:
            text = "".join(f"id: {item.id}\ndata: {item.model_dump_json()}\n\n" for item in batch)
            await response.write((text or ":\n\n").encode())
            batch = await anext(events)
