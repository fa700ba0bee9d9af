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
