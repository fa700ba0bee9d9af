"""The JOSE operations that vouchers need, on joserfc. libsodium checks Ed25519.

A `kid` is a hint that saves trials, and no more: other libraries name the same key differently.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from joserfc import jwe, jws
from joserfc.errors import JoseError

from perpro._core import direct
from perpro._core.encoding import b64decode, parse_json_object
from perpro._core.errors import InputError, quote
from perpro._core.key_material import SIGNATURE_ALGORITHMS, KeyMaterial
from perpro._core.keys import SealingKey, SigningKey, material_of

_ENC = "A256GCM"
_JWE_HEADER = frozenset({"alg", "enc", "kid", "epk", "apu", "apv", "cty", "typ"})


class LargeSeals(jwe.JWERegistry):
    # joserfc's own caps lie below a nested chain and a large RSA key. Callers bound the whole token.
    max_ciphertext_length = 1 << 21
    max_encrypted_key_length = 1 << 12


_SEALS = LargeSeals(algorithms=["ECDH-ES", "RSA-OAEP-256", _ENC])
_SIGNATURES = jws.JWSRegistry(algorithms=SIGNATURE_ALGORITHMS)


def media_type(written: object) -> str:
    """A `typ` or a `cty` in its one spelling. RFC 7515 lets it have any case, and "application/" in front."""
    return written.lower().removeprefix("application/") if isinstance(written, str) and written.isascii() else ""


def algorithm_of(key: SigningKey) -> str:
    if not isinstance(key, SigningKey):  # one P-256 or RSA key could do both jobs, and must not
        raise InputError("a signing key is needed here")
    return material_of(key).algorithms[0]


def sign(message: bytes, key: SigningKey) -> bytes:
    (material := material_of(key)).require_private()
    return _SIGNATURES.get_alg(algorithm_of(key)).sign(message, material.jose)


def is_signed(message: bytes, signature: bytes, alg: str, kid: str | None, keys: Iterable[SigningKey]) -> bool:
    """Whether one of `keys` made `signature` with `alg`, an algorithm that its type allows."""
    for key in _candidates(keys, alg, kid):
        if key.ed25519 is not None:
            if direct.is_signed(message, signature, key.ed25519):
                return True
        elif _SIGNATURES.get_alg(alg).verify(message, signature, key.jose):
            return True
    return False


def encrypt(plaintext: bytes, key: SealingKey, content_type: str | None = None) -> str:
    if not isinstance(key, SealingKey):
        raise InputError("the engine's sealing key is needed here")
    material = material_of(key)
    header = {"alg": material.algorithms[0], "enc": _ENC, "kid": key.kid}
    if content_type is not None:
        header["cty"] = content_type
    return jwe.encrypt_compact(header, plaintext, material.jose, registry=_SEALS)


def decrypt(token: str, keys: Iterable[SealingKey]) -> tuple[Mapping[str, Any], bytes] | None:
    """The header and plaintext of a compact JWE, or None if none of `keys` opens it."""
    opened = _opened(token, keys)
    return None if opened is None else (opened.protected, opened.plaintext or b"")


def content_key(token: str, keys: Iterable[SealingKey]) -> bytes | None:
    """The AES key of a compact JWE. It was made for this one, and opens no other."""
    if (opened := _opened(token, keys)) is None or (recipient := opened.recipient) is None:
        return None
    algorithm: Any = _SEALS.get_alg(opened.protected["alg"])
    if algorithm.direct_mode:
        return bytes(algorithm.decrypt_agreed_upon_key(_SEALS.get_enc(_ENC), recipient))
    return bytes(algorithm.decrypt_cek(recipient))


def decrypt_with(token: str, key: bytes) -> tuple[Mapping[str, Any], bytes]:
    """The header and plaintext of a compact JWE, given its `content_key`."""
    header, (_, _, iv, ciphertext, tag) = _parts(token)
    try:
        return header, AESGCM(key).decrypt(iv, ciphertext + tag, token.partition(".")[0].encode())
    except (InvalidTag, ValueError):
        raise InputError("the key does not open the seal") from None


def _opened(token: str, keys: Iterable[SealingKey]) -> jwe.CompactEncryption | None:
    header, _ = _parts(token)
    for key in _candidates(keys, header.get("alg"), header.get("kid")):
        try:
            return jwe.decrypt_compact(token, key.jose, registry=_SEALS)
        except (JoseError, ValueError, TypeError, KeyError):
            continue  # every failure looks the same from outside, or RSA would have a padding oracle
    return None


def _parts(token: str) -> tuple[Mapping[str, Any], list[bytes]]:
    segments = [b64decode(segment) for segment in token.split(".")]
    if len(segments) != 5:
        raise InputError("a compact JWE has five parts")
    header = parse_json_object(segments[0])
    if unknown := header.keys() - _JWE_HEADER:
        raise InputError(f"the JWE header member {quote(min(unknown))} is not allowed")
    if header.get("enc") != _ENC:
        raise InputError(f"the JWE's 'enc' must be {_ENC}")
    return header, segments


def _candidates(keys: Iterable[SigningKey | SealingKey], alg: object, kid: object) -> list[KeyMaterial]:
    named: list[KeyMaterial] = []
    others: list[KeyMaterial] = []
    for key in keys:
        if alg in (material := material_of(key)).algorithms:
            (named if material.kid == kid else others).append(material)
    return named + others
