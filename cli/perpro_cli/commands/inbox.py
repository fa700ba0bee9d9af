"""Commands for renewals, approvals and the inbox."""

import asyncio
from collections.abc import Iterable
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from perpro import GatewayClient, InboxItem, InputError, Voucher, sign_approval, sign_renewal
from perpro._core.caveats import describe_caveat
from perpro._core.claims import public_claims
from perpro._core.errors import quote
from perpro_cli.commands.signing import FOR, Out, SealingKeyFile, Until
from perpro_cli.dates import read_time
from perpro_cli.output import Json, printable, reporting
from perpro_cli.profile import As, Profile
from perpro_cli.views import approval_text, moment, voucher_table
from perpro_cli.voucher_files import VoucherFile, read_voucher, write_voucher

ItemId = Annotated[str, typer.Argument(metavar="ITEM", help="An id from `perpro inbox`.")]

_SHORT_ID = 8  # the end of an id, which is its random part


def renew(file: VoucherFile, folder: As, as_json: Json = False) -> None:
    """Ask for more time on an expiring or expired voucher."""
    with reporting(as_json) as output:
        voucher = read_voucher(file)
        Profile.load(folder).call(lambda gateway: gateway.renew(voucher))
        output.result({"requested": voucher.unverified.id}, "Asked. The answer will show in `perpro inbox`.")


def inbox(folder: As, as_json: Json = False) -> None:
    """List the vouchers, requests and answers that wait for you."""
    with reporting(as_json) as output:
        items = Profile.load(folder).call(_items)
        table = Table("Item", "What", "Next", box=box.ROUNDED, show_lines=True)
        table.columns[0].no_wrap = table.columns[2].no_wrap = True
        for item in items:
            table.add_row(*map(printable, (item.id[-_SHORT_ID:], *_described(item))))
        document = {"items": [item.model_dump(mode="json", exclude={"links"}) for item in items]}
        output.result(document, table if items else "Your inbox is empty.")


def take(item_id: ItemId, folder: As, out: Out = None, as_json: Json = False) -> None:
    """Take an item out of your inbox. A voucher is saved first, so it needs --out."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item = _find(profile, item_id)
        if item.request or item.approval_request:
            raise InputError("this is a request: answer it with `perpro approve` or `perpro decline`")
        if item.voucher is not None:
            if out is None:
                raise InputError("this item is a voucher: name a file for it with --out")
            write_voucher(out, item.voucher)
        profile.call(lambda gateway: gateway.acknowledge(item))
        if item.voucher is None:
            output.result({"taken": item.id}, "Removed from your inbox.")
        else:
            claims = item.voucher.unverified
            document = {"taken": item.id, "file": str(out), "claims": public_claims(claims)}
            output.result(document, voucher_table(claims), f"Saved to {out}.")


def approve(
    item_id: ItemId,
    folder: As,
    valid_for: Annotated[str | None, FOR] = None,
    until: Until = None,
    sealing_key: SealingKeyFile = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Agree to a request: sign a renewal for the holder, or an approval of one action."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item = _find(profile, item_id)
        if (wanted := item.approval_request) is not None:
            if until is not None:
                raise InputError("an approval lasts an hour at most: give --for, or nothing")
            approval = sign_approval(wanted, profile.key(), approver=profile.name, valid_for=valid_for or "15m")
            profile.call(lambda gateway: gateway.approve(item, approval))
            output.result({"approved": item.id}, approval_text(wanted), "Approved, for one use.")
            return
        if item.request is None:
            raise InputError("this item is not a request: use `perpro take`")
        if valid_for is None and until is None:
            raise InputError("say how long the renewal is valid, such as --for 14d")
        engine_key = asyncio.run(profile.sealing_key(item.engine, sealing_key))
        end = read_time(until, "--until", output.note, day_ends=True)
        voucher = sign_renewal(item.request, profile.key(), valid_for=valid_for, until=end, sealing_key=engine_key)
        if out is not None:
            write_voucher(out, voucher)
        profile.call(lambda gateway: gateway.approve(item, voucher))
        claims = voucher.unverified
        document = {"approved": item.id, "voucher": voucher.token, "claims": public_claims(claims)}
        output.result(document, voucher_table(claims), "Approved and sent.")


def decline(item_id: ItemId, folder: As, as_json: Json = False) -> None:
    """Answer a request with no. The holder is not told who declined."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item = _find(profile, item_id)
        profile.call(lambda gateway: gateway.decline(item))
        output.result({"declined": item.id}, "Declined.")


async def _items(gateway: GatewayClient) -> list[InboxItem]:
    return [item async for item in gateway.inbox()]


def _find(profile: Profile, item_id: str) -> InboxItem:
    found = [item for item in profile.call(_items) if len(item_id) >= _SHORT_ID and item.id.endswith(item_id)]
    if len(found) != 1:
        raise InputError(f"{quote(item_id)} does not name one item of your inbox; see `perpro inbox`")
    return found[0]


def _described(item: InboxItem) -> tuple[str, str]:
    """What the item is, and the commands that deal with it."""
    if item.approval_request is not None:
        return approval_text(item.approval_request), "approve\ndecline"
    if item.answers is not None:
        return f"A request of yours was {'approved' if item.approval else 'declined'}.", "take"
    if (request := item.request) is not None:
        via = f"\nThey had it through {', '.join(request.via)}, whom a renewal skips." if request.via else ""
        rights = f"{', '.join(request.actions)} of {request.workflow} on {request.engine}"
        times = f"First granted: {moment(request.granted_at)}\nExpiry: {moment(request.expires_at)}"
        caveats = _caveat_lines([*request.caveats, *(c for c in request.skipped_caveats if c.get("type") != "held_by")])
        return f"{request.subject} asks for more time: {rights}.\n{times}{caveats}{via}", "approve\ndecline"
    if item.voucher is not None:
        return _described_voucher(item.voucher, "A renewed voucher" if item.renews else "A voucher"), "take"
    return f"The renewal of voucher {item.renews} was declined.", "take"


def _described_voucher(voucher: Voucher, what: str) -> str:
    claims = voucher.unverified
    rights = f"{', '.join(claims.actions)} of {claims.workflow} on {claims.engine}"
    return f"{what} from {claims.issuer}: {rights}.\nExpiry: {moment(claims.expires_at)}{_caveat_lines(claims.caveats)}"


def _caveat_lines(caveats: Iterable[object]) -> str:
    return "".join(f"\nCaveat: {describe_caveat(caveat)}" for caveat in caveats)
