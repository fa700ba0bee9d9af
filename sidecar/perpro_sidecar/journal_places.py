"""Where a sidecar keeps its journal."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from perpro import InputError, SealingKey
from perpro._files.key_files import read_private_keys
from perpro._service.database_url import SQLITE
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.journal import Journal, MemoryJournal


def journal_paths(config: SidecarConfig) -> list[Path]:
    """The configured one. Or else one that stays with the data, and one that a copy of the folder leaves behind."""
    name = quote(config.engine, safe="")[:100]
    if config.journal is not None:
        return [config.journal / f"{name}.journal"]
    is_file = config.database.startswith(SQLITE)
    paths = [(Path(config.database.removeprefix(SQLITE)).parent if is_file else config.folder) / f"{name}.journal"]
    if (state := _state_folder()) is not None:
        # With the key, so that a new federation in an old one's folder is not taken for its rollback.
        owner = hashlib.sha256(
            os.fsencode(config.folder.resolve()) + _first_key(config).thumbprint.encode()
        ).hexdigest()[:16]
        paths.append(state / "perpro" / f"{name}-{owner}.journal")
    return paths


def existing_journals(config: SidecarConfig) -> list[Journal]:
    """For a command. It makes none, since its user may not be the sidecar's."""
    return [Journal(path) for path in journal_paths(config) if os.path.lexists(path)]


@contextmanager
def open_journals(config: SidecarConfig) -> Iterator[list[Journal]]:
    """A configured journal must be writable. A default one that is not is still read, if it exists."""
    journals, can_write = [], False
    for journal in map(Journal, journal_paths(config)):
        try:
            journal.append([])
        except OSError as error:
            is_there = os.path.isfile(journal.path)  # noqa: PTH113 - pathlib raises where it may not look
            if config.journal is not None or (is_there and not os.access(journal.path, os.R_OK)):
                raise InputError(f"{journal.path}: cannot be opened for the journal: {error.strerror}") from None
            journals += [journal] if is_there else []
        else:
            journals.append(journal)
            can_write = True
    if can_write:
        yield journals
    elif not hasattr(os, "memfd_create"):
        raise InputError("journal: there is no place to keep it; name a folder that the sidecar can write to")
    else:
        memory = MemoryJournal()
        try:
            yield [*journals, memory]
        finally:
            memory.close()


def _first_key(config: SidecarConfig) -> SealingKey:
    """A sidecar starts as long as one of its key files can be read."""
    for path in config.sealing_keys[:-1]:
        with suppress(InputError):
            return read_private_keys(path, SealingKey)[0]
    return read_private_keys(config.sealing_keys[-1], SealingKey)[0]


def _state_folder() -> Path | None:
    if (named := Path(os.environ.get("XDG_STATE_HOME", ""))).is_absolute():
        return named
    with suppress(RuntimeError):  # a container's user may have no home
        return Path.home() / ".local/state"
    return None
