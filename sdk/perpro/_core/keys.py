"""Signing and sealing keys. A key's type decides its algorithms; a token never does."""

import re
from collections.abc import Mapping
from functools import cached_property
from hashlib import sha256
from typing import Any, ClassVar, Literal, Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from joserfc import jwk
from joserfc.errors import JoseError

from perpro._core.encoding import b64decode, b64encode
from perpro._core.errors import InputError, quote

Suite = Literal["default", "p256", "p384", "p521", "rsa2048", "rsa3072", "rsa4096"]
JoseKey = jwk.OKPKey | jwk.ECKey | jwk.RSAKey

_NIST_CURVES = {"p256": "P-256", "p384": "P-384", "p521": "P-521"}
_RSA_BITS = {"rsa2048": 2048, "rsa3072": 3072, "rsa4096": 4096}
_ONLY_FOR = {"Ed25519": "signing", "X25519": "sealing"}
_PURPOSES = {"sig": "signing", "enc": "sealing"}
_COORDINATE_BYTES = {"P-256": 32, "P-384": 48, "P-521": 66}
_32_BYTES = re.compile(r"[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]")
_KID_LENGTH = 11  # 66 bits of the RFC 7638 thumbprint; every link carries two


class _Key:
    _PURPOSE: ClassVar[str]
    _USE: ClassVar[str]
    _DEFAULT_CURVE: ClassVar[Literal["Ed25519", "X25519"]]
    _ALGORITHMS: ClassVar[Mapping[str, tuple[str, ...]]]

    _is_private = False
    _marked_for: str | None = None
    _ed25519: bytes | None = None
    """The public key's bytes, if it is of that type."""
    _x25519: bytes | None = None
    """The private key's bytes, if it is of that type."""

    def __init__(self, jose: JoseKey) -> None:
        """Use `generate`, `from_jwk` or a `load_` function instead."""
        shape = "RSA" if isinstance(jose, jwk.RSAKey) else jose.curve_name
        if (purpose := _ONLY_FOR.get(shape) or _PURPOSES.get(str(jose.get("use")), self._PURPOSE)) != self._PURPOSE:
            why = f"of type {shape}" if shape in _ONLY_FOR else f'marked "use": "{jose["use"]}"'
            raise InputError(f"it is a {purpose} key, {why}, and a {self._PURPOSE} key is needed here")
        if shape not in self._ALGORITHMS:
            choices = ", ".join(self._ALGORITHMS)
            raise InputError(f"a key of type {shape} cannot be used for {self._PURPOSE}; these can: {choices}")
        if jose.get("use", self._USE) != self._USE:
            raise InputError(f'the key is marked "use": "{jose["use"]}", so it is not for {self._PURPOSE}')
        self._algorithms = self._ALGORITHMS[shape]
        if isinstance(jose, jwk.RSAKey):
            bits = jose.public_key.key_size
            if bits < 2048:
                raise InputError(f"the RSA key has {bits} bits; it needs 2048 or more")
            if bits >= 4096:
                self._algorithms = self._algorithms[::-1]
        if jose.alg is not None:
            if jose.alg not in self._algorithms:
                raise InputError(f"the key is marked for {quote(jose.alg)}, not for {self._algorithms[0]}")
            if shape == "RSA":  # the one type with a real choice; Ed25519 and EdDSA are one algorithm
                self._algorithms = (jose.alg,)
        # Rebuilt from the key itself, so that a file's public members cannot contradict its private ones.
        self._jose = type(jose)(jose.raw_value, jose.raw_value)  # type: ignore[arg-type]
        self._is_private = jose.is_private
        self._ed25519 = jose.public_key.public_bytes_raw() if shape == "Ed25519" else None  # type: ignore[union-attr]
        if isinstance(jose.raw_value, X25519PrivateKey):
            self._x25519 = jose.raw_value.private_bytes_raw()
        self._kid = jose.kid or self.thumbprint[:_KID_LENGTH]
        self._marked_for = jose.alg

    @cached_property
    def _jose(self) -> JoseKey:
        """Only a key from `_from_plain_ed25519` gets here, and only when more than a signature check is wanted."""
        return jwk.OKPKey.import_key({"kty": "OKP", "crv": "Ed25519", "x": b64encode(self._ed25519 or b"")})

    @classmethod
    def _from_plain_ed25519(cls, members: Mapping[str, Any]) -> Self | None:
        """A trust file may name 100,000 such keys. This takes a tenth of joserfc's time and memory for each."""
        kid, x = members.get("kid", ""), members.get("x")
        shape = (members.get("kty"), members.get("crv"), members.get("use", "sig"), cls._USE)
        if shape != ("OKP", "Ed25519", "sig", "sig") or not members.keys() <= {"kty", "crv", "use", "kid", "x"}:
            return None
        if not isinstance(kid, str) or not isinstance(x, str) or not _32_BYTES.fullmatch(x):
            return None
        key = cls.__new__(cls)
        key._algorithms, key._ed25519 = cls._ALGORITHMS["Ed25519"], b64decode(x)
        key._kid = kid or key.thumbprint[:_KID_LENGTH]
        return key

    @classmethod
    def generate(cls, suite: Suite = "default") -> Self:
        """A new private key."""
        if suite == "default":
            return cls(jwk.OKPKey.generate_key(cls._DEFAULT_CURVE))
        if suite in _NIST_CURVES:
            return cls(jwk.ECKey.generate_key(_NIST_CURVES[suite]))
        if suite in _RSA_BITS:
            return cls(jwk.RSAKey.generate_key(_RSA_BITS[suite]))
        choices = ", ".join(["default", *_NIST_CURVES, *_RSA_BITS])
        raise InputError(f"there is no suite {quote(suite)}; choose one of {choices}")

    @classmethod
    def from_jwk(cls, members: Mapping[str, Any]) -> Self:
        if (plain := cls._from_plain_ed25519(members)) is not None:
            return plain
        if members.get("kty") not in ("OKP", "EC", "RSA"):
            raise InputError('it is not a JWK whose "kty" is OKP, EC or RSA')
        try:
            jose = jwk.import_key(_tidied(members))
        except (JoseError, ValueError, KeyError, TypeError):
            # The library's own message may quote private members.
            raise InputError(f"it is not a usable {members['kty']} JWK: a member is missing or damaged") from None
        return cls(jose)  # type: ignore[arg-type]

    @classmethod
    def _may_be(cls, members: Mapping[str, Any]) -> bool:
        return bool(
            members.get("use", cls._USE) == cls._USE
            and _ONLY_FOR.get(str(members.get("crv")), cls._PURPOSE) == cls._PURPOSE
        )

    def to_jwk(self, *, private: bool = False) -> dict[str, Any]:
        """The key as a JWK: its public half, unless `private` is set."""
        if private:
            self._require_private()
        marked = {"alg": self._marked_for} if self._marked_for else {}
        return {**self._jose.as_dict(private=private), "use": self._USE, "kid": self._kid, **marked}

    def public(self) -> Self:
        return self.from_jwk(self.to_jwk())

    @property
    def kid(self) -> str:
        return self._kid

    @property
    def thumbprint(self) -> str:
        """As RFC 7638 has it, with SHA-256."""
        if self._ed25519 is None:
            return self._jose.thumbprint()
        return b64encode(sha256(b'{"crv":"Ed25519","kty":"OKP","x":"%s"}' % b64encode(self._ed25519).encode()).digest())

    @property
    def is_private(self) -> bool:
        return self._is_private

    def _require_private(self) -> None:
        if not self.is_private:
            raise InputError(f"key {self._kid} is a public key, and the private key is needed here")

    def __repr__(self) -> str:
        half = "private" if self.is_private else "public"
        return f"<{type(self).__name__} {self._kid} {self._algorithms[0]} {half}>"


