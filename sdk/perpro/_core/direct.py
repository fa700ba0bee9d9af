"""A short way through the default suite, for the exact bytes that perpro itself writes.

The patterns admit one order of members, no white space and no escapes, so what fits them has one reading. Caveats
go to the JSON parser. Whatever does not fit takes the general way, through that parser and joserfc.
tests/sdk/test_direct.py compares the two.
"""

import re
from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.bindings import crypto_sign_open
from nacl.exceptions import CryptoError

from perpro._core.claims import MAX_ACTIONS, Claims, caveats_from_json, is_sealed_text
from perpro._core.encoding import b64decode, parse_json
from perpro._core.names import MAX_NAME_LENGTH

_NAME = rf"[ !#-\[\]-~]{{1,{MAX_NAME_LENGTH}}}+"  # printable ASCII, less the quote and the backslash
_NUMBER = "0|[1-9][0-9]{0,10}+"  # as seconds, well before the year 9999
_B64 = "[A-Za-z0-9_-]"

_HEADER = re.compile(rf'\{{"alg":"Ed25519","kid":"({_NAME})","typ":"voucher\+jwt"\}}')
_CLAIMS = re.compile(
    rf'\{{"jti":"({_NAME})","iss":"({_NAME})","sub":"({_NAME})","iat":({_NUMBER}),"exp":({_NUMBER})'
    rf'(?:,"nbf":({_NUMBER}))?,"wei":"({_NAME})","wfi":"({_NAME})"'
    rf',"actions":\["({_NAME}(?:","{_NAME}){{0,{MAX_ACTIONS - 1}}})"\](?:,"depth":({_NUMBER}))?'
    r'(?:,"caveats":(\[.*\]))?\}'
)
_SEAL_HEADER = re.compile(
    rf'\{{"alg":"ECDH-ES","enc":"A256GCM","kid":"{_B64}{{1,64}}+",'
    rf'"epk":\{{"crv":"X25519","x":"({_B64}{{43}})","kty":"OKP"\}}\}}'
)
# RFC 7518, section 4.6.2: the round, the shared secret, then the algorithm, two empty parties and the key's bits.
_KDF_ROUND_1 = b"\0\0\0\1"
_KDF_INFO = b"\0\0\0\7A256GCM" + bytes(8) + (256).to_bytes(4)


def read_link(header: bytes, payload: bytes) -> tuple[str, Claims, str | None] | None:
    """The `kid`, the claims and the sealed ancestors of an Ed25519 link, as a `Link` holds them."""
    own, has_parent, rest = payload.partition(b',"parent":"')
    if has_parent and not (rest[-2:] == b'"}' and is_sealed_text(rest := rest[:-2])):
        return None
    kid = _HEADER.fullmatch(header.decode("latin-1"))
    found = _CLAIMS.fullmatch(own.decode("latin-1") + ("}" if has_parent else ""))
    if not kid or not found:
        return None
    jti, iss, sub, iat, exp, nbf, wei, wfi, actions, depth, listed = found.groups()
    if (caveats := _read_caveats(listed) if listed else ()) is None:
        return None
    claims = Claims(
        id=jti,
        issuer=iss,
        subject=sub,
        engine=wei,
        workflow=wfi,
        actions=tuple(actions.split('","')),
        issued_at=int(iat),
        expires_at=int(exp),
        not_before=int(nbf) if nbf else None,
        depth=int(depth) if depth else None,
        caveats=caveats,
        parent="" if has_parent else None,
    )
    return kid[1], claims, rest.decode() if has_parent else None


def _read_caveats(listed: str) -> tuple[Mapping[str, Any], ...] | None:
    """None unless the text is one whole JSON value, so that no further claim can hide in it."""
    try:
        (value,) = parse_json(f"[{listed}]".encode("latin-1"))  # nested as deeply as it is in the claims
        return caveats_from_json(value)
    except ValueError:
        return None


def is_signed(message: bytes, signature: bytes, public_key: bytes) -> bool:
    """By libsodium, which takes half of OpenSSL's time. It is the stricter: it refuses points of small order."""
    if len(signature) != 64:  # it takes the two as one string, and would move the boundary
        return False
    try:
        crypto_sign_open(signature + message, public_key)
    except CryptoError:
        return False
    return True


def decrypt(seal: str, private_keys: Iterable[X25519PrivateKey]) -> bytes | None:
    """The plaintext of a folded seal, or None if the general way must say what is wrong with it."""
    segments = seal.split(".")
    if len(segments) != 5 or segments[1] or len(segments[2]) != 16 or len(segments[4]) != 22:
        return None
    protected, _, iv, ciphertext, tag = segments
    try:
        if not (found := _SEAL_HEADER.fullmatch(b64decode(protected).decode("latin-1"))):
            return None
        ephemeral = X25519PublicKey.from_public_bytes(b64decode(found[1]))
        body = b64decode(iv + ciphertext) + b64decode(tag)
        for private_key in private_keys:
            key = sha256(_KDF_ROUND_1 + private_key.exchange(ephemeral) + _KDF_INFO).digest()
            try:
                return AESGCM(key).decrypt(body[:12], body[12:], protected.encode())
            except InvalidTag:
                continue
    except ValueError:  # not base64url, or a point of low order
        return None
    return None
