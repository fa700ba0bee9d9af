"""The command that shows what is left of a voucher's totals."""

from decimal import Decimal
from typing import Any

from rich import box
from rich.table import Table

from perpro._clients.records import Balance
from perpro._core.caveats import describe_caveat
from perpro._core.totals import as_text
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.profile import As, Profile
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.views import moment, one_line
from perpro_cli.terminal.voucher_files import VoucherFile, read_voucher


def totals(file: VoucherFile, folder: As, as_json: Json = False) -> None:
    """Show what is left of the uses and budgets in a voucher that you hold. An earlier link may have less left."""
    with reporting(as_json) as output:
        voucher, profile = read_voucher(file), Profile.load(folder)
        claims = voucher.unverified

        async def read(gateway: ConfinedClient) -> list[Balance]:
            return [balance async for balance in gateway.totals(voucher)]

        balances = profile.call(read, profile.provider_for(claims.engine))
        hidden = (
            f"An earlier link of the chain may have {'less left' if balances else 'some'}, which you cannot see. "
            f"Ask {claims.issuer}, who gave you the voucher."
        )
        output.result(
            {"totals": list(map(_document, balances)), "root": claims.parent is None},
            _table(balances) if balances else "This voucher has no uses or budget of its own.",
            *([] if claims.parent is None else [hidden]),
        )


def _document(balance: Balance) -> dict[str, Any]:
    members = balance.model_dump(mode="json", exclude={"links"})
    return members | {"used": as_text(balance.used), "left": as_text(balance.left)}


def _table(balances: list[Balance]) -> Table:
    table = Table("Limit", "Used", "Left", "Starts again", box=box.ROUNDED, show_lines=True)
    for column in table.columns:
        column.overflow = "fold"
    table.columns[1].justify = table.columns[2].justify = "right"
    for balance in balances:
        limit = describe_caveat(balance.caveat) + ("; more needs approval" if balance.then_needs_approval else "")
        resets = "never" if balance.resets_at is None else moment(balance.resets_at)
        table.add_row(one_line(limit), _grouped(balance.used), _grouped(balance.left), resets)
    return table


def _grouped(amount: Decimal) -> str:
    return format(Decimal(as_text(amount)), ",f")
