"""A voucher on disk is its token and a newline."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from perpro import InputError, Voucher
from perpro._files.text import decode_text, read_text, write_new

VoucherFile = Annotated[Path, typer.Argument(metavar="FILE", help="A voucher file, or - for standard input.")]


def read_token(path: Path) -> str:
    text = decode_text(sys.stdin.buffer.read(), "standard input") if str(path) == "-" else read_text(path)
    return text.strip()


def read_voucher(path: Path) -> Voucher:
    token = read_token(path)
    try:
        return Voucher(token)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_voucher(path: Path, voucher: Voucher) -> None:
    write_new(path, voucher.token + "\n", private=True)
