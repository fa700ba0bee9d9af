"""A chain that the verifier has opened, and the fault that stops one."""

from dataclasses import dataclass

from perpro._core.claims import Claims
from perpro._core.errors import Denied, Reason
from perpro._core.link import Link


@dataclass(frozen=True, slots=True)
class Chain:
    """Links that passed steps 3 to 6, leaf first. Only `verifier.open_chain` makes one.

    It says nothing yet about time, revocation or any request.
    """

    links: tuple[Link, ...]
    tenant: str

    @property
    def claims(self) -> tuple[Claims, ...]:
        return tuple(link.unverified for link in self.links)

    @property
    def leaf(self) -> Claims:
        return self.links[0].unverified


class Fault(Denied):
    """A denial, with a second account for the operator that may name what the holder must not learn."""

    def __init__(self, reason: Reason, message: str, *, at: Claims | None = None, note: str = "") -> None:
        super().__init__(reason, message)
        self.at = at
        self.note = note

    @property
    def step(self) -> int:
        """The step of the verification that failed."""
        return next(step for step, reasons in enumerate(_REASONS_BY_STEP, 1) if self.reason in reasons)


_REASONS_BY_STEP = (
    (Reason.MALFORMED, Reason.TOO_LARGE, Reason.TOO_DEEP),
    (Reason.BAD_CREDENTIALS, Reason.WRONG_SUBJECT),
    (Reason.BAD_SIGNATURE,),
    (Reason.BROKEN_CHAIN,),
    (Reason.RIGHTS_EXCEEDED,),
    (Reason.UNTRUSTED_ROOT,),
    (Reason.REVOKED, Reason.EXPIRED, Reason.NOT_YET_VALID),
    (Reason.WRONG_TARGET, Reason.ACTION_NOT_GRANTED, Reason.CAVEAT_FAILED, Reason.APPROVAL_REQUIRED),
)
