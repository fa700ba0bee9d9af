"""Commands for renewals, approvals and the inbox."""

from functools import partial
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from perpro import InputError, sign_approval, sign_renewal
from perpro._core.claims import public_claims
from perpro_cli.commands.vouchers import FOR, Out, SealingKeyFile, Until
from perpro_cli.principal.inboxes import find, find_checked, read_inbox
from perpro_cli.principal.profile import As, Profile
from perpro_cli.terminal.dates import read_time
from perpro_cli.terminal.inbox_views import item_lines, refusal_lines
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.views import one_line, voucher_table
from perpro_cli.terminal.voucher_files import VoucherFile, read_voucher, write_voucher

ItemId = Annotated[str, typer.Argument(metavar="ITEM", help="What `perpro inbox` shows under Item, or an id.")]


def renew(file: VoucherFile, folder: As, as_json: Json = False) -> None:
    """Ask for more time on an expiring or expired voucher."""
    with reporting(as_json) as output:
        voucher, profile = read_voucher(file), Profile.load(folder)
        profile.call(lambda gateway: gateway.renew(voucher), profile.provider_for(voucher.unverified.engine))
        output.result({"requested": voucher.unverified.id}, "Asked. The answer will show in `perpro inbox`.")


def inbox(folder: As, as_json: Json = False) -> None:
    """List the vouchers, requests and answers that wait for you."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        table = Table("Item", "What", "Next", box=box.ROUNDED, show_lines=True)
        table.columns[0].no_wrap = table.columns[2].no_wrap = True
        document: dict[str, list[dict[str, Any]]] = {"items": []}
        asked = profile.everywhere(partial(read_inbox, profile.name))
        for entry in (entry for entries in asked.answers.values() for entry in entries):
            item, gateway, name = entry.item, entry.provider.gateway, one_line(entry.name)
            origin = {"engine": item.engine, "gateway": gateway}
            origin |= {"provider": entry.provider.name} if entry.provider.name else {}
            origin |= {"fingerprint": entry.fingerprint} if entry.fingerprint else {}
            if entry.objection:
                table.add_row(name, refusal_lines(item, gateway, entry.objection), "decline")
                document.setdefault("refused", []).append({"id": item.id, **origin, "cause": entry.objection})
            else:
                is_request = item.request or item.approval_request
                table.add_row(name, item_lines(item, gateway), "approve\ndecline" if is_request else "take")
                document["items"].append(item.model_dump(mode="json", exclude={"links"}) | origin)
        nothing = "No provider that answered has anything for you." if asked.failures else "Your inbox is empty."
        asked.report(output, document, table if table.rows else nothing)


def take(item_id: ItemId, folder: As, out: Out = None, as_json: Json = False) -> None:
    """Take an item out of your inbox. A voucher is saved first, so it needs --out."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        item, provider = find_checked(profile, item_id)
        if item.request or item.approval_request:
            raise InputError("this is a request: answer it with `perpro approve` or `perpro decline`")
        if item.voucher is not None:
            if out is None:
                raise InputError("this item is a voucher: name a file for it with --out")
            write_voucher(out, item.voucher)
        profile.call(lambda gateway: gateway.acknowledge(item), provider)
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
        item, provider = find_checked(profile, item_id)
        done = {"approved": item.id, "engine": item.engine, "gateway": provider.gateway}
        if (wanted := item.approval_request) is not None:
            if until is not None:
                raise InputError("an approval lasts an hour at most: give --for, or nothing")
            approval = sign_approval(wanted, profile.key(), approver=profile.name, valid_for=valid_for or "15m")
            profile.call(lambda gateway: gateway.approve(item, approval), provider)
            output.result(done, item_lines(item, provider.gateway), "Approved, for one use.")
            return
        if item.request is None:
            raise InputError("this item is not a request: use `perpro take`")
        if valid_for is None and until is None:
            raise InputError("say how long the renewal is valid, such as --for 14d")
        engine_key = profile.wait_for_sealing_key(item.request.engine, sealing_key, is_online=True)
        end = read_time(until, "--until", output.note, day_ends=True)
        voucher = sign_renewal(item.request, profile.key(), valid_for=valid_for, until=end, sealing_key=engine_key)
        if out is not None:
            write_voucher(out, voucher)
        try:
            profile.call(lambda gateway: gateway.approve(item, voucher), provider)
        except BaseException:
            if out is not None:  # it would work, although the request that it answers may have been revoked
                out.unlink(missing_ok=True)
            raise
        claims = voucher.unverified
        document = {**done, "voucher": voucher.token, "claims": public_claims(claims)}
        output.result(document, item_lines(item, provider.gateway), voucher_table(claims), "Approved and sent.")


def decline(item_id: ItemId, folder: As, as_json: Json = False) -> None:
    """Answer a request with no. The holder is not told who declined."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        entry = find(profile, item_id)
        item, provider = entry.item, entry.provider
        if entry.objection is None:
            profile.call(lambda gateway: gateway.decline(item), provider)
            output.result({"declined": item.id}, "Declined.")
        else:
            profile.call(lambda gateway: gateway.acknowledge(item), provider)
            output.result({"declined": item.id}, "Removed from your inbox.")
