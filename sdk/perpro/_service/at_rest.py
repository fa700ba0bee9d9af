"""Sealing what a service stores, under a key that its database does not hold."""

import functools
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

_VERSION, _NONCE = b"\x01", 12
_cipher = functools.lru_cache(64)(AESGCM)  # making one takes longer than using it


def seal(key: bytes, data: bytes, place: str, *, padded_to: int = 1) -> bytes:
    """`place` says where it belongs, and it opens for no other. Padding adds spaces, which JSON passes over."""
    nonce, padded = os.urandom(_NONCE), data.ljust(-(-len(data) // padded_to) * padded_to)
    return _VERSION + nonce + _cipher(key).encrypt(nonce, padded, place.encode())


def unseal(key: bytes, sealed: bytes, place: str) -> bytes | None:
    """None if it was sealed under another key or for another place, or is damaged."""
    if not sealed.startswith(_VERSION):
        return None
    try:
        return _cipher(key).decrypt(sealed[1 : 1 + _NONCE], sealed[1 + _NONCE :], place.encode())
    except (InvalidTag, ValueError):
        return None
