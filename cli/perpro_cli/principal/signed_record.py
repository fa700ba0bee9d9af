"""What a member has signed on this device, for `perpro reissue`. Each voucher has a file, of version 1."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from perpro import InputError, SigningKey, Voucher
from perpro._core.claims import public_claims
from perpro._core.encoding import dump_exact
from perpro._files.payloads import read_payload
from perpro._files.text import read_bytes, replace_file

RECORD_FOLDER = "signed"

_LARGEST = 16 << 20


class _Part(BaseModel):
    model_config = ConfigDict(extra="ignore", frozen=True, defer_build=True)


class OwnLink(_Part):
    voucher: Voucher
    key: str | None = None
    """The signing key's thumbprint. None if it was signed on another device."""


class Signed(_Part):
    version: Literal[1] = 1
    links: list[OwnLink] = Field(min_length=1)
    """The voucher, and then each ancestor that the member also signed, as far as this folder knows them."""
    parent: Voucher | None = None
    """The voucher that the member held for the last of `links`. None if that is a root."""


class SignedRecord:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / RECORD_FOLDER

    def note(self, voucher: Voucher, parent: Voucher | None, key: SigningKey) -> None:
        links = [OwnLink(voucher=voucher, key=key.thumbprint)]
        if parent is not None and parent.unverified.issuer == voucher.unverified.issuer:
            above = self._find(parent)
            if above is not None:
                top = above.links[0] if above.links[0].voucher == parent else OwnLink(voucher=parent)
                links, parent = [*links, top, *above.links[1:]], above.parent
            elif parent.unverified.parent is None:
                links, parent = [*links, OwnLink(voucher=parent)], None
        self.put(Signed(links=links, parent=parent))
        self.prune()

    def put(self, signed: Signed) -> None:
        """It takes the place of an entry with the same claims."""
        with suppress(OSError):  # writing says what is wrong
            self._folder.mkdir(mode=0o700, exist_ok=True)
        replace_file(self._path_of(signed.links[0].voucher), signed.model_dump_json(indent=1) + "\n", private=True)

    def forget(self, voucher: Voucher) -> None:
        with suppress(OSError):
            self._path_of(voucher).unlink()

    def entries(self) -> Iterator[Signed | InputError]:
        """One that is damaged hides no other."""
        for path in sorted(self._folder.glob("[0-9]*.json")):
            try:
                yield _read(path)
            except InputError as error:
                yield error

    def prune(self) -> None:
        """A file's name starts with the expiry, so none is opened."""
        now = time.time()
        with suppress(OSError):
            for path in self._folder.glob("[0-9]*.json"):
                with suppress(ValueError):
                    if int(path.name.partition("-")[0]) <= now:
                        path.unlink(missing_ok=True)

    def _find(self, voucher: Voucher) -> Signed | None:
        with suppress(InputError):
            return _read(self._path_of(voucher))
        return None

    def _path_of(self, voucher: Voucher) -> Path:
        return self._folder / f"{voucher.unverified.expires_at}-{claims_digest(voucher)}.json"


def claims_digest(voucher: Voucher) -> str:
    """The same for a voucher and for its reissue."""
    return hashlib.sha256(dump_exact(public_claims(voucher.unverified), sort_keys=True).encode()).hexdigest()[:32]


def _read(path: Path) -> Signed:
    data = read_bytes(path, _LARGEST)
    try:
        return read_payload(data, Signed)
    except InputError as error:
        raise InputError(f"{path}: cannot be used: {error}") from None
