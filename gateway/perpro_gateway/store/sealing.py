"""Sealing what the gateway stores: vouchers, values, receipts, and digests from which values could be guessed.

Ask for a key, and open, outside a transaction. Either may have to call the sidecar, and store what it says.
"""

import hmac
from dataclasses import dataclass, field
from typing import Any

from perpro import ServiceError
from perpro._core.encoding import b64decode, b64encode, dump_exact, load_exact
from perpro._core.receipts import ReceiptSigner
from perpro._service import at_rest

MARK = "sealed:"
"""What a sealed value begins with, in a column that may also hold a plain one."""

_VERSION, _KEY_ID = b"\x01", slice(1, 17)
_PADDED_TO = 64


@dataclass(frozen=True, slots=True)
class RecordKey:
    id: str
    secret: bytes = field(repr=False)
    wrapped: str = field(repr=False)
    """As the sidecar takes it."""
    signer: ReceiptSigner
    keep_for: int

    def seal(self, data: bytes, place: str) -> bytes:
        return _VERSION + bytes.fromhex(self.id) + at_rest.seal(self.secret, data, place, padded_to=_PADDED_TO)

    def blinded(self, digest: str) -> str:
        """It can be compared, and tells nothing to whoever lacks the key."""
        return hmac.new(hmac.digest(self.secret, b"digests", "sha256"), digest.encode(), "sha256").hexdigest()


class Keyring:
    """One engine's record keys. This one has none, so values are stored as they are."""

    async def current(self) -> RecordKey | None:
        return None

    async def find(self, key_id: str) -> RecordKey | None:
        return None

    async def unseal(self, sealed: bytes, place: str) -> bytes | None:
        """None if its key is lost, or it is damaged."""
        key = await self.find(key_id_of(sealed)) if sealed.startswith(_VERSION) else None
        data = None if key is None else at_rest.unseal(key.secret, sealed[_KEY_ID.stop :], place)
        return None if data is None else data.rstrip(b" ")

    async def value_of(self, stored: Any, place: str) -> Any:
        """What `stored_form` was given. None if it cannot be read."""
        if not (isinstance(stored, str) and stored.startswith(MARK)):
            return stored
        try:
            sealed = b64decode(stored.removeprefix(MARK))
        except ValueError:
            return None
        return None if (data := await self.unseal(sealed, place)) is None else load_exact(data.decode())


def stored_form(value: Any, key: RecordKey | None, place: str) -> Any:
    return value if key is None else MARK + b64encode(key.seal(dump_exact(value).encode(), place))


def key_id_of(sealed: bytes) -> str:
    return sealed[_KEY_ID].hex()


def unreadable(what: str) -> ServiceError:
    message = (
        f"The gateway cannot open {what}, as the key is missing or the record is damaged. Have the operator list the "
        "engine's earlier sealing key again, and check the gateway's sidecar_secret_file."
    )
    return ServiceError(409, "record_unreadable", message)
