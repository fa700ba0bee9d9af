"""Commands for renewals, approvals and the inbox."""

from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from perpro import GatewayClient, InboxItem, InputError, sign_approval, sign_renewal
from perpro._core.claims import public_claims
from perpro._core.errors import quote
from perpro_cli.commands.vouchers import FOR, Out, SealingKeyFile, Until
from perpro_cli.principal.item_origin import FINGERPRINT, fingerprint_of, objection_to
from perpro_cli.principal.profile import PROFILE_FILE, As, Profile
from perpro_cli.terminal.dates import read_time
from perpro_cli.terminal.inbox_views import item_lines, refusal_lines
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.views import one_line, voucher_table
from perpro_cli.terminal.voucher_files import VoucherFile, read_voucher, write_voucher

ItemId = Annotated[str, typer.Argument(metavar="ITEM", help="What `perpro inbox` shows under Item, or an id.")]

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
        profile = Profile.load(folder)
        table = Table("Item", "What", "Next", box=box.ROUNDED, show_lines=True)
        table.columns[0].no_wrap = table.columns[2].no_wrap = True
        document: dict[str, list[dict[str, Any]]] = {"items": []}
        for item in profile.call(_items):
            name, origin = one_line(item.id[-_SHORT_ID:]), {"engine": item.engine, "gateway": profile.gateway}
            if objection := _objection(profile, item):
                table.add_row(name, refusal_lines(item, profile.gateway, objection), "decline")
                document.setdefault("refused", []).append({"id": item.id, **origin, "cause": objection})
                continue
            members = item.model_dump(mode="json", exclude={"links"}) | origin
            if item.request or item.approval_request:
                members["fingerprint"] = fingerprint_of(item)
                table.add_row(members["fingerprint"], item_lines(item, profile.gateway), "approve\ndecline")
            else:
                table.add_row(name, item_lines(item, profile.gateway), "take")
            document["items"].append(members)
        output.result(document, table if table.rows else "Your inbox is empty.")


def take(item_id: ItemId, folder: As, out: Out = None, as_json: Json = False) -> None:
    """Take an item out of your inbox. A voucher is saved first, so it needs --out."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item = _find_checked(profile, item_id)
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
        item = _find_checked(profile, item_id)
        done = {"approved": item.id, "engine": item.engine, "gateway": profile.gateway}
        if (wanted := item.approval_request) is not None:
            if until is not None:
                raise InputError("an approval lasts an hour at most: give --for, or nothing")
            approval = sign_approval(wanted, profile.key(), approver=profile.name, valid_for=valid_for or "15m")
            profile.call(lambda gateway: gateway.approve(item, approval))
            output.result(done, item_lines(item, profile.gateway), "Approved, for one use.")
            return
        if item.request is None:
            raise InputError("this item is not a request: use `perpro take`")
        if valid_for is None and until is None:
            raise InputError("say how long the renewal is valid, such as --for 14d")
        engine_key = profile.wait_for_sealing_key(item.request.engine, sealing_key)
        end = read_time(until, "--until", output.note, day_ends=True)
        voucher = sign_renewal(item.request, profile.key(), valid_for=valid_for, until=end, sealing_key=engine_key)
        if out is not None:
            write_voucher(out, voucher)
        profile.call(lambda gateway: gateway.approve(item, voucher))
        claims = voucher.unverified
        document = {**done, "voucher": voucher.token, "claims": public_claims(claims)}
        output.result(document, item_lines(item, profile.gateway), voucher_table(claims), "Approved and sent.")


def decline(item_id: ItemId, folder: As, as_json: Json = False) -> None:
    """Answer a request with no. The holder is not told who declined."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item = _find(profile, item_id)
        if _objection(profile, item) is None:
            profile.call(lambda gateway: gateway.decline(item))
            output.result({"declined": item.id}, "Declined.")
        else:
            profile.call(lambda gateway: gateway.acknowledge(item))
            output.result({"declined": item.id}, "Removed from your inbox.")


async def _items(gateway: GatewayClient, engine: str | None = None) -> list[InboxItem]:
    return [item async for item in gateway.inbox(engine)]


def _objection(profile: Profile, item: InboxItem) -> str | None:
    if not profile.speaks_for(item.engine):
        return f"`engines` in your {PROFILE_FILE} does not list {quote(item.engine)}"
    return objection_to(item, item.engine, profile.name)


def _find(profile: Profile, name: str) -> InboxItem:
    items = profile.call(_items)
    if FINGERPRINT.fullmatch(name):  # never taken for an id, which the gateway chooses
        found = [item for item in items if not _objection(profile, item) and fingerprint_of(item) == name]
        cause = "is in your inbox no more, or has changed since it was shown"
    else:
        found = [item for item in items if len(name) >= _SHORT_ID and item.id.endswith(name)]
        cause = "does not name one item of your inbox"
    if len(found) != 1:
        raise InputError(f"{quote(name)} {cause}; see `perpro inbox`")
    return found[0]


def _find_checked(profile: Profile, name: str) -> InboxItem:
    """In the list of all engines an item says itself where it is from, so that engine's own list must have it too."""
    item = _find(profile, name)
    objection = _objection(profile, item)
    if objection is None and item not in profile.call(lambda gateway: _items(gateway, item.engine)):
        objection = f"it claims to be from the engine {quote(item.engine)}, whose inbox does not have it"
    if objection is not None:
        raise InputError(f"this item from {profile.gateway} is refused: {objection}")
    return item
