"""Tickets: a request that was allowed once, wrapped so that only a sidecar can decide it again.

A subscriber is away when its deliveries are made, and nobody may keep its secret. The ticket is what
the gateway keeps instead. Anyone can seal to a public key, so this uses a key derived from the private one.
"""

import base64
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from joserfc import jwe, jwk
from joserfc.errors import JoseError

from perpro import SealingKey
from perpro._core.derived_keys import derive
from perpro._core.encoding import dump_json, parse_json_object
from perpro._core.jose import LargeSeals

_HEADER = {"alg": "dir", "enc": "A256GCM", "typ": "perpro-ticket-1"}
_REGISTRY = LargeSeals(algorithms=["dir", "A256GCM"])


@dataclass(frozen=True, kw_only=True, slots=True)
class Ticket:
    presenter: str
    voucher: str = field(repr=False)
    engine: str
    workflow: str
    action: str
    url: str
    resource: str
    secret: str = field(
        repr=False, default_factory=lambda: f"whsec_{base64.b64encode(secrets.token_bytes(32)).decode()}"
    )


class Tickets:
    def __init__(self, sealing_keys: Sequence[SealingKey]) -> None:
        self._keys = [_ticket_key(key) for key in sealing_keys]

    def wrap(self, ticket: Ticket) -> str:
        return jwe.encrypt_compact(dict(_HEADER), dump_json(asdict(ticket)), self._keys[0], registry=_REGISTRY)

    def unwrap(self, text: str) -> Ticket | None:
        for key in self._keys:
            with suppress(JoseError, ValueError, TypeError, KeyError):
                opened = jwe.decrypt_compact(text, key, registry=_REGISTRY)
                if opened.protected == _HEADER:
                    return Ticket(**parse_json_object(opened.plaintext or b""))
        return None


def _ticket_key(key: SealingKey) -> jwk.OctKey:
    return jwk.OctKey.import_key(derive(key, "perpro ticket 1"))
