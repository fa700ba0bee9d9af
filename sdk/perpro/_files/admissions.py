"""The parts of a trust file that are about other organisations."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from perpro._core.addresses import check_plain_url
from perpro._core.errors import quote
from perpro._core.names import caseless
from perpro._core.organisations import KeyHistory
from perpro._core.trust import Admission, Engine
from perpro._files.cards import load_card
from perpro._files.faults import Faults
from perpro._files.payloads import Thumbprint
from perpro._files.settings import Name, PrincipalName, Table


class AdmissionTable(Table):
    id: Name
    key: Thumbprint
    tenant: PrincipalName | None = None
    workflows: list[str] = []
    """Each as ENGINE/WORKFLOW."""
    urls: list[Annotated[str, AfterValidator(check_plain_url)]] = []


def admissions_in(
    tables: Mapping[str, AdmissionTable],
    has_card: bool,
    engines: Mapping[str, Engine],
    faults: Faults,
    strangers: Faults,
) -> dict[str, Admission]:
    """Whatever is added to `faults` or `strangers` is left out of the result."""
    if tables and not has_card:
        faults.add("admitted", "the file names no `card`, so no roster can be published; see `perpro provider adopt`")
    targets = {f"{name}/{flow}": (name, flow) for name, engine in engines.items() for flow in engine.workflows}
    tenants = Counter(caseless(table.tenant or name) for name, table in tables.items())
    admitted = {}
    for name, table in tables.items():
        if tenants[caseless(tenant := table.tenant or name)] > 1:
            faults.add(f"admitted.{name}", f"another admitted organisation also has the tenant {quote(tenant)}")
            continue
        for unknown in (target for target in table.workflows if target not in targets):
            strangers.add(f"admitted.{name}.workflows", f"there is no workflow {quote(unknown)}")
        workflows = frozenset(targets[target] for target in table.workflows if target in targets)
        admitted[name] = Admission(id=table.id, key=table.key, tenant=tenant, workflows=workflows, urls=(*table.urls,))
    return admitted


def provider_in(card: Path | None, faults: Faults) -> KeyHistory | None:
    with faults.at("card"):
        return None if card is None else load_card(card).signer
    return None


def add_connected_engines(cards: Iterable[Path], engines: dict[str, Engine], faults: Faults) -> None:
    """Other providers' engines, so that a sidecar can seal to them. No card replaces an engine that is known."""
    for path in cards:
        with faults.at("connected"):
            for name, engine in load_card(path).engines.items():
                engines.setdefault(name, Engine(sealing_keys=tuple(engine.sealing_keys), workflows={}))
