"""Making a member's folder for one device, or bringing it up to date."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import tomlkit

from perpro import InputError, SigningKey
from perpro._core.errors import quote
from perpro._files.rosters import check_member_key
from perpro._files.settings import read_settings
from perpro._files.text import is_there, read_text, replace_file, write_new
from perpro_cli.principal.membership import MEMBERSHIP_FILE, Membership
from perpro_cli.principal.new_keys import private_key_text
from perpro_cli.principal.profile import PROFILE_FILE, ProfileFile
from perpro_cli.principal.provider_list import JOINING_FILE
from perpro_cli.principal.typed_names import member_name
from perpro_cli.terminal.questions import new_passphrase, unlocked_key

PUBLIC_KEY_FILE = "key.pub.jwk"
TOKEN_FOLDER = "tokens"  # noqa: S105


@dataclass(frozen=True, slots=True)
class Joined:
    name: str
    membership: Membership
    is_new: bool
    new_key: SigningKey | None
    """One that the organisation has yet to be told of."""
    tokens: Path | None


def join(folder: Path, given: str, source: Path, key_file: Path | None, *, passphrase: bool, login: bool) -> Joined:
    """All is checked before anything is written, and the file that makes it a member's folder is written last."""
    source = source / JOINING_FILE if source.is_dir() else source
    membership = Membership.read(source)
    name, profile = member_name(given, membership.organisation, "whose joining file this is"), folder / PROFILE_FILE
    if passphrase and (key_file is not None or login):
        raise InputError("--passphrase is for a key that this command makes, so it goes with neither --key nor --login")
    file = read_settings(profile, ProfileFile) if profile.exists() else None
    pinned = folder / MEMBERSHIP_FILE
    if file is not None:
        pinned = _check_same_member(folder, file, name)
        if login and file.access_tokens is None:
            raise InputError(f"{folder}: proves a key; for the company's login, join in another folder")
    if pinned.exists():
        membership = _brought_up_to_date(pinned, membership, source)
    document = tomlkit.parse(read_text(profile)) if file else tomlkit.document()
    document.update(version=1, name=name)
    document.setdefault("membership", MEMBERSHIP_FILE)
    if source.is_file():
        document["joining"] = str(source.absolute())
    if login:
        document.setdefault("access_tokens", TOKEN_FOLDER)

    key, own = None, file.key if file else folder / "key.jwk"
    if key_file is not None:
        check_member_key(key := unlocked_key(key_file))
        if not is_there(own):
            document["key"] = str(key_file.absolute()) if key_file.exists() else str(key_file)
        elif unlocked_key(own).thumbprint != key.thumbprint:
            raise InputError(f"{folder}: has another key, which is never replaced; for this one, join in a new folder")
        elif file is not None:
            key = None
    elif is_there(own):
        if passphrase:
            raise InputError(f"{own}: already exists and is never replaced, so leave out --passphrase")
        key = None if file else unlocked_key(own)
    elif "access_tokens" not in document:
        if own.absolute().parent != folder.absolute():
            raise InputError(f"{own}: is missing; put it back, or name the key that you have now with --key")
        key, made = _make_key(folder, new_passphrase() if passphrase else None)
        document["key"] = made
    if key is not None:
        replace_file(folder / PUBLIC_KEY_FILE, json.dumps(key.to_jwk(), indent=2) + "\n", private=False)
    membership.write(pinned)
    tokens = folder / str(document["access_tokens"]) if "access_tokens" in document else None
    if tokens is not None:
        with suppress(OSError):
            tokens.mkdir(mode=0o700, exist_ok=True)
    replace_file(profile, tomlkit.dumps(document), private=False)
    return Joined(name, membership, file is None, key, tokens)


def _check_same_member(folder: Path, file: ProfileFile, name: str) -> Path:
    if file.membership is None:
        raise InputError(
            f"{folder}: is the folder of {quote(file.name)} in a trust file, and is left as it is; "
            f"join in a new folder, and keep the key with --key {file.key}"
        )
    if file.name != name:
        raise InputError(f"{folder}: is the folder of {quote(file.name)}; for {name}, join in another")
    return file.membership


def _brought_up_to_date(pinned: Path, offered: Membership, source: Path) -> Membership:
    membership = Membership.read(pinned)
    if objection := membership.objection_to(offered):
        raise InputError(f"{source}: is refused, and nothing is changed: {objection}")
    membership.take_from(offered)
    return membership


def _make_key(folder: Path, passphrase: str | None) -> tuple[SigningKey, str]:
    key, name = SigningKey.generate(), "key.jwk" if passphrase is None else "key"
    write_new(folder / name, private_key_text(key, passphrase), private=True)
    return key, name
