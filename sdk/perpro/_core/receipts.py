"""What a provider signs: receipts, and the seal on an evidence file.

A gateway signs with a key that lives as long as its process. The engine's receipt key, which is on the provider's card,
names that key in a certificate, and each signed header carries the certificate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from perpro._core.encoding import b64encode, dump_exact
from perpro._core.keys import SigningKey, material_of
from perpro._core.proofs import hash_of
from perpro._core.statements import sign_statement

CERTIFICATE_TYP = "receipt-key+jwt"
RECEIPT_TYP = "receipt+jwt"
EVIDENCE_TYP = "evidence+jwt"


def certify(gateway_key: SigningKey, engine: str, engine_key: SigningKey, now: float) -> str:
    claims = {"version": 1, "iss": engine, "iat": int(now), "jwk": _public_jwk(gateway_key)}
    return sign_statement({"typ": CERTIFICATE_TYP, "jwk": _public_jwk(engine_key)}, claims, engine_key)


@dataclass(frozen=True, slots=True)
class ReceiptSigner:
    engine: str
    key: SigningKey
    certificate: str = field(repr=False)

    def receipt(self, claims: Mapping[str, Any]) -> str:
        return self._sign(RECEIPT_TYP, claims)

    def evidence(self, content: Mapping[str, Any], claims: Mapping[str, Any]) -> dict[str, Any]:
        """`content`, with a `seal` on all of it."""
        return {**content, "seal": self._sign(EVIDENCE_TYP, {**claims, "content": canonical_digest(content)})}

    def _sign(self, typ: str, claims: Mapping[str, Any]) -> str:
        header = {"typ": typ, "cert": self.certificate}
        return sign_statement(header, {"version": 1, "iss": self.engine, **claims}, self.key)


def sent_request(
    method: str, url: str, bound: tuple[bytes, bytes, bytes, bytes], voucher: str, proof: str | None
) -> dict[str, str]:
    """As evidence shows it, and as a receipt's `request` is the digest of. `bound` is what `http_digest` takes."""
    parts = zip(("query", "idempotency_key", "approval_id", "body"), map(b64encode, bound), strict=True)
    request = {"method": method, "url": url, **dict(parts), "voucher": voucher}
    return request if proof is None else request | {"proof": proof}


def canonical_digest(value: object) -> str:
    """Of JSON with sorted names and no spaces, in UTF-8. The value holds no fraction."""
    return hash_of(dump_exact(value, sort_keys=True))


def _public_jwk(key: SigningKey) -> dict[str, Any]:
    return dict(material_of(key).jose.as_dict(private=False))
