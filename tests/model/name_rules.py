"""Which provider an organisation believes about which engine. It imports nothing from the product."""

from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Card:
    name: str
    history: tuple
    """The labels of its keys, each named by the one before."""
    serial: int
    engines: tuple
    gateway: str
    """The provider whose gateway it names."""

    @property
    def bare(self):
        return {engine for engine in self.engines if "@" not in engine}

    @property
    def claims_anothers(self):
        return any(engine.partition("@")[2] not in ("", self.name) for engine in self.engines)

    def is_later_than(self, other):
        if self.name != other.name or other.history[-1] not in self.history:
            return False
        return self.history[-1] != other.history[-1] or self.serial > other.serial


@dataclass
class Pins:
    cards: dict = field(default_factory=dict)
    """Of the providers that are connected."""
    bare: dict = field(default_factory=dict)
    """Whose each bare engine name is, for good."""

    def why_not_connect(self, card, expected_key=None):
        pinned = self.cards.get(card.name)
        if card.claims_anothers:
            return "it has an engine under another's name"
        if any(self.bare.get(engine, card.name) != card.name for engine in card.bare):
            return "it has another's bare engine"
        if expected_key not in (None, card.history[-1]):
            return "its fingerprint is not the one that was read out"
        if pinned and not card.is_later_than(pinned) and card.history[-1] not in pinned.history:
            return "it has another's name"
        return None

    def connect(self, card):
        if card.name not in self.cards or card.is_later_than(self.cards[card.name]):
            self.cards[card.name] = card
            self.bare |= dict.fromkeys(card.bare, card.name)

    def follow(self, shown):
        """`shown` has the card at each gateway. Nobody is asked, so no card gains a bare name in this way."""
        for name, pinned in self.cards.items():
            card = shown[pinned.gateway]
            has_no_new_bare = all(self.bare.get(engine) == name for engine in card.bare)
            if card.is_later_than(pinned) and has_no_new_bare and not card.claims_anothers:
                self.cards[name] = card

    def provider_of(self, engine):
        return engine.partition("@")[2] or self.bare.get(engine)
