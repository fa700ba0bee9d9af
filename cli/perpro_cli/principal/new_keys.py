"""Writing a new private key, under a passphrase if one is given."""

import json
import os

from cryptography.hazmat.primitives import serialization

from perpro import SigningKey
from perpro._core.keys import material_of

_KDF_ROUNDS = 32


def private_key_text(key: SigningKey, passphrase: str | None) -> str:
    """A JWK or, under a passphrase, OpenSSH's form, whose bcrypt makes guessing far slower than PKCS #8 would."""
    if passphrase is None:
        return json.dumps(key.to_jwk(private=True), indent=2) + "\n"
    form = serialization.PrivateFormat.OpenSSH
    protection = form.encryption_builder().kdf_rounds(_KDF_ROUNDS).build(os.fsencode(passphrase))
    return material_of(key).jose.raw_value.private_bytes(serialization.Encoding.PEM, form, protection).decode()  # type: ignore[union-attr]
