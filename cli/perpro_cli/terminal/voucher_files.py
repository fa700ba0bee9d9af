"""A voucher on disk is its token and a newline. It is read as it comes back from an e-mail or a clipboard, too."""

import os
from pathlib import Path
from typing import Annotated

import typer

from perpro import InputError, Voucher
from perpro._clients.pasted import tokens_in, unwrapped
from perpro._files.text import write_new
from perpro_cli.terminal.arguments import read_input
from perpro_cli.terminal.pasted_arguments import TOKEN_START

VoucherFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A voucher file, the voucher itself, or - for standard input.")
]


def read_token(source: Path) -> str:
    """The one token that there is. With none, the text as it stands, for a verifier to say what is wrong."""
    text = str(source) if _is_pasted(source) else read_input(source)
    found = tokens_in(text)
    if len(found) > 1:
        raise InputError(f"{name_of(source)}: holds {len(found)} vouchers; keep only the one that is meant")
    return found.pop() if found else text.strip()


def read_voucher(source: Path) -> Voucher:
    token = read_token(source)
    try:
        return Voucher(token)
    except InputError as error:
        raise InputError(f"{name_of(source)}: {error if token else 'not a voucher: it is empty'}") from None


def name_of(source: Path) -> str:
    """For messages, which must not repeat a voucher."""
    return "the pasted voucher" if _is_pasted(source) else "standard input" if str(source) == "-" else str(source)


def write_voucher(path: Path, voucher: Voucher) -> None:
    write_new(path, voucher.token + "\n", private=True)


def _is_pasted(source: Path) -> bool:
    return TOKEN_START.search(unwrapped(str(source))) is not None and not os.path.lexists(source)
