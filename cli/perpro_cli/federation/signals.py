"""Running until told to stop."""

import asyncio
import os
import signal
import socket
import sys
from contextlib import AbstractAsyncContextManager

import structlog

from perpro._service.logs import configure_logging
from perpro._service.process import settle

SUPERVISED = "PERPRO_SUPERVISED"
"""Set for a child of `perpro up` or `demo`, whose standard input is then a socket to its parent. The
child sends one byte when it listens, and stops when the socket closes, however the parent died."""


def stop_event() -> asyncio.Event:
    """Set on SIGINT, SIGTERM or SIGHUP."""
    event = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN or number is signal.SIGINT:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(number, event.set)
    return event


async def serve(name: str, server: AbstractAsyncContextManager[str]) -> None:
    configure_logging()
    stop = stop_event()
    async with server as address:
        settle()
        structlog.get_logger().info("listening", service=name, address=address)
        if os.environ.get(SUPERVISED):
            await _until_orphaned_or(stop)
        else:
            await stop.wait()


async def _until_orphaned_or(stop: asyncio.Event) -> None:
    loop = asyncio.get_running_loop()
    with socket.socket(fileno=os.dup(sys.stdin.fileno())) as parent:
        try:
            parent.send(b"\n")
        except OSError:
            return
        loop.add_reader(parent, stop.set)
        await stop.wait()
        loop.remove_reader(parent)
