"""What the checker brings herself. Nothing is proven that does not lead back to one of these."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from perpro._core.organisations import KeyHistory
from perpro._core.trust import Trust
from perpro._files.cards import Card


@dataclass(frozen=True, slots=True)
class KeptReceipt:
    source: str
    token: str = field(repr=False)
    is_named: bool = True
    """The checker has picked it out, and did not just give the folder that it is in."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Anchors:
    cards: Sequence[Card] = ()
    organisations: Sequence[KeyHistory] = ()
    """Those that are pinned without a card, as a member's own is."""
    trust: Trust | None = None
    receipts: Sequence[KeptReceipt] = ()

    @property
    def pinned(self) -> list[KeyHistory]:
        return [*self.organisations, *(card.signer for card in self.cards)]

    def others_than(self, provider: str) -> set[str]:
        """The pinned organisations that could be its customers."""
        return {one.name for one in self.pinned} - {provider}
