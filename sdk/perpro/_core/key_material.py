"""What is inside a key. Its type decides its algorithms; a token never does."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, Literal

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from joserfc import jwk
from joserfc.errors import JoseError

from perpro._core.encoding import b64decode, b64encode
from perpro._core.errors import InputError, quote

JoseKey = jwk.OKPKey | jwk.ECKey | jwk.RSAKey

KID_LENGTH = 11  # 66 bits of the RFC 7638 thumbprint; every link carries two

_NIST_CURVES = {"p256": "P-256", "p384": "P-384", "p521": "P-521"}
_RSA_BITS = {"rsa2048": 2048, "rsa3072": 3072, "rsa4096": 4096}
_ONLY_FOR = {"Ed25519": "signing", "X25519": "sealing"}
_PURPOSES = {"sig": "signing", "enc": "sealing"}
_COORDINATE_BYTES = {"P-256": 32, "P-384": 48, "P-521": 66}
_32_BYTES = re.compile(r"[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]")


@dataclass(frozen=True, slots=True)
class Purpose:
    name: str
    use: str
    default_curve: Literal["Ed25519", "X25519"]
    algorithms: Mapping[str, tuple[str, ...]]
    """By the key's curve, or "RSA". The first is the one that perpro writes."""

    def may_suit(self, members: Mapping[str, Any]) -> bool:
        """Whether nothing in a JWK marks it for the other purpose."""
        return bool(
            members.get("use", self.use) == self.use and _ONLY_FOR.get(str(members.get("crv")), self.name) == self.name
        )


