"""Signing and sealing keys, as the library's users see them."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from perpro._core.key_material import (
    SEALING,
    SIGNING,
    JoseKey,
    KeyMaterial,
    Purpose,
    material_from_jose,
    material_from_jwk,
    new_jose_key,
)

Suite = Literal["default", "p256", "p384", "p521", "rsa2048", "rsa3072", "rsa4096"]


class _Key:
    def __init__(self, jose: JoseKey | KeyMaterial) -> None:
        """Use `generate`, `from_jwk` or a `load_` function instead."""
        self._material = jose if isinstance(jose, KeyMaterial) else material_from_jose(jose, purpose_of(type(self)))

    @classmethod
    def generate(cls, suite: Suite = "default") -> Self:
        """A new private key."""
        return cls(new_jose_key(suite, purpose_of(cls)))

    @classmethod
    def from_jwk(cls, members: Mapping[str, Any]) -> Self:
        return cls(material_from_jwk(members, purpose_of(cls)))

    def to_jwk(self, *, private: bool = False) -> dict[str, Any]:
        """The key as a JWK: its public half, unless `private` is set."""
        material = self._material
        if private:
            material.require_private()
        marked = {"alg": material.marked_for} if material.marked_for else {}
        return {**material.jose.as_dict(private=private), "use": purpose_of(type(self)).use, "kid": self.kid, **marked}

    def public(self) -> Self:
        return self.from_jwk(self.to_jwk())

    @property
    def kid(self) -> str:
        return self._material.kid

    @property
    def thumbprint(self) -> str:
        """As RFC 7638 has it, with SHA-256."""
        return self._material.thumbprint

    @property
    def is_private(self) -> bool:
        return self._material.is_private

    def __repr__(self) -> str:
        half = "private" if self.is_private else "public"
        return f"<{type(self).__name__} {self.kid} {self._material.algorithms[0]} {half}>"


class SigningKey(_Key):
    """A principal's key. The private half signs vouchers; the trust file holds the public half."""


class SealingKey(_Key):
    """An engine's key. Anyone seals ancestors to the public half; only its sidecar opens them."""


def purpose_of(kind: type[_Key]) -> Purpose:
    return SIGNING if issubclass(kind, SigningKey) else SEALING


def material_of(key: SigningKey | SealingKey) -> KeyMaterial:
    """The one way from a key to its inside, which is no part of the public API."""
    return key._material  # noqa: SLF001


def same_key(one: SigningKey | SealingKey, other: SigningKey | SealingKey) -> bool:
    return one.thumbprint == other.thumbprint
