"""Reading the inbox at each provider, and finding the one item that a name means."""

from dataclasses import dataclass
from functools import partial

from perpro import GatewayClient, InboxItem, InputError
from perpro._core.errors import quote
from perpro_cli.principal.item_origin import FINGERPRINT, fingerprint_of, label_of, objection_to
from perpro_cli.principal.profile import PROFILE_FILE, Profile
from perpro_cli.principal.providers import Provider, cause_of

_SHORT_ID = 8  # the end of an id, which is its random part


@dataclass(frozen=True, slots=True)
class Entry:
    item: InboxItem
    provider: Provider
    objection: str | None
    fingerprint: str | None
    """A request has one, and so has each item of a member's. No provider can give its item that of another's."""

    @property
    def name(self) -> str:
        return self.fingerprint or self.item.id[-_SHORT_ID:]


async def read_inbox(recipient: str, gateway: GatewayClient, provider: Provider) -> list[Entry]:
    return [_entry(item, provider, recipient) async for item in gateway.inbox()]


def find(profile: Profile, name: str) -> Entry:
    """A fingerprint is found as soon as its own provider answers. An id needs them all, since each chooses its own."""
    is_fingerprint = FINGERPRINT.fullmatch(name) is not None  # never taken for an id, which the gateway chooses

    def is_meant(entry: Entry) -> bool:
        return entry.fingerprint == name if is_fingerprint else len(name) >= _SHORT_ID and entry.item.id.endswith(name)

    asked = profile.everywhere(
        partial(read_inbox, profile.name), enough=lambda _, entries: is_fingerprint and any(map(is_meant, entries))
    )
    found = [entry for entries in asked.answers.values() for entry in entries if is_meant(entry)]
    if len(found) == 1 and (is_fingerprint or not asked.failures):
        return found[0]
    if asked.failures and len(found) <= 1:
        causes = [f"{provider}: {cause_of(error)['message']}" for provider, error in sorted(asked.failures.items())]
        hints = [f"If you mean the item at {entry.provider.name}, name it as {entry.name}." for entry in found]
        raise InputError("\n".join([f"{quote(name)} may be at a provider that has failed", *causes, *hints]))
    if is_fingerprint:
        raise InputError(
            f"{quote(name)} is in your inbox no more, or has changed since it was shown; see `perpro inbox`"
        )
    raise InputError(f"{quote(name)} does not name one item of your inbox; see `perpro inbox`")


def find_checked(profile: Profile, name: str) -> tuple[InboxItem, Provider]:
    """In the list of all engines an item says itself where it is from, so that engine's own list must have it too."""
    entry = find(profile, name)
    item, objection = entry.item, entry.objection

    async def own_list(gateway: GatewayClient) -> list[InboxItem]:
        return [one async for one in gateway.inbox(item.engine)]

    if objection is None and item not in profile.call(own_list, entry.provider):
        objection = f"it claims to be from the engine {quote(item.engine)}, whose inbox does not have it"
    if objection is not None:
        raise InputError(f"this item from {entry.provider.gateway} is refused: {objection}")
    return item, entry.provider


def _entry(item: InboxItem, provider: Provider, recipient: str) -> Entry:
    if provider.speaks_for(item.engine):
        objection = objection_to(item, item.engine, recipient)
    elif provider.name:
        objection = f"{provider.name} does not speak for the engine {quote(item.engine)}"
    else:
        objection = f"`engines` in your {PROFILE_FILE} does not list {quote(item.engine)}"
    if objection is not None:
        return Entry(item, provider, objection, label_of(item, provider.name) if provider.name else None)
    has_one = provider.name or item.request or item.approval_request
    return Entry(item, provider, None, fingerprint_of(item, provider.name) if has_one else None)
