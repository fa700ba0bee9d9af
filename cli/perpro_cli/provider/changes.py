"""Adding to a provider's folder, and moving its gateway. The caller holds the folder's lock."""

import glob
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomlkit

from perpro import InputError
from perpro._core.errors import quote
from perpro._core.names import caseless
from perpro._files.cards import CARD_FILE, Card
from perpro._files.lookalikes import name_faults
from perpro._files.settings import read_settings, read_toml
from perpro._files.text import refuse_existing
from perpro._files.trust_file import TrustFile
from perpro._service.database_url import SQLITE
from perpro_cli.federation.sample import free_ports
from perpro_cli.federation.trust_edits import edit_trust
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.principal.profile import PROFILE_FILE, ProfileFile
from perpro_cli.provider.creation import check_public_url, write_engine_profile
from perpro_cli.provider.engines import NewEngine, NewWorkflow
from perpro_cli.provider.folder import (
    GATEWAY_FILE,
    OPERATOR,
    TRUST_FILE,
    engine_named,
    own_card,
    removed_on_failure,
    restored_on_failure,
    short_name,
    trust_of,
)
from perpro_gateway.config import GatewayConfig


def add_engine(organisation: OrganisationFolder, engine: NewEngine) -> str:
    """Gives its whole name. It has the operator of the folder, and shares the gateway's PostgreSQL, if any."""
    folder = organisation.path
    card, config = own_card(folder, trust := trust_of(folder)), read_settings(folder / GATEWAY_FILE, GatewayConfig)
    name, url = f"{engine.short}@{card.name}", card.gateway or ""
    engine.check()
    _refuse_taken(engine.short, [short_name(one) for one in (*config.engines, *trust.engines)], "an engine")
    _refuse_taken(name, list(trust.principals), "a principal")
    if name in organisation.records.people.members:
        raise InputError(f"{name} is a member of your own roster, and would also be the engine's name")
    refuse_existing(folder / engine.home, folder / "principals" / engine.short)
    used = [config.listen, *(one.sidecar for one in config.engines.values())]
    (port,) = free_ports(1, avoiding=[int(last) for one in used if (last := one.rpartition(":")[2]).isdecimal()])
    database = None if config.database.startswith(SQLITE) else read_toml(folder / GATEWAY_FILE)["database"]
    tenant = (card.name in trust.admitted and trust.admitted[card.name].tenant) or card.name
    profile = folder / "principals" / OPERATOR / PROFILE_FILE
    operators = _operator_of(profile, trust)

    def to_trust(document: tomlkit.TOMLDocument) -> None:
        _tables(document, "engines")[name] = written.engine | {"operators": operators}
        _tables(document, "principals")[name] = written.principal

    with ExitStack() as undo:
        undo.enter_context(removed_on_failure(folder, engine.home, f"principals/{engine.short}"))
        undo.enter_context(restored_on_failure(folder / GATEWAY_FILE))
        undo.enter_context(restored_on_failure(folder / CARD_FILE))
        written = engine.write(folder, name, tenant, port, database)
        write_engine_profile(folder, engine.short, name, url, [name])
        organisation.write_card(url, {**card.engines, name: written.card})
        edit_trust(folder / GATEWAY_FILE, lambda document: _tables(document, "engines").update({name: written.gateway}))
        if operators and (believed := read_toml(profile).get("engines")):
            undo.enter_context(restored_on_failure(profile))
            edit_trust(profile, lambda document: document.update(engines=[*believed, name]))
        edit_trust(folder / TRUST_FILE, to_trust)
    return name


def add_workflow(folder: Path, given: str, workflow: NewWorkflow) -> tuple[str, str]:
    """Gives the engine's whole name, and its kind. A card lists no workflows, so it stays as it is."""
    name = engine_named(given, own_card(folder, trust := trust_of(folder)))
    settings = read_settings(folder / GATEWAY_FILE, GatewayConfig).engines.get(name)
    if settings is None or name not in trust.engines:
        raise InputError(f"{name} is on the card, but not in both {GATEWAY_FILE} and {TRUST_FILE}")
    workflow.check(settings)
    _refuse_taken(workflow.name, [*trust.engines[name].workflows, *settings.definitions], "a workflow")
    home, table = f"engines/{short_name(name)}", workflow.trust_table(settings.kind)

    def to_gateway(document: tomlkit.TOMLDocument) -> None:
        _tables(document, "engines")[name].setdefault("definitions", {})[workflow.name] = path

    def to_trust(document: tomlkit.TOMLDocument) -> None:
        _tables(_tables(document, "engines")[name], "workflows")[workflow.name] = table

    with (
        removed_on_failure(folder, f"{glob.escape(home)}/{workflow.name}.json"),
        restored_on_failure(folder / GATEWAY_FILE),
    ):
        path = workflow.copy_to(folder, home)
        edit_trust(folder / GATEWAY_FILE, to_gateway)
        edit_trust(folder / TRUST_FILE, to_trust)
    return name, settings.kind


def set_url(organisation: OrganisationFolder, given: str) -> Card:
    """On the card, in the gateway's file, and for the principals in this folder who used the old one."""
    folder, url = organisation.path, check_public_url(given)
    old = own_card(folder, trust_of(folder))
    if url == old.gateway == read_toml(folder / GATEWAY_FILE).get("public_url", url):
        raise InputError(f"the card names {url} already")
    changes = [(folder / GATEWAY_FILE, "public_url"), *((path, "gateway") for path in _profiles_at(folder, old))]
    with ExitStack() as undo:
        undo.enter_context(restored_on_failure(folder / CARD_FILE))
        card = organisation.write_card(url, old.engines)
        for path, key in changes:
            undo.enter_context(restored_on_failure(path))
            edit_trust(path, lambda document, key=key: document.update({key: url}))  # type: ignore[misc]
    return card


def _profiles_at(folder: Path, card: Card) -> Iterator[Path]:
    for path in sorted(folder.glob(f"principals/*/{PROFILE_FILE}")):
        if str(read_toml(path).get("gateway")).rstrip("/") == card.gateway:
            yield path


def _operator_of(profile: Path, trust: TrustFile) -> list[str]:
    name = read_settings(profile, ProfileFile).name if profile.exists() else ""
    return [name] if any(name in engine.operators for engine in trust.engines.values()) else []


def _refuse_taken(name: str, known: list[str], what: str) -> None:
    if taken := [one for one in known if caseless(one) == caseless(name)]:
        raise InputError(f"there is already {what} named {quote(taken[0])}")
    if fault := next(name_faults([*dict.fromkeys(known), name], only=name), None):
        raise InputError(fault)


def _tables(parent: Any, key: str) -> Any:
    """Within an inline table, only another inline one can stand."""
    is_inline = isinstance(parent, tomlkit.items.InlineTable)
    return parent.setdefault(key, tomlkit.inline_table() if is_inline else tomlkit.table(is_super_table=True))
