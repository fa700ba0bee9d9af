"""Where a sidecar keeps its journal."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote, urlsplit

from perpro import InputError, SealingKey
from perpro._files.key_files import read_private_keys
from perpro._service.database_url import SQLITE
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.store.journal import Journal, MemoryJournal


def journal_paths(config: SidecarConfig) -> list[Path]:
    """The configured one, or else one that stays with the data and one that a copy of the folder leaves behind.

    Then those that this database had under another key or setting.
    """
    outside = [path for key in held_keys(config) if (path := _outside(config, key))]
    own = [_beside_the_data(config), *outside[:1]] if config.journal is None else [config.journal / _file_name(config)]
    others = [_beside_the_data(config), *(link for path in outside for link in _signposts(path))]
    earlier = [path for path in others if _was_used(Journal(path, _database(config)))]
    return list(dict.fromkeys(Path(os.path.realpath(path)) for path in (*own, *earlier)))


def _was_used(journal: Journal) -> bool:
    """Its place may have gone to another sidecar since. If it cannot be read, opening it will say why."""
    try:
        return os.path.isfile(journal.path) and journal.names_the_database()  # noqa: PTH113
    except OSError:
        return True


def leave_signposts(config: SidecarConfig, keys: Iterable[SealingKey], journals: Sequence[Journal]) -> None:
    """A copy of the folder may have another first key, or another `journal`. It must find these all the same."""
    for path in filter(None, (_outside(config, key) for key in keys)):
        for target in (one.path for one in journals if one.is_lasting):
            with suppress(OSError):  # it is there already, or there is no place outside the folder
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                path.with_suffix(f".{_hash(os.fsencode(target))}.link").symlink_to(target)


def held_keys(config: SidecarConfig) -> list[SealingKey]:
    """A sidecar starts as long as one of its key files can be read."""
    keys: list[SealingKey] = []
    for path in config.sealing_keys:
        with suppress(InputError):
            keys += read_private_keys(path, SealingKey)
    return keys


def existing_journals(config: SidecarConfig) -> list[Journal]:
    """For a command. It makes none, since its user may not be the sidecar's."""
    return [Journal(path, _database(config)) for path in journal_paths(config) if os.path.lexists(path)]


@contextmanager
def open_journals(config: SidecarConfig) -> Iterator[list[Journal]]:
    """A configured journal must be writable. Any other that is not is still read, if it exists."""
    journals, can_write = [], False
    for position, path in enumerate(journal_paths(config)):
        is_configured = config.journal is not None and position == 0
        journal = Journal(path, _database(config), is_enough=is_configured or config.journal is None)
        try:
            journal.claim()
        except OSError as error:
            is_there = os.path.isfile(journal.path)  # noqa: PTH113 - pathlib raises where it may not look
            if is_configured or (is_there and not os.access(journal.path, os.R_OK)):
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


def _name(config: SidecarConfig) -> str:
    return quote(config.engine, safe="")[:100]


def _file_name(config: SidecarConfig) -> str:
    return f"{_name(config)}.journal"


def _beside_the_data(config: SidecarConfig) -> Path:
    is_file = config.database.startswith(SQLITE)
    return (Path(config.database.removeprefix(SQLITE)).parent if is_file else config.folder) / _file_name(config)


def _database(config: SidecarConfig) -> str:
    """Tells two sidecars in one folder apart. A new password or option does not change it."""
    if config.database.startswith(SQLITE):
        return _hash(os.fsencode(os.path.realpath(config.database.removeprefix(SQLITE))))
    url = urlsplit(config.database)
    return _hash(os.fsencode(url.netloc.rpartition("@")[2] + url.path))


def _outside(config: SidecarConfig, key: SealingKey) -> Path | None:
    """Named with the key, so that a new federation in an old one's folder is not taken for its rollback."""
    owner, state = _hash(os.fsencode(config.folder.resolve()) + key.thumbprint.encode()), _state_folder()
    return state and state.resolve() / "perpro" / f"{_name(config)}-{owner}.journal"


def _signposts(path: Path) -> list[Path]:
    try:
        return sorted(path.parent.glob(f"{path.stem}.*.link"))
    except OSError:
        return []


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _state_folder() -> Path | None:
    if (named := Path(os.environ.get("XDG_STATE_HOME", ""))).is_absolute():
        return named
    with suppress(RuntimeError):  # a container's user may have no home
        return Path.home() / ".local/state"
    return None
