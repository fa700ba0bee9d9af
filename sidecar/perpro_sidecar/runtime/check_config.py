"""Finding the faults of a sidecar's configuration without starting it."""

from pathlib import Path

from perpro import InputError, SealingKey, load_signing_key, load_trust
from perpro._core.errors import quote
from perpro._core.verifier import ChainVerifier
from perpro._files.faults import Faults
from perpro._files.key_files import read_private_keys
from perpro._files.settings import read_settings
from perpro._routes.table import RouteTable
from perpro._service.database_url import check_database
from perpro._service.shared_port import lack_of_workers
from perpro._service.tls import Identity
from perpro_sidecar.config import SidecarConfig, load_gateway_hashes, load_signer, verifier_for


def check_sidecar_file(path: Path) -> None:
    """Raise every fault that can be found without starting."""
    config, faults = read_settings(path, SidecarConfig), Faults(path)
    for key_path in config.sealing_keys:
        with faults.at("sealing_keys"):
            read_private_keys(key_path, SealingKey)
    if config.signer is not None:
        with faults.at("signer.key"):
            load_signing_key(config.signer.key)
    with faults.at("gateway_secret_hashes"):
        load_gateway_hashes(config)
    with faults.at("database"):
        check_database(config.database)
    if config.workers > 1 and (lack := lack_of_workers()):
        faults.add("workers", lack)
    if config.tls is not None:
        with faults.at("tls"):
            Identity.load(config.tls, server=True)
    routes, service, table = None, config.guarded, "envoy" if config.envoy else "service"
    if service is not None and service.routes is not None:
        with faults.at(f"{table}.password_file"):
            service.account()
        with faults.at(f"{table}.routes"):
            routes = read_settings(service.routes, RouteTable)
    if config.audit_log is not None and not config.audit_log.parent.is_dir():
        faults.add("audit_log", f"there is no folder {config.audit_log.parent}")
    if config.journal is not None and config.journal.exists() and not config.journal.is_dir():
        faults.add("journal", f"{config.journal} is not a folder")
    try:
        # By its real folder, so that sidecars which share it name its faults alike.
        trust = load_trust(config.trust.parent.resolve() / config.trust.name)
    except InputError as error:
        faults.raise_any(str(error))
    if not faults:
        with faults.at("trust"):
            verifier = verifier_for(config, trust)
            with faults.at("signer"):
                load_signer(config, verifier)
            if service is not None and routes is not None:
                for lack in _unknown_actions(routes, verifier):
                    faults.add(f"{table}.routes", f"{service.routes}: {lack}")
    faults.raise_any()


def _unknown_actions(table: RouteTable, verifier: ChainVerifier) -> list[str]:
    workflows = verifier.trust.engines[verifier.engine].workflows
    return [
        f"the trust file has no action {quote(action)} in {quote(workflow)}"
        for workflow, action in sorted(table.needs)
        if workflow not in workflows or action not in workflows[workflow].actions
    ]
