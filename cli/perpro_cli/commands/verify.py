"""The operator's offline check."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from perpro import SealingKey, load_trust
from perpro._core.chain import Chain, Fault
from perpro._core.claims import public_claims
from perpro._core.counters import demands_of, origins_of
from perpro._core.request import Request
from perpro._core.revocations import RevocationIndex
from perpro._core.verifier import ChainVerifier, check_granted, check_request, check_standing, open_chain, read_leaf
from perpro._files.key_files import read_private_keys
from perpro_cli.terminal.arguments import json_object
from perpro_cli.terminal.output import DENIED, Json, denial_text, reporting
from perpro_cli.terminal.restrictions import Instance, Variables
from perpro_cli.terminal.views import chain_tree
from perpro_cli.terminal.voucher_files import VoucherFile, read_token

_ONLY_ONLINE = (
    "The gateway may still allow it. Offline, nothing tells what is left of a total or under which voucher an "
    "instance was started."
)


def verify(
    file: VoucherFile,
    trust: Annotated[Path, typer.Option(metavar="FILE", help="The trust file.")],
    sealing_key: Annotated[list[Path], typer.Option(metavar="FILE", help="The engine's private key. Repeatable.")],
    engine: Annotated[str, typer.Option(metavar="NAME", help="The engine that the request is for.")],
    workflow: Annotated[str, typer.Option(metavar="NAME", help="The workflow that the request is for.")],
    action: Annotated[str, typer.Option(metavar="NAME", help="The action to decide.")],
    instance: Instance = None,
    variables: Variables = None,
    as_json: Json = False,
) -> None:
    """Open a voucher's whole chain and decide one action, offline. Presenter and revocations are not checked."""
    fault = chain = None
    with reporting(as_json) as output:
        keys = [key for path in sealing_key for key in read_private_keys(path, SealingKey)]
        verifier, token = ChainVerifier(load_trust(trust), engine, keys), read_token(file)
        values = json_object(variables, "--variables") or {}
        request = Request(engine=engine, workflow=workflow, action=action, instance=instance, variables=values)
        try:
            chain = open_chain(verifier, read_leaf(token, verifier.limits))
            check_standing(chain, time.time(), RevocationIndex(), verifier.limits)
            check_request(chain, request)
        except Fault as found:
            fault = found
        links = chain.claims if chain else fault.opened if fault else ()
        document = {
            "allowed": fault is None,
            "reason": fault and fault.reason,
            "step": fault and fault.step,
            "message": fault and fault.message,
            "fault": {"jti": fault.at.id, "note": fault.note} if fault and fault.at else None,
            "chain": [public_claims(link) for link in links],
        }
        allowed = Text.assemble(("Allowed", "bold green"), ", unless revoked: only the sidecar knows revocations.")
        at, note = (fault.at, fault.note) if fault else (None, "")
        tree = [chain_tree(links, at, note, whole=links[-1].parent is None)] if links else []
        verdict = [denial_text(fault), f"Step {fault.step} of 8 failed."] if fault else [allowed]
        is_unsure = chain is not None and fault is not None and fault.step == 8 and _needs_records(chain, request)
        output.result(document, *tree, *verdict, *([_ONLY_ONLINE] if is_unsure else []))
    if fault is not None:
        raise typer.Exit(DENIED)


def _needs_records(chain: Chain, request: Request) -> bool:
    try:
        check_granted(chain, replace(request, checks_origins=True))
    except Fault:
        return False
    return bool(demands_of(chain, request) or (request.instance is not None and origins_of(chain)))
