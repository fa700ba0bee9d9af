"""Pinning providers' cards, and following their changes."""

import asyncio
from collections.abc import Iterable

from perpro import InputError, PerproError
from perpro._core.errors import quote
from perpro._core.organisations import organisation_of
from perpro._files.cards import Card
from perpro_cli.federation.trust_edits import edit_trust
from perpro_cli.organisation.folder import OrganisationFolder, card_file_of
from perpro_cli.organisation.records import ProviderRecord
from perpro_cli.principal.card_updates import fetch_card
from perpro_cli.principal.provider_list import full_engine_name


def card_to_pin(folder: OrganisationFolder, card: Card) -> Card:
    """`card`, or the pinned one if that is newer. Raises if `card` would take the place of another provider."""
    if card.gateway is None:
        raise InputError(f"this is the card of {card.name}, which is no provider: it names no gateway")
    if card.name == folder.name and not folder.card.signer.descends_from(card.signer.key):
        raise InputError(f"this card has your own name, {card.name}, and someone else's key")
    for name, record in folder.records.providers.items():
        if name != card.name and (taken := sorted(set(card.bare_engines) & set(record.bare_engines))):
            raise InputError(
                f"{card.name} claims the engine {quote(taken[0])}, which is that of {name}; "
                "a voucher for one would be good at the other"
            )
    pinned = folder.providers("connected", "leaving").get(card.name)
    if pinned is None or card.replaces(pinned):
        return card
    if not pinned.signer.descends_from(card.signer.key):
        raise InputError(
            f"{card.name} is connected with the fingerprint {pinned.signer.fingerprint}, and this card does not "
            "descend from that key; if the provider has really lost its key, run `perpro org disconnect` first"
        )
    return pinned


def connect(folder: OrganisationFolder, card: Card) -> None:
    record = folder.records.providers.setdefault(card.name, ProviderRecord())
    record.state, record.bare_engines = "connected", sorted({*record.bare_engines, *card.bare_engines})
    folder.pin(card)


def name_of_provider(folder: OrganisationFolder, given: str) -> str:
    if (name := given.strip().lower()) not in folder.records.providers:
        known = ", ".join(folder.providers()) or "none is"
        raise InputError(f"{quote(given)} is not a connected provider; {known} connected")
    return name


def tell_own_sidecars(folder: OrganisationFolder) -> None:
    """A provider's sidecars seal to its subcontractors' engines, with the keys on the cards that are pinned here."""
    if folder.card.gateway is not None and (trust := folder.path / "trust.toml").exists():
        files = [card_file_of(name) for name in folder.providers() if name != folder.name]
        edit_trust(trust, lambda document: document.update(connected=files))


async def follow_cards(folder: OrganisationFolder, names: Iterable[str] | None = None) -> list[str]:
    """Pin each provider's newer card, if it has one that descends from the old. Gives what the reader should know."""
    pinned = {name: card for name, card in folder.providers().items() if names is None or name in names}
    notes = await asyncio.gather(*(_follow(folder, card) for card in pinned.values()))
    return [note for note in notes if note]


async def _follow(folder: OrganisationFolder, pinned: Card) -> str | None:
    try:
        card = await fetch_card(pinned.gateway or "")
    except PerproError:
        return None  # publishing says that it is down
    if not card.replaces(pinned) or card.gateway is None:
        is_known = card.name == pinned.name and pinned.signer.descends_from(card.signer.key)
        return None if is_known else f"{pinned.name} shows a card that does not descend from the pinned one."
    if set(card.bare_engines) - set(folder.records.providers[card.name].bare_engines):
        return f"{card.name} has a new card with engines outside its name. To accept it, run `perpro org connect`."
    folder.pin(card)
    return f"{card.name} has a new card, which is now pinned."


def target_of(folder: OrganisationFolder, given: str, *, must_exist: bool = True) -> tuple[str, str]:
    """The engine and workflow in ENGINE/WORKFLOW."""
    engine, slash, workflow = given.strip().partition("/")
    if not (engine and slash and workflow):
        raise InputError(f"{quote(given)} must be ENGINE/WORKFLOW, like print@printco.example/flyers")
    provider = organisation_of(engine)
    names = {name for known in _engines(folder) for name in (known, f"{known}@", known.partition("@")[0])}
    if must_exist and engine not in names and (not provider or provider in folder.providers()):
        asyncio.run(follow_cards(folder, [provider] if provider else None))  # it may be a new one
        if provider and engine not in _engines(folder):
            raise InputError(f"the card of {provider} has no engine {quote(engine)}")
    return full_engine_name(engine, _engines(folder)), workflow


def _engines(folder: OrganisationFolder) -> list[str]:
    return [engine for card in folder.providers().values() for engine in card.engines]
