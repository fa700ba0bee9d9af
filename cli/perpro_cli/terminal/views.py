"""Vouchers and chains, as people read them."""

import re
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from rich import box
from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from perpro import Claims
from perpro._core.caveats import describe_caveat
from perpro._core.claims import LAST_SECOND
from perpro._core.durations import describe_duration
from perpro_cli.terminal.output import printable

# Line breaks, and the characters that count as printable though they leave no mark.
_UNSEEN = re.compile("[\n\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]")


def one_line(text: str) -> str:
    """Somebody else's text, which can then start no line, hide no character and give the terminal no order."""
    return _UNSEEN.sub(lambda found: ascii(found[0])[1:-1], printable(text))


def moment(seconds: int) -> str:
    """Such as "2027-01-03 09:30:00 UTC (in 13d 23h)"."""
    if not 0 <= seconds <= LAST_SECOND:
        return "an impossible time"
    ahead = seconds - time.time()
    relative = f"in {describe_duration(ahead)}" if ahead > 0 else f"{describe_duration(ahead)} ago"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC ({relative})"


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
        "Passing on": passing_on(claims.depth),
        "Caveats": "\n".join(map(describe_caveat, claims.caveats)) or None,
        "Ancestors": "none: this is a root"
        if claims.parent is None
        else "sealed; only the engine's sidecar can read them",
    }
    for label, value in rows.items():
        if value is not None:
            table.add_row(label, value)
    return table


def chain_tree(links: Sequence[Claims], at: Claims | None, note: str, *, whole: bool) -> Tree:
    """The links that were opened, from the root down, with the one at fault marked."""
    top = links[-1]
    tree = branch = Tree(f"{top.workflow} on {top.engine}" if whole else "(ancestors not opened)")
    for link in reversed(links):
        label = Text.assemble((f"{link.issuer} → {link.subject}", "bold"), f": {', '.join(link.actions)}")
        limit = "" if link.depth is None else f", depth {link.depth}"
        label.append(f"\nuntil {moment(link.expires_at)}\nid {link.id}{limit}", "dim")
        for caveat in link.caveats:
            label.append(f"\ncaveat: {describe_caveat(caveat)}", "yellow")
        if link is at:
            label.append(f"\n✗ {printable(note)}", "red")
        branch = branch.add(label)
    return tree


def passing_on(depth: int | None) -> str | None:
    if depth is None:
        return None
    return "not allowed" if depth == 0 else f"at most {depth} more time{'s' if depth > 1 else ''}"
