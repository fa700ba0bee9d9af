"""A stream to each worker of each replica behind one address, for as long as requests come.

No request waits for a stream. While none is open, as with a sidecar that has none, the single call is used.
"""

import asyncio
import contextvars
import logging
import time
from collections import Counter, deque
from collections.abc import Callable

import grpc

from perpro._clients.verify_stream import VerifyStream

SEARCH_EVERY = 1.0  # seconds
_SOONEST_SEARCH, _LONGEST_PAUSE = 0.1, 8.0  # seconds
_MOST_STREAMS, _MOST_WORKERS, _MOST_SPARE = 256, 64, 4  # whatever a sidecar says of itself
_TRIES_FOR_A_WORKER = 4  # connections, which find a given worker 49 times in 50
_SHARING_A_MESSAGE = 16  # requests. Any more that are ready at once go to another worker, if there is one
WITHOUT_STREAMS_FOR = 3_600  # seconds

_log = logging.getLogger("perpro")


class VerifyStreams:
    def __init__(self, connect: Callable[[], grpc.aio.Channel], timeout: float) -> None:
        """Each channel from `connect` has connections of its own, and so may reach other workers."""
        self._connect = connect
        self._timeout = timeout
        self._channels: list[grpc.aio.Channel] = []
        self._streams: dict[str, VerifyStream] = {}
        """Those that take requests, by worker. The one that was chosen last is last."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._searching: asyncio.Task[None] | None = None
        self._search_at = self._searched_at = self._connect_at = self._pause = self._resume_at = 0.0
        self._cut: deque[str] = deque(maxlen=_MOST_STREAMS)
        """The workers whose last stream was cut."""
        self._has_been_asked = self._is_closed = False

    def choose(self) -> VerifyStream | None:
        if (now := time.monotonic()) < self._resume_at:
            return None
        if now >= self._search_at:
            self._begin_search()
        if not (streams := self._streams):
            return None
        if 0 < (last := next(reversed(streams.values()))).unsent < _SHARING_A_MESSAGE or len(streams) == 1:
            return last
        worker = min(streams, key=lambda worker: streams[worker].waiting)
        streams[worker] = chosen = streams.pop(worker)
        return chosen

    def reconnect(self) -> None:
        """Requests in flight get their time to end."""
        if self._searching is not None:
            self._searching.cancel()
        for channel in list(self._channels):
            self._drop(channel)
        self._search_at = self._connect_at = 0.0

    async def close(self) -> None:
        self._is_closed = True
        if self._searching is not None:
            self._searching.cancel()
        channels, self._channels = self._channels, []
        await asyncio.gather(*(channel.close() for channel in channels))
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _begin_search(self) -> None:
        if not self._has_been_asked:  # a client that is made for one request has no use for a stream
            self._has_been_asked = True
        elif not self._is_closed and (self._searching is None or self._searching.done()):
            self._searched_at = time.monotonic()
            self._search_at = self._searched_at + SEARCH_EVERY
            self._searching = asyncio.create_task(self._search(), context=contextvars.Context())
            self._keep(self._searching)

    async def _search(self) -> None:
        for channel in list(self._channels) or [self._new_channel()]:
            await self._explore(channel)
        for channel in self._spare()[0 if self._streams else 1 :]:
            self._drop(channel)
        if (workers := self._workers_if_any_is_missing()) and time.monotonic() >= self._connect_at:
            for _ in range(workers * _TRIES_FOR_A_WORKER):  # the kernel deals out connections as it pleases
                if len(self._channels) >= _MOST_WORKERS + _MOST_SPARE or not self._workers_if_any_is_missing():
                    break
                await self._explore(self._new_channel())
                # A few stay until the next search, by when they have connected to the slower replicas too.
                for channel in self._spare()[: 1 - _MOST_SPARE]:
                    self._drop(channel)
            self._pause = min(2 * self._pause or SEARCH_EVERY, _LONGEST_PAUSE)  # a worker may be out of reach for good
            self._connect_at = time.monotonic() + self._pause
        if not self._workers_if_any_is_missing():
            self._connect_at = self._pause = 0.0

    async def _explore(self, channel: grpc.aio.Channel) -> None:
        """A channel's calls go round the replicas. So open streams until one comes round again."""
        met: set[str] = set()
        while channel in self._channels and max(len(met), len(self._streams)) < _MOST_STREAMS:
            stream = VerifyStream(channel, self._timeout, self._forget)
            if not await stream.open():
                if stream.is_silent:
                    self._drop(channel)
                return
            if (worker := stream.greeting.worker) in self._streams or channel not in self._channels:
                await stream.discard()
            else:
                self._streams[worker] = stream
                self._keep(stream.start())
            if worker in met:
                return
            met.add(worker)

    def _workers_if_any_is_missing(self) -> int:
        """How many the largest sidecar has, of those that have a worker with no stream."""
        greetings = [stream.greeting for stream in self._streams.values()]
        reached = Counter(greeting.sidecar for greeting in greetings)
        return min(
            max((one.workers for one in greetings if reached[one.sidecar] < one.workers), default=0), _MOST_WORKERS
        )

    def _spare(self) -> list[grpc.aio.Channel]:
        used = {stream.channel for stream in self._streams.values()}
        return [channel for channel in self._channels if channel not in used]

    def _new_channel(self) -> grpc.aio.Channel:
        self._channels.append(channel := self._connect())
        return channel

    def _drop(self, channel: grpc.aio.Channel) -> None:
        if channel in self._channels:
            self._channels.remove(channel)
            for stream in [stream for stream in self._streams.values() if stream.channel is channel]:
                stream.retire()
            self._keep(asyncio.create_task(channel.close(self._timeout)))

    def _forget(self, stream: VerifyStream) -> None:
        del self._streams[stream.greeting.worker]
        self._search_at = min(self._search_at, self._searched_at + _SOONEST_SEARCH)
        if stream.is_silent:
            self._drop(stream.channel)
        if (worker := stream.greeting.worker) in self._cut:
            self._cut.remove(worker)
            if stream.was_cut:  # twice in a row, and the worker is still there: a proxy is doing it
                self._resume_at = time.monotonic() + WITHOUT_STREAMS_FOR
                _log.warning("streams to the sidecar keep breaking off, so single calls are used for an hour")
        elif stream.was_cut:
            self._cut.append(worker)

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
