"""The receipts in a principal's folder, one to a file."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from perpro import InputError
from perpro._clients.receipts import Arrival
from perpro._core.encoding import b64decode
from perpro._core.receipts import RECEIPT_TYP
from perpro._core.statements import Statement
from perpro._evidence.anchors import KeptReceipt
from perpro._evidence.receipts import Receipt
from perpro._files.text import read_text, replace_file
from perpro_cli.principal.profile import Profile

RECEIPTS = "receipts"

_LARGEST = 1 << 20


def take_receipt(profile: Profile, engine: str, arrival: Arrival) -> Iterator[str]:
    """Keep it if it is for the request. Gives what its holder must be warned of."""
    if arrival.doubt is not None:
        yield arrival.doubt + (" It is not kept." if arrival.token is None else "")
    if arrival.is_missing and (profile.receipt_keys(engine) or _has_one_from(profile.folder / RECEIPTS, engine)):
        yield "The provider gave no receipt, so it could leave this request out of its evidence. Export that now."
    if arrival.token is None or (receipt := arrival.receipt) is None:
        return
    try:
        _keep(profile.folder, arrival.token, receipt)
    except InputError as error:
        yield f"The receipt is not kept: {error}"
    if (keys := profile.receipt_keys(engine, receipt.engine_key)) and receipt.engine_key not in keys:
        yield "The receipt is signed with a key that is not on the provider's card. It proves nothing until it is."


def _has_one_from(path: Path, engine: str) -> bool:
    with suppress(OSError):
        for file in path.glob("*.jwt"):
            with suppress(InputError):
                if Statement.parse(_in_folder(file), RECEIPT_TYP).unverified.get("iss") == engine:
                    return True
    return False


def _keep(folder: Path, token: str, receipt: Receipt) -> None:
    claims = receipt.claims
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
