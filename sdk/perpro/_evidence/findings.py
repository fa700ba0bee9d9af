"""What a check finds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from perpro._core.errors import InputError

Verdict = Literal["proven", "unproven", "failed"]


class Contradiction(Exception):
    """Something that no honest file holds. Its one argument is a sentence."""


class Unreadable(Contradiction):
    """It may be what a holder sent, so it is the provider's fault only if the provider acted on it."""


@contextmanager
def reading(what: str, kind: type[Contradiction] = Contradiction) -> Iterator[None]:
    """Whatever cannot be read in the block is a fault of the file."""
    try:
        yield
    except InputError as error:
        raise kind(f"{what} does not hold: {error}.") from None


@dataclass(kw_only=True)
class Findings:
    faults: list[str] = field(default_factory=list)
    """Each fails the check."""
    gaps: list[str] = field(default_factory=list)
    """What is not proven, though another file or another card could have proven it."""
    limits: list[str] = field(default_factory=list)
    """What no file can prove."""

    def fault(self, sentence: str) -> None:
        _add(self.faults, sentence)

    def gap(self, sentence: str) -> None:
        _add(self.gaps, sentence)

    def limit(self, sentence: str) -> None:
        _add(self.limits, sentence)

    @property
    def verdict(self) -> Verdict:
        parts = {part.verdict for part in self.parts()}
        if self.faults or "failed" in parts:
            return "failed"
        return "unproven" if self.gaps or "unproven" in parts else "proven"

    def parts(self) -> "Iterator[Findings]":
        return iter(())


@dataclass(kw_only=True)
class Act(Findings):
    """One request. Unless its verdict is `proven`, all of this is only what the provider says."""

    number: int
    time: int
    action: str
    presenter: str
    outcome: str
    reason: str | None
    state: str | None
    target: str | None = None
    """The task or the signal."""
    values: Mapping[str, Any] = field(default_factory=dict)
    """A signal's is under `value`."""
    signed_at: int | None = None
    """By the presenter's clock."""
    subject: str | None = None
    through: list[str] = field(default_factory=list)
    """The issuers of the chain, from the root's down."""
    organisation: str | None = None
    """That of the root's issuer, on whose authority the request rests. None if only the provider could say."""
    is_providers_own: bool = False
    """That organisation is the provider."""
    caveats: list[str] = field(default_factory=list)
    approvers: list[str] = field(default_factory=list)
    objection: str | None = None
    """Why the voucher did not allow it."""

    @property
    def may_have_acted(self) -> bool:
        return self.outcome in ("done", "unknown")

    @property
    def decided_at(self) -> int | None:
        """The time at which the request is judged. After a crash, these receipts can come any time later."""
        return self.signed_at if self.outcome == "unknown" or self.action == "start" else self.time


@dataclass(kw_only=True)
class FileReport(Findings):
    source: str
    engine: str | None = None
    workflow: str | None = None
    activation: str | None = None
    state: str | None = None
    sealed_at: int | None = None
    provider: str | None = None
    """Set if its card vouches for the seal."""
    idle_cards: list[str] = field(default_factory=list)
    """The organisations, other than the provider, whose cards were given and vouch for nothing in this file."""
    acts: list[Act] = field(default_factory=list)
    receipts_found: list[int] = field(default_factory=list)
    """The numbers of the acts whose receipts the checker has kept."""

    def parts(self) -> Iterator[Findings]:
        return iter(self.acts)


@dataclass(kw_only=True)
class Report(Findings):
    files: list[FileReport] = field(default_factory=list)
    fingerprints: list[tuple[str, str]] = field(default_factory=list)
    """Of the cards on which it all rests, each with its organisation."""

    def parts(self) -> Iterator[Findings]:
        return iter(self.files)


def _add(sentences: list[str], sentence: str) -> None:
    if sentence not in sentences:
        sentences.append(sentence)
