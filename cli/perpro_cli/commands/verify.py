"""The operator's offline check."""

import time
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from perpro import Claims, Revocations, SealingKey, Verifier, load_trust
from perpro._core.chain import Fault
from perpro._core.verifier import check_request, check_standing, open_chain, read_leaf
from perpro._files.key_files import read_private_keys
from perpro_cli.output import DENIED, Json, denial_text, reporting
from perpro_cli.views import chain_tree, claims_json
from perpro_cli.voucher_files import VoucherFile, read_token


def verify(
    file: VoucherFile,
    trust: Annotated[Path, typer.Option(metavar="FILE", help="The trust file.")],
    sealing_key: Annotated[list[Path], typer.Option(metavar="FILE", help="The engine's private key. Repeatable.")],
    engine: Annotated[str, typer.Option(metavar="NAME", help="The engine that the request is for.")],
    workflow: Annotated[str, typer.Option(metavar="NAME", help="The workflow that the request is for.")],
    action: Annotated[str, typer.Option(metavar="NAME", help="The action to decide.")],
    as_json: Json = False,
) -> None:
    """Open a voucher's whole chain and decide one action, offline. Presenter and revocations are not checked."""
    trail: list[Claims] = []
    fault = None
    with reporting(as_json) as output:
        keys = [key for path in sealing_key for key in read_private_keys(path, SealingKey)]
        verifier, token = Verifier(load_trust(trust), engine, keys), read_token(file)
        try:
            chain = open_chain(verifier, read_leaf(token, verifier.limits), trail)
            check_standing(chain, time.time(), Revocations(), verifier.limits)
            check_request(chain, engine, workflow, action)
        except Fault as found:
            fault = found
        document = {
            "allowed": fault is None,
            "reason": fault and fault.reason,
            "message": fault and fault.message,
            "fault": {"jti": fault.at.id, "note": fault.note} if fault and fault.at else None,
            "chain": [claims_json(link) for link in trail],
        }
        allowed = Text.assemble(("Allowed", "bold green"), ", unless revoked: only the sidecar knows revocations.")
        output.result(
            document, *([chain_tree(trail, fault)] if trail else []), denial_text(fault) if fault else allowed
        )
    if fault is not None:
        raise typer.Exit(DENIED)
