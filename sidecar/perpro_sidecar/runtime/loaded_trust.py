"""What a sidecar's files grant as they now stand. A part that is at fault grants nothing, and the rest is in force."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import structlog

from perpro import InputError, SealingKey, Trust, load_signing_key
from perpro._core.errors import quote
from perpro._core.keys import same_key
from perpro._core.rosters import Rosters
from perpro._core.trust import Engine
from perpro._core.verifier import ChainVerifier
from perpro._files.damage import may_reach_further, text_despite_damage
from perpro._files.key_files import read_private_keys
from perpro._files.text import read_bytes
from perpro._files.trust_file import is_hash
from perpro._files.trust_salvage import salvage_trust
from perpro._service.reloading import Partial
from perpro_sidecar.config import SidecarConfig, Signer

_MOST_REMARKS = 50

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class LoadedTrust:
    verifier: ChainVerifier
    signer: Signer | None = None
    faults: Sequence[str] = ()
    is_empty: bool = False


def empty_trust(config: SidecarConfig) -> LoadedTrust:
    trust = Trust({}, {config.engine: Engine(sealing_keys=(), workflows={})})
    return LoadedTrust(ChainVerifier(trust, config.engine, ()), is_empty=True)


def load_trust_and_keys(config: SidecarConfig, rosters: Rosters, *, starting: bool) -> LoadedTrust:
    """Raises `InputError` if nothing is granted at this engine or, when `starting`, if no seal could be opened."""
    salvaged = salvage_trust(config.trust)
    trust, faults = salvaged.trust, salvaged.faults
    for remark in salvaged.remarks[:_MOST_REMARKS]:
        _log.warning("a name in the trust file needs attention", cause=remark)
    if config.engine not in trust.engines:
        faults.append(f"{config.trust}: has no engine {quote(config.engine)}, which this sidecar is for")
        raise InputError("\n".join(faults))
    keys = _sealing_keys(config, trust.engines[config.engine].sealing_keys, faults)
    if starting and not keys:
        raise InputError("\n".join(faults))
    if unsealed := {name for name, engine in trust.engines.items() if not engine.sealing_keys} - {config.engine}:
        trust = replace(trust, engines={name: one for name, one in trust.engines.items() if name not in unsealed})
    verifier = ChainVerifier(trust, config.engine, keys, config.limits.for_verifier(), rosters)
    verifier.principals.index()
    return LoadedTrust(verifier, _signer(config, trust, faults), faults)


def read_gateway_hashes(config: SidecarConfig) -> Partial[frozenset[str]]:
    """A line with anything but hashes on it gives none: `# sha256:...` is a removal.

    Nor do those between two such lines, which may be the ends of some comment, unless one starts with `#`.
    """
    hashes, faults = set[str](), []
    since_foreign: set[str] | None = None
    if (path := config.gateway_secret_hashes) is not None:
        try:
            lines = text_despite_damage(read_bytes(path)).splitlines()
        except InputError as error:
            return Partial(frozenset(), [str(error)])
        for number, line in enumerate(lines, 1):
            if all(map(is_hash, line.split())):
                (hashes if since_foreign is None else since_foreign).update(line.split())
                continue
            faults.append(f"{path}: line {number}: each line must be a hash, as `perpro new-secret` prints it")
            if may_reach_further(line):
                return Partial(frozenset(), faults)
            if not line.lstrip().startswith("#"):
                since_foreign = set()
        hashes.update(since_foreign or ())
    return Partial(frozenset(hashes), faults)


def _sealing_keys(config: SidecarConfig, listed: Sequence[SealingKey], faults: list[str]) -> list[SealingKey]:
    held: list[SealingKey] = []
    for path in config.sealing_keys:
        try:
            held += read_private_keys(path, SealingKey)
        except InputError as error:
            faults.append(f"sealing_keys: {error}")
    if listed and not any(same_key(key, listed[0]) for key in held):
        faults.append(
            f"{config.trust}: engines.{config.engine}.sealing_keys: the sidecar's own sealing_keys "
            f"lack the private half of the first key, {listed[0].kid}"
        )
    # In the trust file's order, and no others: taking a key off that list retires it.
    return [key for public in listed for key in held if same_key(key, public)]


def _signer(config: SidecarConfig, trust: Trust, faults: list[str]) -> Signer | None:
    if config.signer is None:
        return None
    try:
        key = load_signing_key(config.signer.key)
    except InputError as error:
        faults.append(f"signer.key: {error}")
        return None
    principal = trust.principals.get(config.signer.principal)
    if principal is None or not any(same_key(key, registered) for registered in principal.keys):
        # Taking the engine's own key off the trust file is a removal like any other, and no fault.
        cause = f"{config.signer.key}: is not a key of {quote(config.signer.principal)} in {config.trust}"
        _log.error("the sidecar will not sign for its engine", cause=cause)
        return None
    return Signer(config.signer.principal, key)
