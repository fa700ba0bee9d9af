"""Which renewals an issuer's agent may approve, and for how long."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from perpro import RenewalRequest
from perpro._files.settings import Document, FilePath, Name, PrincipalName, Seconds, Table


class Rule(Table):
    subjects: Annotated[list[PrincipalName], Field(min_length=1)]
    engine: Name
    workflow: Name
    actions: Annotated[list[Name], Field(min_length=1)]
    valid_for: Annotated[Seconds, Field(ge=1)]
    """What one renewal gives, from the moment that it is signed."""
    total: Annotated[Seconds, Field(ge=1)]
    """From when the issuer first granted the right, to the end of the last renewal."""
    via: list[PrincipalName] = []
    """Holders whom a renewal may skip. They would lose the power to revoke, so by default there are none."""

    def covers(self, request: RenewalRequest) -> bool:
        return (
            request.subject in self.subjects
            and (request.engine, request.workflow) == (self.engine, self.workflow)
            and set(request.actions) <= set(self.actions)
            and set(request.via) <= set(self.via)
        )


class Policy(Document):
    principal: FilePath = Field(default=Path(), validate_default=True)
    """The issuer's folder."""
    key: FilePath | None = None
    """Another registered key of the issuer, so that the agent's can be withdrawn alone."""
    otherwise: Literal["leave", "decline"] = "leave"
    approve: Annotated[list[Rule], Field(min_length=1)]

    def with_whole_names(self, person: Callable[[str], str], engines: Mapping[str, str]) -> Self:
        """A rule whose engine is not among `engines` is left out."""
        rules = [
            rule.model_copy(
                update={
                    "subjects": list(map(person, rule.subjects)),
                    "via": list(map(person, rule.via)),
                    "engine": engines[rule.engine],
                }
            )
            for rule in self.approve
            if rule.engine in engines
        ]
        return self.model_copy(update={"approve": rules})

    def next_renewal(self, request: RenewalRequest, now: int) -> tuple[int, int] | None:
        """When to sign and the expiry to give then, or None if no rule will ever give the holder more time."""
        offers = []
        for rule in filter(lambda rule: rule.covers(request), self.approve):
            # A holder may ask while it still has more time than a renewal gives. That is early, not wrong.
            at = max(now, request.expires_at - rule.valid_for // 2)
            end = min(at + rule.valid_for, request.granted_at + rule.total)
            if request.parent is not None:
                end = min(end, request.parent.unverified.expires_at)
            if end > max(at, request.expires_at):
                offers.append((at, end))
        return min(offers, key=lambda offer: (offer[0], -offer[1]), default=None)
