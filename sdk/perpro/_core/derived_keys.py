"""Keys that follow from an engine's private sealing key, so that its operator has no other to keep."""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from perpro._core.encoding import b64decode, b64encode
from perpro._core.keys import SealingKey, SigningKey


def derive(key: SealingKey, purpose: str) -> bytes:
    return HKDF(hashes.SHA256(), 32, salt=None, info=purpose.encode()).derive(b64decode(key.to_jwk(private=True)["d"]))


def receipt_key_of(key: SealingKey) -> SigningKey:
    """The engine's own key for receipts. It signs nothing but the certificates of its gateways' keys."""
    seed = derive(key, "perpro receipt key 1")
    public = Ed25519PrivateKey.from_private_bytes(seed).public_key().public_bytes_raw()
    return SigningKey.from_jwk({"kty": "OKP", "crv": "Ed25519", "x": b64encode(public), "d": b64encode(seed)})