SIGNING = Purpose(
    "signing",
    "sig",
    "Ed25519",
    {
        "Ed25519": ("Ed25519", "EdDSA"),
        "P-256": ("ES256",),
        "P-384": ("ES384",),
        "P-521": ("ES512",),
        "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    },
)
SIGNATURE_ALGORITHMS = tuple(alg for some in SIGNING.algorithms.values() for alg in some)
SEALING = Purpose(
    "sealing",
    "enc",
    "X25519",
    {**dict.fromkeys(("X25519", "P-256", "P-384", "P-521"), ("ECDH-ES",)), "RSA": ("RSA-OAEP-256",)},
)


@dataclass(slots=True, repr=False, eq=False)
class KeyMaterial:
    algorithms: tuple[str, ...]
    kid: str
    is_private: bool = False
    marked_for: str | None = None
    """The `alg` that its JWK named."""
    ed25519: bytes | None = None
    """The public key's bytes, if it is of that type."""
    x25519: X25519PrivateKey | None = None
    _jose: JoseKey | None = None
    _thumbprint: str = ""

    def __post_init__(self) -> None:
        self.kid = self.kid or self.thumbprint[:KID_LENGTH]

    @property
    def jose(self) -> JoseKey:
        """A plain Ed25519 key gets one only when more than a signature check is wanted."""
        if self._jose is None:
            self._jose = jwk.OKPKey.import_key({"kty": "OKP", "crv": "Ed25519", "x": b64encode(self.ed25519 or b"")})
        return self._jose

    @property
    def thumbprint(self) -> str:
        if not self._thumbprint:
            self._thumbprint = self._hashed()
        return self._thumbprint

    def _hashed(self) -> str:
        if self.ed25519 is None:
            return self.jose.thumbprint()
        return b64encode(sha256(b'{"crv":"Ed25519","kty":"OKP","x":"%s"}' % b64encode(self.ed25519).encode()).digest())

    def require_private(self) -> None:
        if not self.is_private:
            raise InputError(f"key {self.kid} is a public key, and the private key is needed here")


def new_jose_key(suite: str, purpose: Purpose) -> JoseKey:
    if suite == "default":
        return jwk.OKPKey.generate_key(purpose.default_curve)
    if suite in _NIST_CURVES:
        return jwk.ECKey.generate_key(_NIST_CURVES[suite])
    if suite in _RSA_BITS:
        return jwk.RSAKey.generate_key(_RSA_BITS[suite])
    choices = ", ".join(["default", *_NIST_CURVES, *_RSA_BITS])
    raise InputError(f"there is no suite {quote(suite)}; choose one of {choices}")


def material_from_jwk(members: Mapping[str, Any], purpose: Purpose) -> KeyMaterial:
    if purpose is SIGNING and (plain := _plain_ed25519(members)) is not None:
        return plain
    if members.get("kty") not in ("OKP", "EC", "RSA"):
        raise InputError('it is not a JWK whose "kty" is OKP, EC or RSA')
    try:
        jose = jwk.import_key(tidied(members))
    except (JoseError, ValueError, KeyError, TypeError):
        # The library's own message may quote private members.
        raise InputError(f"it is not a usable {members['kty']} JWK: a member is missing or damaged") from None
    return material_from_jose(jose, purpose)  # type: ignore[arg-type]


def material_from_jose(jose: JoseKey, purpose: Purpose) -> KeyMaterial:
    shape = "RSA" if isinstance(jose, jwk.RSAKey) else jose.curve_name
    _check_purpose(jose, shape, purpose)
    return KeyMaterial(
        algorithms=_algorithms_of(jose, shape, purpose),
        kid=jose.kid or "",
        is_private=jose.is_private,
        marked_for=jose.alg,
        ed25519=jose.public_key.public_bytes_raw() if shape == "Ed25519" else None,  # type: ignore[union-attr]
        x25519=jose.raw_value if isinstance(jose.raw_value, X25519PrivateKey) else None,
        # Rebuilt from the key itself, so that a file's public members cannot contradict its private ones.
        _jose=type(jose)(jose.raw_value, jose.raw_value),  # type: ignore[arg-type]
    )


def _check_purpose(jose: JoseKey, shape: str, wanted: Purpose) -> None:
    if (found := _ONLY_FOR.get(shape) or _PURPOSES.get(str(jose.get("use")), wanted.name)) != wanted.name:
        why = f"of type {shape}" if shape in _ONLY_FOR else f'marked "use": "{jose["use"]}"'
        raise InputError(f"it is a {found} key, {why}, and a {wanted.name} key is needed here")
    if shape not in wanted.algorithms:
        choices = ", ".join(wanted.algorithms)
        raise InputError(f"a key of type {shape} cannot be used for {wanted.name}; these can: {choices}")
    if jose.get("use", wanted.use) != wanted.use:
        raise InputError(f'the key is marked "use": "{jose["use"]}", so it is not for {wanted.name}')


def _algorithms_of(jose: JoseKey, shape: str, purpose: Purpose) -> tuple[str, ...]:
    algorithms = purpose.algorithms[shape]
    if isinstance(jose, jwk.RSAKey):
        bits = jose.public_key.key_size
        if bits < 2048:
            raise InputError(f"the RSA key has {bits} bits; it needs 2048 or more")
        if bits >= 4096:
            algorithms = tuple(sorted(algorithms, key=lambda alg: alg != "RS512"))
    if jose.alg is None:
        return algorithms
    if jose.alg not in algorithms:
        raise InputError(f"the key is marked for {quote(jose.alg)}, not for {algorithms[0]}")
    # RSA is the one type with a real choice; Ed25519 and EdDSA are one algorithm.
    return (jose.alg,) if shape == "RSA" else algorithms


def _plain_ed25519(members: Mapping[str, Any]) -> KeyMaterial | None:
    """A trust file may name 100,000 such keys. This takes a tenth of joserfc's time and memory for each."""
    kid, x = members.get("kid", ""), members.get("x")
    shape = (members.get("kty"), members.get("crv"), members.get("use", "sig"))
    if shape != ("OKP", "Ed25519", "sig") or not members.keys() <= {"kty", "crv", "use", "kid", "x"}:
        return None
    if not isinstance(kid, str) or not isinstance(x, str) or not _32_BYTES.fullmatch(x):
        return None
    return KeyMaterial(SIGNING.algorithms["Ed25519"], kid, ed25519=b64decode(x))


def tidied(members: Mapping[str, Any]) -> dict[str, Any]:
    """Libraries pad or wrap base64, drop a coordinate's leading zero byte or, in Java, put one more in front."""
    tidy = {name: value for name, value in members.items() if value not in (None, [])}
    size = _COORDINATE_BYTES.get(str(members.get("crv")))
    for name in {"x", "y", "d", "n", "e", "p", "q", "dp", "dq", "qi"} & tidy.keys():
        if isinstance(tidy[name], str):
            tidy[name] = "".join(tidy[name].split()).rstrip("=").replace("+", "-").replace("/", "_")
            if size is not None:
                tidy[name] = b64encode(b64decode(tidy[name]).lstrip(b"\0").rjust(size, b"\0"))
    return tidy
