"""What a member's folder has pinned: the organisation's signed list of providers, and those providers' cards.

The file has the form of a joining file, version 1. Whoever offers a list or a card, it is taken only if it is later
than the pinned one and descends from it.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from perpro import InputError, SealingKey
from perpro._core.errors import quote
from perpro._core.organisations import organisation_of
from perpro._files.cards import Card, read_card
from perpro._files.payloads import read_payload
from perpro._files.text import read_text, replace_file
from perpro_cli.principal.provider_list import JoiningFile, ListedProvider, decrypt_list, read_list
from perpro_cli.principal.providers import Provider

MEMBERSHIP_FILE = "membership.json"

_LARGEST = 16 << 20
_PATIENCE = 2  # seconds


class Membership:
    def __init__(self, joining: JoiningFile) -> None:
        self.token, self.reading_key = joining.providers, joining.reading_key
        self.signer, self.listing = read_list(joining.providers)
        self.cards: dict[str, Card] = {}
        self._offer_cards(joining.cards.values())
        self._saved = self._text()

    @classmethod
    def read(cls, path: Path) -> Self:
        data = read_text(path, _LARGEST).encode()
        try:
            return cls(read_payload(data, JoiningFile))
        except InputError as error:
            raise InputError(f"{path}: cannot be used as an organisation's list of providers: {error}") from None

    @property
    def organisation(self) -> str:
        return self.signer.name

    @property
    def providers(self) -> dict[str, Provider]:
        return {listed.name: self._provider(listed) for listed in sorted(self.listing.providers, key=lambda p: p.name)}

    def provider_of(self, engine: str) -> Provider | None:
        found = [provider for provider in self.providers.values() if provider.speaks_for(engine)]
        return found[0] if len(found) == 1 else None

    def sealing_key(self, engine: str) -> SealingKey | None:
        provider = self.provider_of(engine)
        if provider is None or engine not in (provider.engines or ()):
            return None
        return self.cards[provider.name].engines[engine].sealing_keys[0]

    def objection_to(self, other: "Membership") -> str | None:
        """Why `other` cannot take the place of this. None also if it has the same list."""
        if other.organisation != self.organisation:
            return f"it is that of {other.organisation}, and this folder is a member's of {self.organisation}"
        if not other.signer.descends_from(self.signer.key):
            if self.signer.descends_from(other.signer.key):
                return f"it is older than the folder's, and signed with a key that {self.organisation} has replaced"
            return f"its key does not descend from the pinned one, whose fingerprint is {self.signer.fingerprint}"
        if other.signer.key == self.signer.key and other.listing.serial < self.listing.serial:
            return "it is older than the list that the folder has"
        return None

    def take_from(self, other: "Membership") -> None:
        """Whatever is later there."""
        is_same = (other.signer.key, other.listing.serial) == (self.signer.key, self.listing.serial)
        if not is_same and self.objection_to(other) is None:
            self.token, self.reading_key = other.token, other.reading_key
            self.signer, self.listing = other.signer, other.listing
            self.cards = {name: card for name, card in self.cards.items() if self._fits(card)}
        for card in other.cards.values():
            self.offer_card(card)

    def offer_file(self, path: Path | None) -> None:
        with suppress(InputError):
            if path is not None and path.is_file() and read_text(path, _LARGEST) != self._text():
                self.take_from(self.read(path))

    def offer_encrypted_list(self, text: str) -> None:
        with suppress(InputError):
            token = decrypt_list(text, self.reading_key)
            self.take_from(Membership(JoiningFile(providers=token, reading_key=self.reading_key, cards={})))

    def offer_card(self, card: Card) -> None:
        pinned = self.cards.get(card.name)
        if self._fits(card) and (pinned is None or card.replaces(pinned)):
            self.cards[card.name] = card

    def write(self, path: Path) -> None:
        replace_file(path, text := self._text(), private=True)
        self._saved = text

    def keep(self, path: Path) -> None:
        """Save what was learnt, without undoing what another command has. A read-only folder learns it each time."""
        if self._text() == self._saved:
            return
        from filelock import FileLock

        with suppress(OSError, InputError), FileLock(path.with_name(".lock"), timeout=_PATIENCE):
            self.offer_file(path)
            self.write(path)

    def _offer_cards(self, tokens: Iterable[str]) -> None:
        for token in tokens:
            with suppress(InputError):
                self.offer_card(read_card(token))

    def _fits(self, card: Card) -> bool:
        """Whether it is the card that the list names, or a later one."""
        listed = next((one for one in self.listing.providers if one.name == card.name), None)
        if listed is None or card.gateway is None or not card.signer.descends_from(listed.key):
            return False
        return card.signer.key != listed.key or card.serial >= listed.serial

    def _provider(self, listed: ListedProvider) -> Provider:
        def speaks_for(engine: str) -> bool:
            return organisation_of(engine) == listed.name if "@" in engine else engine in listed.bare_engines

        if (card := self.cards.get(listed.name)) is None:
            return Provider(listed.name, listed.gateway, speaks_for)
        return Provider(listed.name, card.gateway or listed.gateway, speaks_for, [*filter(speaks_for, card.engines)])

    def _text(self) -> str:
        cards = {name: card.token for name, card in sorted(self.cards.items())}
        joining = JoiningFile(providers=self.token, reading_key=self.reading_key, cards=cards)
        return joining.model_dump_json(indent=1) + "\n"


def unconnected(membership: Membership, engine: str) -> InputError:
    known = ", ".join(membership.providers) or "none"
    return InputError(
        f"no provider that {membership.organisation} has connected speaks for the engine {quote(engine)}; "
        f"it has connected {known}"
    )
