"""Inbox items as people read them: where each came from and, of a request, all that an answer signs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.text import Text

from perpro import ApprovalRequest, InboxItem, InputError, RenewalRequest, Voucher
from perpro._core.caveats import caveat_from_json, describe_caveat
from perpro._core.encoding import dump_exact
from perpro_cli.terminal.views import moment, one_line, passing_on

_INDENT = "  "


class Lines:
    """Lines with other people's text in them. None is cut short, and what wraps is indented, to pass for no new one."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = [Text(one_line(line)) for line in lines]

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        widest = max(line.cell_len for line in self._lines) + len(_INDENT)
        return Measurement(min(widest, 20), widest)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        for line in self._lines:
            first, *rest = line.wrap(console, max(options.max_width - len(_INDENT), 2), overflow="fold")
            yield first
            yield from (Text(_INDENT) + part for part in rest)


def item_lines(item: InboxItem, gateway: str) -> Lines:
    head, *details = _described(item)
    return Lines([head, _origin(item, gateway), *details])


def refusal_lines(item: InboxItem, gateway: str, objection: str) -> Lines:
    return Lines([f"Refused: {objection}.", _origin(item, gateway)])


def own_link_lines(links: Sequence[Voucher], parent: Voucher | None) -> Lines:
    """All the claims of a voucher, and of each link above it that the reader would also sign."""
    lines: list[str] = []
    for claims in (link.unverified for link in links):
        rights = f"{', '.join(claims.actions)} of {claims.workflow} on {claims.engine}"
        lines += [
            f"{'And above it, to' if lines else 'To'} {claims.subject}: {rights}.",
            f"Id: {claims.id}",
            f"Issued: {moment(claims.issued_at)}",
            *([] if claims.not_before is None else [f"Valid from: {moment(claims.not_before)}"]),
            f"Expiry: {moment(claims.expires_at)}",
            f"Passing on: {passing_on(claims.depth) or 'allowed'}",
            *_caveats("Caveat", claims.caveats),
        ]
    return Lines([*lines, _under(parent)])


def _under(parent: Voucher | None) -> str:
    if parent is None:
        return "Under: no voucher; you would sign a root, as an owner"
    return f"Under: your voucher {parent.unverified.id} from {parent.unverified.issuer}"


def _origin(item: InboxItem, gateway: str) -> str:
    return f"Came from: {item.engine}, through {gateway}"


def _described(item: InboxItem) -> list[str]:
    if item.approval_request is not None:
        return _approval(item.approval_request)
    if item.request is not None:
        return _renewal(item.request)
    if item.voucher is not None:
        claims, what = item.voucher.unverified, "A renewed voucher" if item.renews else "A voucher"
        rights = f"{', '.join(claims.actions)} of {claims.workflow} on {claims.engine}"
        head = f"{what} from {claims.issuer}: {rights}."
        return [head, f"Expiry: {moment(claims.expires_at)}", *_caveats("Caveat", claims.caveats)]
    if item.answers is not None:
        return [f"A request of yours was {'approved' if item.approval else 'declined'}."]
    return [f"The renewal of voucher {item.renews} was declined."]


def _approval(request: ApprovalRequest) -> list[str]:
    who = request.presenter if request.presenter == request.subject else f"{request.presenter}, for {request.subject},"
    details = {
        "Tenant": request.tenant or "(not disclosed)",
        "Request": request.detail,
        "Instance": request.instance,
        "Variables": "" if request.variables == "{}" else request.variables,
        "Values": "" if request.unnamed == "[]" else request.unnamed,
        "Voucher": f"{request.voucher_id} from {request.voucher_issuer}",
        "Voucher hash": request.voucher_hash,
        "Reference": request.id,
    }
    head = f"{who} asks you to approve one {request.action} of {request.workflow} on {request.engine}."
    return [head, *(f"{label}: {value}" for label, value in details.items() if value)]


def _renewal(request: RenewalRequest) -> list[str]:
    rights = f"{', '.join(request.actions)} of {request.workflow} on {request.engine}"
    return [
        f"{request.subject} asks for more time: {rights}.",
        _under(request.parent),
        f"First granted: {moment(request.granted_at)}",
        f"Expiry: {moment(request.expires_at)}",
        f"Passing on: {passing_on(request.depth) or 'allowed'}",
        f"New id starts with: {request.lineage}",
        *_caveats("Caveat", request.caveats),
        *_caveats("Hidden caveat", request.skipped_caveats),
        *([f"They had it through {', '.join(request.via)}, whom a renewal skips."] if request.via else []),
    ]


def _caveats(label: str, caveats: Iterable[Mapping[str, Any]]) -> list[str]:
    return [f"{label}: {describe_caveat(caveat)}{_unsaid(caveat)}" for caveat in caveats]


def _unsaid(caveat: Mapping[str, Any]) -> str:
    """The members that a caveat's description leaves out."""
    try:
        caveat_from_json(caveat)
    except InputError:
        return f" {dump_exact(caveat)}"
    rest = {name: caveat[name] for name in ("required_for", "jti", "iat") if name in caveat}
    counters = [part["counter"] for part in (caveat, *caveat.get("unless", ())) if "counter" in part]
    continued = f" (continues the old voucher's, as {' and '.join(counters)})" if counters else ""
    return (f" {dump_exact(rest)}" if rest else "") + continued
