"""Changing who is a member, and with which keys. Each change can be repeated, and then changes nothing."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from perpro import InputError, SigningKey
from perpro._core.errors import quote
from perpro._core.key_material import KID_LENGTH
from perpro._core.names import caseless
from perpro._files.key_files import read_keys
from perpro._files.lookalikes import name_faults
from perpro._files.payloads import bare_jwk
from perpro._files.rosters import check_member_key
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.records import KeyRecord, LostKey, MemberRecord
from perpro_cli.principal.typed_names import member_name

_T = TypeVar("_T")

_CLOCKS_DIFFER = 60  # seconds by which an issuer's clock may be ahead of this one


class Members:
    def __init__(self, folder: OrganisationFolder) -> None:
        self._organisation = folder.name
        self._people = folder.records.people
        self._providers = folder.records.providers
        self._engines = [name for name in folder.card.engines if "@" in name]

    def name_of(self, given: str) -> str:
        return member_name(given, self._organisation, "for which alone this folder speaks")

    def entry(self, name: str) -> MemberRecord:
        """A provider's engine is a member wherever the provider is connected, with the keys on its card."""
        if name in self._engines:
            return self._people.members.setdefault(name, MemberRecord())
        if name not in self._people.members:
            raise InputError(f"{name} is not a member; see `perpro org list`")
        return self._people.members[name]

    def add(self, name: str, key: SigningKey | None, login: str | None, device: str | None) -> MemberRecord:
        people = self._people
        if key is None and login is None:
            raise InputError("give the member's --public-key, which `perpro org join` writes, or their --login")
        if name in people.members or name in self._engines:
            entry = self.entry(name)
            is_same = self._find(entry, key.thumbprint) is not None if key else entry.login == login
            if not is_same:  # two people of one name, maybe
                raise InputError(f"{name} is a member already; for another device of theirs, use `perpro org add-key`")
            if key is not None:
                self.add_key(name, key, device)  # which refuses one that is retired
            return entry
        names = [*people.members, *self._engines]
        if twin := next((other for other in names if caseless(other) == caseless(name)), None):
            raise InputError(f"{name} and {twin} differ only in case; choose another name")
        if fault := next(name_faults([*names, name], only=name), None):
            raise InputError(fault)
        if name in people.left:  # nothing that was made out to the name until now is for this person
            people.left[name] = int(time.time())
        people.members[name] = MemberRecord()
        if key is not None:
            self.add_key(name, key, device)
        return people.members[name]

    def remove(self, name: str) -> None:
        people = self._people
        if name in self._engines:
            raise InputError(f"{name} is an engine on this provider's card, and cannot be removed from its rosters")
        if name not in people.members and name in people.left:
            return
        self.entry(name)
        del people.members[name]
        people.left[name] = int(time.time()) + _CLOCKS_DIFFER
        self._note_unheard(name)
        for entry in people.members.values():
            entry.acts_for = [other for other in entry.acts_for if other != name]

    def add_key(self, name: str, key: SigningKey, device: str | None) -> KeyRecord:
        entry, thumbprint = self._own_keys(name), check_member_key(key).thumbprint
        if any(lost.thumbprint == thumbprint for lost in self._people.lost_keys):
            raise InputError(f"the key {id_of(thumbprint)} was reported lost, and stays so; make a new one")
        if known := self._find(entry, thumbprint):
            if known.retired_at is not None:
                raise InputError(f"the key {id_of(thumbprint)} is retired, and stays so; make a new one")
            return known
        if device is not None and device in self._devices_of(name):
            raise InputError(f"{name} has or had a key for {quote(device)}; give this one another --device")
        entry.keys.append(KeyRecord(jwk=bare_jwk(key), thumbprint=thumbprint, device=device))
        return entry.keys[-1]

    def retire_key(self, name: str, which: str) -> KeyRecord:
        if (key := self._find(self._own_keys(name), which := _thumbprint_if_file(which))) is None:
            raise self._no_such_key(name, which)
        key.retired_at = key.retired_at or int(time.time())
        return key

    def lose_key(self, name: str, which: str) -> LostKey:
        entry, which = self._own_keys(name), _thumbprint_if_file(which)
        if (key := self._find(entry, which)) is not None:
            entry.keys.remove(key)
            entry.lost_at = int(time.time())
            self._note_unheard(name)
            self._people.lost_keys.append(LostKey(member=name, thumbprint=key.thumbprint, device=key.device))
        for lost in reversed(self._people.lost_keys):
            if lost.member == name and _is_named(lost, which):
                return lost
        raise self._no_such_key(name, which)

    def wait_until_new(self, name: str) -> None:
        """What is made out to a name in the second in which it was given out again is cut off too."""
        if 0 < (left := self._people.left.get(name, 0) + 1 - time.time()) <= 1:
            time.sleep(left)

    def _note_unheard(self, name: str) -> None:
        for record in self._providers.values():
            record.unheard = sorted({*record.unheard, name})

    def _own_keys(self, name: str) -> MemberRecord:
        if name in self._engines:
            raise InputError(f"{name} is an engine, whose keys `perpro provider replace-keys` changes")
        return self.entry(name)

    def _find(self, entry: MemberRecord, which: str) -> KeyRecord | None:
        return next((key for key in entry.keys if _is_named(key, which)), None)

    def _devices_of(self, name: str) -> set[str | None]:
        """Lost ones too, or repeating the report of a loss would end the key that replaced it."""
        lost = {key.device for key in self._people.lost_keys if key.member == name}
        return lost | {key.device for key in self.entry(name).keys}

    def _no_such_key(self, name: str, which: str) -> InputError:
        known = ", ".join(map(described, self.entry(name).keys)) or "none"
        return InputError(f"{name} has no key {quote(which)}; their keys are: {known}")


def public_key_in(path: Path) -> tuple[SigningKey, bool]:
    """The key, and whether the file also held its private half."""
    if len(keys := read_keys(path, SigningKey)) > 1:
        raise InputError(f"{path}: holds {len(keys)} keys; give one file for each, with `perpro org add-key`")
    return keys[0].public(), keys[0].is_private


def id_of(thumbprint: str) -> str:
    return thumbprint[:KID_LENGTH]


def described(key: KeyRecord | LostKey) -> str:
    notes = [key.device, "retired" if isinstance(key, KeyRecord) and key.retired_at else None]
    return id_of(key.thumbprint) + (f" ({text})" if (text := ", ".join(filter(None, notes))) else "")


def without(items: list[_T], removed: Iterable[_T], what: str, show: Callable[[_T], str]) -> list[_T]:
    """`what` names the list, for the error: a misspelt removal must not look like success."""
    gone = list(removed)
    if unknown := [one for one in gone if one not in items]:
        raise InputError(
            f"{quote(show(unknown[0]))} is not among {what}: {', '.join(map(show, items)) or 'there is nothing'}; "
            "to repeat a change that has missed a provider, run `perpro org publish`"
        )
    return [one for one in items if one not in gone]


def _is_named(key: KeyRecord | LostKey, which: str) -> bool:
    return which in (key.device, key.thumbprint, id_of(key.thumbprint))


def _thumbprint_if_file(which: str) -> str:
    """A device may be called like a file that happens to be here, so only what looks like a path is read."""
    is_path = any(char in which for char in "./\\") and Path(which).is_file()
    return public_key_in(Path(which))[0].thumbprint if is_path else which
