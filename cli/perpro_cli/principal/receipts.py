"""The receipts in a principal's folder, one to a file."""

import re
from pathlib import Path

from perpro import InputError
from perpro._core.encoding import b64decode
from perpro._evidence.anchors import KeptReceipt
from perpro._evidence.receipts import read_receipt
from perpro._files.text import read_text, replace_file

RECEIPTS = "receipts"

_LARGEST = 1 << 20


def keep_receipt(folder: Path, token: str, engine: str) -> None:
    """A kept receipt pins its engine's key, so none is taken from another engine than the one that was asked."""
    claims = (receipt := read_receipt(token)).claims
    if claims.iss != engine:
        raise InputError("it is from another engine")
    # With the digest in the name, no later receipt takes the place of one that the provider regrets.
    name = f"{file_stem(claims.activation)}-{claims.seq}-{b64decode(receipt.digest).hex()[:24]}.jwt"
    replace_file(folder / RECEIPTS / name, token + "\n", private=True)


def file_stem(activation: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "_", activation)[:64]


def read_receipts(path: Path) -> list[KeptReceipt]:
    """One file, or each `*.jwt` in a folder."""
    if not path.is_dir():
        return [KeptReceipt(str(path), _token_in(read_text(path, _LARGEST)))]
    try:
        files = sorted(one for one in path.iterdir() if one.suffix.lower() == ".jwt" and one.name[0] != ".")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return [KeptReceipt(str(file), _in_folder(file), is_named=False) for file in files]


def _in_folder(path: Path) -> str:
    """One damaged file must not keep the others from being compared. The report names it."""
    try:
        return _token_in(read_text(path, _LARGEST))
    except InputError:
        return ""


def _token_in(text: str) -> str:
    """Mail programs break long lines, and a header may be saved with its name."""
    return "".join(text.split()).removeprefix("Receipt:").removeprefix("receipt:").strip("\"'")
