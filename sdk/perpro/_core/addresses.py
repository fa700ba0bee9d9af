"""Where a server listens: `host:port`, or `unix:` and a path."""

import ipaddress

from perpro._core.errors import InputError, quote


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65_535:
        raise InputError(f"{quote(address)} is not an address like 127.0.0.1:8080")
    return host.removeprefix("[").removesuffix("]"), int(port)


def require_local(address: str) -> str:
    """Secrets cross a sidecar's socket in the clear, so it must not leave the machine."""
    if address.startswith("unix:"):
        return address
    host, _ = split_address(address)
    try:
        local = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = False
    if not local:
        raise InputError(f"{quote(address)} is neither loopback nor a Unix socket, and the link is not encrypted")
    return address
