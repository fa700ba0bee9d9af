"""The answer to a request."""

from dataclasses import dataclass
from typing import Self

from perpro._core.errors import Denied, Reason


@dataclass(frozen=True, kw_only=True, slots=True)
class Decision:
    """Allowed or denied. It is true only when allowed, so `if decision:` is safe."""

    allowed: bool
    reason: Reason | None = None
    message: str = ""
    """For a denial: what happened and what to do, in words that are safe to show to the holder."""
    id: str | None = None
    """Finds the audit record, when a sidecar decided."""
    presenter: str | None = None
    subject: str | None = None
    tenant: str | None = None
    """The organisation of the root's issuer. It tells of an ancestor: keep it from the holder."""
    links: tuple[str, ...] = ()
    """Of the link relations sent to a sidecar with the request, those that the voucher grants."""
    links_needing_approval: tuple[str, ...] = ()
    """Those of `links` that may be denied for want of an approval."""
    instances: tuple[str, ...] | None = None
    """For a listing: the only instances that may be shown, or None for all."""
    approval_request: str | None = None
    """If approvers have been asked: the digest by which their answers name the request."""

    def __bool__(self) -> bool:
        return self.allowed

    def require(self) -> Self:
        """This decision if it allows; otherwise raise `Denied`."""
        if not self.allowed:
            raise Denied(self.reason or Reason.UNAVAILABLE, self.message, self.id, self.approval_request)
        return self


def decision_of(denial: Denied) -> Decision:
    return Decision(allowed=False, reason=denial.reason, message=denial.message, id=denial.decision_id)
