"""Making the roster for one provider from the organisation's records. It says nothing of any other provider."""

from typing import Any

from perpro import InputError
from perpro._core.organisations import organisation_of
from perpro._files.cards import Card
from perpro._files.payloads import bare_jwk
from perpro._files.rosters import MAX_LEFT, TYP, open_roster, read_roster
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.records import MemberRecord, People

AUDIENCE_PLACE = "{provider}"


def sign_roster(folder: OrganisationFolder, provider: Card, roster_id: str, providers: str, *, overwrite: bool) -> str:
    """`providers` is the encrypted list. A provider that is being disconnected gets a roster with nobody in it."""
    record = folder.records.providers[provider.name]
    payload: dict[str, Any] = {
        "version": 1,
        "id": roster_id,
        "serial": folder.records.serial,
        "provider": provider.name,
        "provider_key": provider.signer.key,
        **({} if overwrite else {"follows": {"serial": record.acknowledged, "ids": record.ids}}),
        "members": {},
    }
    if record.state == "connected":
        payload |= {**_people(folder, provider), "providers": providers}
    return _checked(folder.key.sign(TYP, payload))


def check_records(folder: OrganisationFolder) -> None:
    """Refuse a change that no provider would take, also while none is connected."""
    own = folder.card
    addressed = {"version": 1, "id": "0" * 22, "serial": 0, "provider": own.name, "provider_key": own.signer.key}
    _checked(folder.key.sign(TYP, addressed | _people(folder, None)))


def _checked(token: str) -> str:
    try:
        read_roster(*open_roster(token))
    except InputError as error:
        raise InputError(f"nothing is changed, since the roster would be refused: {error}") from None
    return token


def _people(folder: OrganisationFolder, provider: Card | None) -> dict[str, Any]:
    people = folder.records.people
    members = {name: _member(record, provider) for name, record in people.members.items()}
    for name, heard_at in (folder.records.providers[provider.name].heard_at if provider else {}).items():
        members[name]["lost_at"] = max(heard_at, members[name].get("lost_at", 0))
    for name, engine in folder.card.engines.items():
        if provider is not None and provider.name == folder.name:
            members.pop(name, None)  # at home it is in the trust file
        elif organisation_of(name):
            members[name] = {**members.get(name, {}), "keys": list(map(bare_jwk, engine.keys))}
    for member in members.values():
        if "acts_for" in member:
            member["acts_for"] = [other for other in member["acts_for"] if other in members]
    login = {}
    if people.login is not None:
        audience = people.login.audience.replace(AUDIENCE_PLACE, (provider or folder).name)
        login = {"login": people.login.model_dump(exclude_none=True) | {"audience": audience}}
    return {"members": members, "left": _left(people), **login}


def _member(record: MemberRecord, provider: Card | None) -> dict[str, Any]:
    entry = {
        "keys": [key.jwk for key in record.keys if key.retired_at is None],
        "retired": [{"key": key.jwk, "until": key.retired_at} for key in record.keys if key.retired_at is not None],
        "lost_at": record.lost_at,
        "login": record.login,
        "owns": [
            {"engine": engine, "workflow": workflow}
            for engine, workflow in record.owns
            if provider is None or engine in provider.bare_engines or organisation_of(engine) == provider.name
        ],
        "acts_for": record.acts_for,
        "webhooks": [url for name, url in record.webhooks if provider is None or name == provider.name],
    }
    return {name: value for name, value in entry.items() if value}


def _left(people: People) -> dict[str, int]:
    """If not all fit: every name that has been given out again, and then the latest leavers."""
    names = sorted(people.left, key=lambda name: (name in people.members, people.left[name]), reverse=True)
    return {name: people.left[name] for name in sorted(names[:MAX_LEFT])}
