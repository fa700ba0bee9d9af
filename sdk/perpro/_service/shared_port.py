"""One port for several worker processes. The kernel deals out the connections."""

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from perpro._core.addresses import split_address
from perpro._core.errors import InputError
from perpro._service.http import cannot_listen


def lack_of_workers() -> str | None:
    """Why this system can run only one."""
    if hasattr(socket, "SO_REUSEPORT") and hasattr(socket, "AF_UNIX"):
        return None
    return "this system cannot share a port between processes; set it to 1"


@contextmanager
def shared_port(address: str) -> Iterator[str]:
    """Hold it for the length of the block, and give the address that each worker is to bind with SO_REUSEPORT."""
    if lack := lack_of_workers():
        raise InputError(f"workers: {lack}")
    host, port = split_address(address)
    with ExitStack() as stack:
        try:
            family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            held = stack.enter_context(socket.socket(family))
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(place)  # without sharing, so that it fails if another server has the port
            if sys.platform == "linux":
                # Until a worker listens, another server could bind it too, and the two would then share the callers.
                # Only one socket can have an abstract name, which is free again once its process has ended.
                stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0perpro {held.getsockname()[:2]}")
        except OSError as error:
            raise cannot_listen(address, error) from None
        if sys.platform != "win32":
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        yield f"{address.rpartition(':')[0]}:{held.getsockname()[1]}"
