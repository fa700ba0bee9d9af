"""The command that shows a voucher."""

from perpro._core.claims import public_claims
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.views import voucher_table
from perpro_cli.terminal.voucher_files import VoucherFile, read_voucher


def show(file: VoucherFile, as_json: Json = False) -> None:
    """Show what a voucher says of itself. Nothing is verified."""
    with reporting(as_json) as output:
        claims = read_voucher(file).unverified
        output.result({"claims": public_claims(claims), "root": claims.parent is None}, voucher_table(claims))
