"""Sending each provider its roster, and asking whether it has the newest. No provider waits for another."""

import asyncio
import secrets
import time
from dataclasses import dataclass, field
from typing import Any

from perpro import Credentials, Denied, ServiceError
from perpro._clients.resources import Ignored, RosterState
from perpro._clients.transport import Transport, not_a_gateway, path_of, read_model
from perpro._files.cards import Card
from perpro._files.rosters import MAX_FOLLOWED
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.providers import follow_cards
from perpro_cli.organisation.rosters import check_records, sign_roster
from perpro_cli.principal.provider_list import encrypt_list, sign_list

_PATIENCE = 20  # seconds, which is longer than a gateway waits for a sidecar


@dataclass(frozen=True, slots=True)
class Outcome:
    """How the organisation's newest roster stands at one provider."""

    provider: str
    trouble: str | None = None
    """Why it is not in force at every engine there."""
    is_refused: bool = False
    """The provider has found fault with what the roster says."""
    ignored: list[Ignored] = field(default_factory=list)


def publish(folder: OrganisationFolder, *, overwrite: bool = False) -> tuple[list[Outcome], list[str]]:
    """Save the records, and send them. Gives each provider's outcome, and notes on their cards.

    They are saved first, so that a removal which fails here is part of whatever is published next.
    """
    records, cards = folder.records, folder.providers("connected", "leaving")
    folder.settle_key()
    check_records(folder)
    records.serial = max(records.serial + 1, int(time.time()))  # so that even a restored folder can go on
    signed, tokens = sign_list(folder.key, records.serial, folder.providers().values()), {}
    for name, card in cards.items():
        record, roster_id = records.providers[name], secrets.token_urlsafe(16)
        heard_at = record.heard_at | dict.fromkeys(record.unheard, int(time.time()))
        record.heard_at = {member: at for member, at in heard_at.items() if member in records.people.members}
        providers = encrypt_list(signed, records.reading_key)
        tokens[name] = sign_roster(folder, card, roster_id, providers, overwrite=overwrite)
        record.sent, record.ids = records.serial, [*record.ids[:1], *record.ids[1:][2 - MAX_FOLLOWED :], roster_id]
    folder.save()

    async def send_all() -> tuple[list[Outcome], list[str]]:
        sending = asyncio.gather(*(_ask(cards[n], "POST", "/rosters", {"roster": tokens[n]}) for n in cards))
        return await asyncio.gather(sending, follow_cards(folder))

    outcomes, notes = asyncio.run(send_all())
    for record in (records.providers[outcome.provider] for outcome in outcomes if outcome.trouble is None):
        record.acknowledged, record.ids, record.unheard = record.sent, record.ids[-1:], []
        record.state = "disconnected" if record.state == "leaving" else record.state
    folder.save()
    folder.write_joining_file()
    return outcomes, notes


def status(folder: OrganisationFolder) -> list[Outcome]:
    """By each provider's own word, as it may have been restored, or have a new engine. It needs no key."""

    async def look(card: Card) -> Outcome:
        record = folder.records.providers[card.name]
        if record.sent != folder.records.serial or not record.ids:
            return Outcome(card.name, "It has not been sent the newest roster.")
        return await _ask(card, "GET", path_of("rosters", folder.name, record.ids[-1]))

    async def look_at_all() -> list[Outcome]:
        return await asyncio.gather(*map(look, folder.providers("connected", "leaving").values()))

    return asyncio.run(look_at_all())


async def _ask(provider: Card, method: str, path: str, body: Any = None) -> Outcome:
    http = Transport(provider.gateway or "", Credentials(""), _PATIENCE)
    try:
        if not (engines := read_model(RosterState, await http.send(method, path, body=body)).engines):
            raise not_a_gateway()
    except (Denied, ServiceError) as error:
        is_refused = isinstance(error, ServiceError) and error.reason in ("bad_request", "body_too_large")
        return Outcome(provider.name, error.message, is_refused)
    finally:
        await http.close()
    behind = ", ".join(one.engine for one in engines if not one.in_force)
    ignored = list(dict.fromkeys(ignored for one in engines for ignored in one.ignored))
    return Outcome(
        provider.name, f"The newest roster is not in force at {behind}." if behind else None, ignored=ignored
    )
