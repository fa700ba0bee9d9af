"""Key files: a JWK, a JWK set or PEM."""

import json
import re
from pathlib import Path
from typing import TypeVar

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519
from joserfc import jwk

from perpro._core.encoding import parse_json_object
from perpro._core.errors import InputError
from perpro._core.keys import JoseKey, SealingKey, SigningKey, same_key
from perpro._files.text import StrPath, read_text, refuse_existing, write_new

_K = TypeVar("_K", SigningKey, SealingKey)

_PEM_KEY = re.compile(r"-----BEGIN ([A-Z ]*(PRIVATE|PUBLIC) KEY)-----.*?-----END \1-----", re.DOTALL)


def load_signing_key(path: StrPath) -> SigningKey:
    """The private key in `path`, to sign vouchers with."""
    return read_private_keys(path, SigningKey)[0]


def load_sealing_key(path: StrPath) -> SealingKey:
    """The first key in `path`: a public one to delegate with, or a private one to verify with."""
    return read_keys(path, SealingKey)[0]


def read_private_keys(path: StrPath, kind: type[_K]) -> list[_K]:
    if not (keys := [key for key in read_keys(path, kind) if key.is_private]):
        raise InputError(f"{path}: holds a public key, and the private key is needed here")
    return keys


def read_keys(path: StrPath, kind: type[_K], *, may_be_empty: bool = False) -> list[_K]:
    text = read_text(path).strip()
    if may_be_empty and len(text) < 64 and "".join(text.split()) == '{"keys":[]}':
        return []
    try:
        found = _from_json(text, kind) if text.startswith("{") else _from_pem(text, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(found) == 1:
        return found
    private = [key for key in found if key.is_private]
    return [key for key in found if key.is_private or not any(same_key(key, other) for other in private)]


def write_key_pair(key: SigningKey | SealingKey, private_path: Path, public_path: Path) -> None:
    refuse_existing(private_path, public_path)
    write_new(private_path, json.dumps(key.to_jwk(private=True), indent=2) + "\n", private=True)
    write_public_key(key, public_path)


def write_public_key(key: SigningKey | SealingKey, path: Path) -> None:
    write_new(path, json.dumps(key.to_jwk(), indent=2) + "\n", private=False)


def _from_json(text: str, kind: type[_K]) -> list[_K]:
    document = parse_json_object(text)
    if "keys" not in document:
        return [kind.from_jwk(document)]
    members = document["keys"]
    if not members or not isinstance(members, list) or not all(isinstance(key, dict) for key in members):
        raise InputError('a JWK set has one or more JWKs under "keys"')
    # A set may serve both purposes. Where none is for this one, the first key's error says so.
    suited = [key for key in members if key.get("use", kind._USE) == kind._USE]
    return [kind.from_jwk(key) for key in suited or members]


def _from_pem(text: str, kind: type[_K]) -> list[_K]:
    blocks = list(_PEM_KEY.finditer(text))
    if not blocks:
        raise InputError("is not a JWK, a JWK set or a PEM key")
    return [kind(_jose_key(block[0].encode(), private=block[2] == "PRIVATE")) for block in blocks]


def _jose_key(pem: bytes, *, private: bool) -> JoseKey:
    try:
        key = serialization.load_pem_private_key(pem, None) if private else serialization.load_pem_public_key(pem)
    except TypeError:
        raise InputError("the key is protected by a passphrase; save a copy without one") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError("the PEM block is damaged, or is not PKCS#8, PKCS#1, SEC1 or SPKI") from None
    match key:
        case rsa.RSAPrivateKey() | rsa.RSAPublicKey():
            return jwk.RSAKey(key, pem)
        case ec.EllipticCurvePrivateKey() | ec.EllipticCurvePublicKey():
            if not isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1 | ec.SECP521R1):
                raise InputError(f"the curve {key.curve.name} is not supported; P-256, P-384 and P-521 are")
            return jwk.ECKey(key, pem)
        case (
            ed25519.Ed25519PrivateKey()
            | ed25519.Ed25519PublicKey()
            | x25519.X25519PrivateKey()
            | x25519.X25519PublicKey()
        ):
            return jwk.OKPKey(key, pem)
    raise InputError("the key's type is not supported; Ed25519, X25519, P-256, P-384, P-521 and RSA are")
