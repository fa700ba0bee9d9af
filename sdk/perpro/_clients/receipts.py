"""Checking a receipt as it arrives. One that is for anything but this request would expose nothing in a dispute."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from perpro._core.errors import InputError, quote
from perpro._core.names import composed
from perpro._core.receipts import canonical_digest
from perpro._core.voucher import Voucher
from perpro._evidence.receipts import Receipt, ReceiptClaims, read_receipt
from perpro._evidence.routes import Route

_log = logging.getLogger("perpro")


@dataclass(frozen=True, kw_only=True, slots=True)
class Arrival:
    """What came with the reply to a change."""

    token: str | None = field(default=None, repr=False)
    """None unless it is for this request."""
    receipt: Receipt | None = None
    doubt: str | None = None
    """A sentence."""
    is_missing: bool = False
    """The change succeeded, and the reply has no receipt at all."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Change:
    route: Route
    voucher: Voucher
    principal: str
    signed: Sequence[Mapping[str, str]] = field(repr=False)
    """Each time that it was sent with a proof, as evidence shows it. Without one, its public URL is not known."""
    may_be_repeat: bool
    """It is a start with an Idempotency-Key, and may get the receipt of an earlier request."""

    def arrival(self, token: str | None, status: int, activation_in_reply: object) -> Arrival:
        if not token:
            return Arrival(is_missing=status < 300)
        try:
            claims = (receipt := read_receipt(token)).claims
            # The error of a start names no activation.
            self._check(claims, self.route.activation or (activation_in_reply if status < 300 else claims.activation))
        except InputError as error:
            return Arrival(doubt=f"The provider's receipt would prove nothing about this request: {error}.")
        if (claims.outcome == "done") == (status < 300):
            return Arrival(token=token, receipt=receipt)
        doubt = f"The provider answered with the status {status}, and its receipt has the outcome {claims.outcome}."
        return Arrival(token=token, receipt=receipt, doubt=doubt)

    def _check(self, claims: ReceiptClaims, activation: object) -> None:
        leaf = self.voucher.unverified
        if (claims.iss, claims.workflow) != (leaf.engine, leaf.workflow):
            raise InputError("it is from another engine or workflow")
        if claims.activation != activation:
            raise InputError(f"it is for another activation, {quote(claims.activation)}")
        if claims.action != self.route.action:
            raise InputError(f"it is for a request to {claims.action}")
        if self.may_be_repeat:
            return
        if self.principal and composed(claims.presenter) not in self._names():
            raise InputError(f"it is for a request by {quote(claims.presenter)}")
        if self.signed and claims.request not in map(canonical_digest, self.signed):
            raise InputError("it is for another request than the one that was sent")

    def _names(self) -> Collection[str]:
        """Of several names with one key, the sidecar takes the voucher's subject."""
        return composed(self.principal), self.voucher.unverified.subject


def log_doubt(arrival: Arrival) -> None:
    if arrival.doubt is not None:
        _log.warning("%s", arrival.doubt)
