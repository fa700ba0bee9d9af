"""Reading and writing small files."""

import codecs
import os
from pathlib import Path

from perpro._core.errors import InputError
from perpro._files.changes import note_reading

StrPath = str | os.PathLike[str]


def read_text(path: StrPath) -> str:
    note_reading(path := os.fspath(path))
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            data = file.read()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return decode_text(data, str(path))


def decode_text(data: bytes, source: str) -> str:
    """UTF-8, or whatever a byte-order mark announces."""
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{source}: is not UTF-8 text (see byte {error.start}); save it as UTF-8") from None


def read_secret(path: StrPath) -> str:
    if not (secret := read_text(path).strip()):
        raise InputError(f"{path}: is empty, and should hold a secret")
    return secret


def write_new(path: Path, text: str, *, private: bool) -> None:
    """Create `path`, never replacing a file. A private one is unreadable to others from its first byte."""
    refuse_existing(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o644)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def refuse_existing(*paths: Path) -> None:
    """Fail before any work is done that would have nowhere to go."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path}: already exists, and is left as it is; remove it or choose another name")
