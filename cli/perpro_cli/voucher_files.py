"""A voucher on disk is its token and a newline. It is read as it comes back from an e-mail or a clipboard, too."""

import re
from pathlib import Path
from typing import Annotated

import typer

from perpro import InputError, Voucher
from perpro._files.text import write_new
from perpro_cli.arguments import read_input

VoucherFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A voucher file, the voucher itself, or - for standard input.")
]

_IN_JSON = re.compile(r'\A\s*\{.*?"voucher":\s*"([^"]*)"', re.DOTALL)
_MAIL = re.compile(r"^[> \t]+|[=\\]\r?$", re.MULTILINE)  # quoting, soft breaks and a shell's continuations
_QUOTES = "\"'`<>\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb \t\r\n"
_PREFIX = re.compile(
    rf"\A(?:[{_QUOTES}]*(?:(?:authorization|voucher)\s*[:=]|(?:voucher|bearer|dpop)\s))+", re.IGNORECASE
)
_UNSEEN = re.compile(r"[\s\u00ad\u200b-\u200d\u2060\ufeff]+")
_LIKE_A_TOKEN = re.compile(r"eyJ[\w-]{40}|eyJ[\w-]{20,}\.[\w-]{20}")


def read_token(source: Path) -> str:
    text = str(source) if _is_pasted(source) else read_input(source)
    if in_json := _IN_JSON.match(text):  # as --json prints it
        text = in_json[1]
    return _UNSEEN.sub("", _PREFIX.sub("", _MAIL.sub("", text))).strip(_QUOTES)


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
    return _LIKE_A_TOKEN.search(_UNSEEN.sub("", _MAIL.sub("", str(source)))) is not None
