"""Reading and writing small files."""

import codecs
import os
import stat
from pathlib import Path

from perpro._core.errors import InputError
from perpro._files.changes import note_missing, note_reading

StrPath = str | os.PathLike[str]

MAX_FILE_SIZE = 128 << 20


def read_text(path: StrPath) -> str:
    return decode_text(read_bytes(path), str(path))


def read_bytes(path: StrPath) -> bytes:
    """In as few system calls as will do: a trust file may name 100,000 key files."""
    name = os.fspath(path)
    try:
        descriptor = os.open(name, os.O_RDONLY)
        try:
            note_reading(name, status := os.fstat(descriptor))
            data = os.read(descriptor, min(status.st_size, MAX_FILE_SIZE) + 1)
            is_whole = stat.S_ISREG(status.st_mode) and len(data) == status.st_size
            while not is_whole and len(data) <= MAX_FILE_SIZE and (more := os.read(descriptor, 1 << 24)):
                data += more
        finally:
            os.close(descriptor)
    except OSError as error:
        (note_missing if isinstance(error, FileNotFoundError) else note_reading)(name)
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_SIZE:
        raise InputError(f"{path}: has over {MAX_FILE_SIZE >> 20} MiB, so it is not the file that is wanted here")
    return data


def decode_text(data: bytes, source: str) -> str:
    """UTF-8, or whatever a byte-order mark announces."""
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    try:
        return data.decode(encoding).removeprefix("\ufeff")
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
