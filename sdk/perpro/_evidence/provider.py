"""Whose file it is: which keys may vouch for its seal and its receipts."""

from collections.abc import Collection, Sequence

from perpro._core.keys import SigningKey
from perpro._core.organisations import organisation_of
from perpro._core.rosters import Roster
from perpro._evidence.findings import Contradiction, reading
from perpro._evidence.text import named
from perpro._files.cards import Card, read_card


class Provider:
    """A card inside the file counts only if it is a later one of a provider whose card was given."""

    def __init__(self, engine: str, enclosed: str | None, given: Sequence[Card]) -> None:
        with reading("The card in the file"):
            own = None if enclosed is None else read_card(enclosed)
        self.engine = engine
        self.name = organisation_of(engine) or _name_for_bare(engine, own, given)
        if own is not None and own.name != self.name:
            raise Contradiction(f"The file has the card of {own.name}, and its engine is one of {named(self.name)}.")
        self.cards = [card for card in given if card.name == self.name]
        if own is not None and any(own.signer.descends_from(card.signer.key) for card in self.cards):
            self.cards.append(own)
        elif own is not None and self.cards and not any(c.signer.descends_from(own.signer.key) for c in self.cards):
            raise Contradiction(f"The card in the file is not signed with the key on the given card of {self.name}.")
        self._receipt_keys = {
            key.thumbprint for card in self.cards if engine in card.engines for key in card.engines[engine].receipt_keys
        }

    @property
    def lists_receipt_keys(self) -> bool:
        return bool(self._receipt_keys)

    def disowns(self, engine_key: str) -> bool:
        return self.lists_receipt_keys and engine_key not in self._receipt_keys

    def vouches_for(self, engine_key: str, on_kept_receipts: Collection[str]) -> bool:
        return engine_key in (self._receipt_keys or on_kept_receipts)

    def keys_of_engine(self, name: str) -> list[SigningKey]:
        """An engine signs as a principal, with keys that its provider's card lists."""
        cards = [card for card in self.cards if name in card.engines and organisation_of(name) == card.name]
        return [key for card in cards for key in card.engines[name].keys]

    def check_addressee(self, roster: Roster) -> None:
        is_known = any(card.signer.descends_from(roster.provider_key) for card in self.cards)
        if (self.name and roster.provider != self.name) or (self.cards and not is_known):
            other = roster.provider if roster.provider != self.name else "a provider of this name with other keys"
            raise Contradiction(f"A roster of {roster.signer.name} in the file was made for {other}.")


def _name_for_bare(engine: str, own: Card | None, given: Sequence[Card]) -> str:
    """Empty if no card says. The given cards come first, or a file could choose to be checked against none."""
    names = sorted({card.name for card in given if engine in card.engines})
    if own is not None and (not names or own.name in names):
        return own.name
    if len(names) > 1:
        raise Contradiction(f"Both {names[0]} and {names[1]} have an engine {named(engine)}. Give the card of one.")
    return names[0] if names else ""
