"""What the services tell of the past: totals, histories, and who holds what."""

from decimal import Decimal
from typing import Any, Literal

from pydantic import Field

from perpro._clients.resources import Resource, State


class Balance(Resource):
    """How far one total of a voucher's own link has been used."""

    caveat: dict[str, Any]
    """The `uses` or `budget`, as in the voucher."""
    used: Decimal
    left: Decimal
    resets_at: int | None = None
    """When the next period begins."""
    then_needs_approval: bool = False
    """The total stands in an approval's `unless`."""


class HistoryEntry(Resource):
    """One request to change an activation, and what came of it."""

    number: int
    """From 1, in the order in which the requests ended."""
    time: int
    action: str
    request: str
    """The method and the path."""
    presenter: str
    subject: str
    through: list[str]
    """The issuers of the chain, from the root's down."""
    credential: Literal["bound_proof", "proof", "login", "secret"]
    variables: dict[str, Any]
    """What the request set. A signal's is under `value`."""
    approvers: list[str]
    outcome: Literal["done", "refused", "failed", "unknown"]
    """`failed`: it was allowed, and the engine certainly did not act. `unknown`: the engine may have."""
    reason: str | None = None
    state: State | None = None
    """The activation's, afterwards."""
    decision_id: str | None = None
    receipt: str = Field(repr=False)


class Holding(Resource):
    """A voucher that the caller issued, or that descends from one."""

    id: str
    """Of this record."""
    parent: str | None = None
    """The record of the voucher that it was delegated from. None at the top of the caller's tree."""
    engine: str
    workflow: str
    voucher_id: str
    issuer: str
    subject: str
    actions: list[str]
    caveats: list[dict[str, Any]]
    expires_at: int
    state: Literal["live", "not_yet_valid", "expired", "revoked"]
    first_seen_at: int
    last_used_at: int | None = None
