"""Finding the faults of a sidecar's configuration without starting it."""

from pathlib import Path

from perpro import InputError, SealingKey, load_signing_key, load_trust
from perpro._core.errors import quote
from perpro._core.verifier import ChainVerifier
from perpro._files.faults import Faults
from perpro._files.key_files import read_private_keys
from perpro._files.settings import read_settings
from perpro._service.tls import Identity
from perpro_sidecar.config import SidecarConfig, load_gateway_hashes, load_signer, verifier_for
from perpro_sidecar.envoy.routes import RouteTable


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
    if config.tls is not None:
        with faults.at("tls"):
            Identity.load(config.tls, server=True)
    routes = None
    if config.envoy is not None:
        with faults.at("envoy.password_file"):
            config.envoy.account()
        with faults.at("envoy.routes"):
            routes = read_settings(config.envoy.routes, RouteTable)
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
            if config.envoy is not None and routes is not None:
                _check_routes(config.envoy.routes, routes, verifier, faults)
    faults.raise_any()


def _check_routes(path: Path, table: RouteTable, verifier: ChainVerifier, faults: Faults) -> None:
    workflows = verifier.trust.engines[verifier.engine].workflows
    for workflow, action in sorted({(route.workflow or table.workflow, route.action) for route in table.routes}):
        if workflow not in workflows or action not in workflows[workflow].actions:
            faults.add("envoy.routes", f"{path}: the trust file has no action {quote(action)} in {quote(workflow)}")
