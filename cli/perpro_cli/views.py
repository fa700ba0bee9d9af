"""Vouchers and chains, as people read them."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from perpro import Claims
from perpro._core.chain import Fault
from perpro._core.claims import claims_to_json
from perpro._core.durations import describe_duration
from perpro_cli.output import printable


def moment(seconds: int) -> str:
    """Such as "2027-01-03 09:30:00 UTC (in 13d 23h)"."""
    ahead = seconds - time.time()
    relative = f"in {describe_duration(ahead)}" if ahead > 0 else f"{describe_duration(ahead)} ago"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC ({relative})"


def claims_json(claims: Claims) -> dict[str, Any]:
    """The claims under their names in the token, less the sealed ancestors."""
    return {name: value for name, value in claims_to_json(claims).items() if name != "parent"}


def voucher_table(claims: Claims) -> Table:
    table = Table(box=box.ROUNDED, show_header=False)
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    rows = {
        "Voucher": claims.id,
        "From": claims.issuer,
        "To": claims.subject,
        "Workflow": f"{claims.workflow} on {claims.engine}",
        "Actions": ", ".join(claims.actions),
        "Issued": moment(claims.issued_at),
        "Valid from": None if claims.not_before is None else moment(claims.not_before),
        "Expires": moment(claims.expires_at),
        "Passing on": _depth(claims.depth),
        "Caveats": str(len(claims.caveats)) if claims.caveats else None,
        "Ancestors": "none: this is a root"
        if claims.parent is None
        else "sealed; only the engine's sidecar can read them",
    }
    for label, value in rows.items():
        if value is not None:
            table.add_row(label, value)
    return table


def chain_tree(trail: Sequence[Claims], fault: Fault | None) -> Tree:
    """The links that were opened, from the root down, with the one at fault marked."""
    top = trail[-1]
    tree = branch = Tree(f"{top.workflow} on {top.engine}" if top.parent is None else "(ancestors not opened)")
    for link in reversed(trail):
        label = Text.assemble((f"{link.issuer} → {link.subject}", "bold"), f": {', '.join(link.actions)}")
        limit = "" if link.depth is None else f", depth {link.depth}"
        label.append(f"\nuntil {moment(link.expires_at)}\nid {link.id}{limit}", "dim")
        if fault is not None and fault.at is link:
            label.append(f"\n✗ {printable(fault.note)}", "red")
        branch = branch.add(label)
    return tree


def _depth(depth: int | None) -> str | None:
    if depth is None:
        return None
    return "not allowed" if depth == 0 else f"at most {depth} more time{'s' if depth > 1 else ''}"