class SigningKey(_Key):
    """A principal's key. The private half signs vouchers; the trust file holds the public half."""

    _PURPOSE = "signing"
    _USE = "sig"
    _DEFAULT_CURVE = "Ed25519"
    _ALGORITHMS: ClassVar = {
        "Ed25519": ("Ed25519", "EdDSA"),
        "P-256": ("ES256",),
        "P-384": ("ES384",),
        "P-521": ("ES512",),
        "RSA": ("RS256", "RS512"),
    }


class SealingKey(_Key):
    """An engine's key. Anyone seals ancestors to the public half; only its sidecar opens them."""

    _PURPOSE = "sealing"
    _USE = "enc"
    _DEFAULT_CURVE = "X25519"
    _ALGORITHMS: ClassVar = {
        "X25519": ("ECDH-ES",),
        "P-256": ("ECDH-ES",),
        "P-384": ("ECDH-ES",),
        "P-521": ("ECDH-ES",),
        "RSA": ("RSA-OAEP-256",),
    }


def _tidied(members: Mapping[str, Any]) -> dict[str, Any]:
    """Libraries pad base64url, drop a coordinate's leading zero byte or, in Java, put one more in front."""
    tidy = {name: value for name, value in members.items() if value not in (None, [])}
    size = _COORDINATE_BYTES.get(str(members.get("crv")))
    for name in {"x", "y", "d", "n", "e", "p", "q", "dp", "dq", "qi"} & tidy.keys():
        if isinstance(tidy[name], str):
            tidy[name] = tidy[name].rstrip("=").replace("+", "-").replace("/", "_")
            if size is not None:
                tidy[name] = b64encode(b64decode(tidy[name]).lstrip(b"\0").rjust(size, b"\0"))
    return tidy


def same_key(one: SigningKey | SealingKey, other: SigningKey | SealingKey) -> bool:
    return one.thumbprint == other.thumbprint
