"""Where a server listens: `host:port`, or `unix:` and a path."""

import ipaddress
import re
from urllib.parse import urlsplit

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
    if not _is_loopback(split_address(address)[0]):
        raise InputError(f"{quote(address)} is neither loopback nor a Unix socket, and the link has no mutual TLS")
    return address


def check_sidecar_address(address: str, *, encrypted: bool) -> list[str]:
    """One address, or those of replicas with commas between them."""
    addresses = [address] if address.startswith("unix:") else [part.strip() for part in address.split(",")]
    for one in addresses:
        (split_address if encrypted else require_local)(one)
        if len(addresses) > 1 and not re.fullmatch(r"[0-9.]+:[0-9]+", one):
            raise InputError("list replicas by IPv4 address, or give one name that resolves to them all")
    return addresses


def require_https(url: str) -> str:
    """Whoever can change the keys on their way can log in as anyone."""
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = urlsplit("")
    if not parts.hostname or not (parts.scheme == "https" or (parts.scheme == "http" and _is_loopback(parts.hostname))):
        raise InputError("write an https URL; http will do only on loopback")
    return url


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
