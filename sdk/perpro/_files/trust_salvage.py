"""What a trust file plainly grants, whatever else is wrong with it.

Nothing of an earlier reading is used, so no fault can keep a deleted key, secret or principal in force.

- A fault in something that only grants, such as one key or one owner, costs that grant.
- Any other fault in a principal, a workflow, a login or an admission costs the whole entry, as it may be a damaged
  restriction.
- A name whose entry is lost in this way does not pass to a roster.
- The file and an engine's table hold no restriction, so an unknown key there costs nothing else.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from perpro._core.errors import InputError, quote
from perpro._core.names import caseless, composed
from perpro._core.organisations import organisation_of
from perpro._core.trust import Principal, Trust
from perpro._files.broken_toml import readable_tables
from perpro._files.damage import text_despite_damage
from perpro._files.faults import Faults
from perpro._files.settings import describe_faults, parse_toml
from perpro._files.text import StrPath, decode_text, read_bytes
from perpro._files.trust_file import TrustFile, is_hash, misleading_names, trust_in

_Place = tuple[str | int, ...]

_RESTRICTING = ("principals", "organisations", "admitted")
_GRANTS = {
    "principals": {"keys", "secret_hash", "acts_for", "webhooks", "login"},
    "workflows": {"owners", "actions"},
    "admitted": {"workflows", "urls"},
}
_HEADER_OR_KEY = re.compile(r"""^[ \t]*[^\s"'#][^=#\n]*|^[^#\n]*["'](?=[ \t]*[=.])""", re.MULTILINE)
_NO_NAME = "\"'\u2018\u2019\u201c\u201d\\[\\]@\n"
_QUALIFIED = re.compile(rf"(?:principals?\.)?+([^\s{_NO_NAME}][^{_NO_NAME}]{{0,255}}@[\w.-]+)")


@dataclass(frozen=True, slots=True)
class Salvaged:
    trust: Trust
    faults: list[str]
    """Each has cost something."""
    remarks: list[str]
    """Names that look alike, and names in lists that are nobody's. These cost nothing."""


def salvage_trust(path: StrPath) -> Salvaged:
    """Raises `InputError` if nothing can be known."""
    found: list[str] = []
    file = _sound_part(_members(data := read_bytes(path), path, found), path, found)
    faults, remarks = Faults(path), misleading_names(file, path)
    trust = trust_in(file, faults, remarks)
    if found and trust.admitted:
        lost = [name for name in _names_with_entries(data) if organisation_of(name) in trust.admitted]
        trust = replace(trust, principals={**dict.fromkeys(lost, Principal(organisation="")), **trust.principals})
    return Salvaged(trust, [*found, *faults], list(remarks))


def _names_with_entries(data: bytes) -> Iterator[str]:
    """Those with an `@`. They are taken from the text, since a damaged entry may not parse."""
    for place in _HEADER_OR_KEY.findall(text_despite_damage(data)):
        yield from map(composed, _QUALIFIED.findall(place))


def _members(data: bytes, path: StrPath, found: list[str]) -> dict[str, Any]:
    try:
        members = parse_toml(decode_text(data, str(path)), path)
        if members.keys() <= TrustFile.model_fields.keys():
            return members
    except InputError as error:
        found.append(str(error))
    try:
        return readable_tables(data, TrustFile.model_fields, _RESTRICTING)
    except InputError as error:
        raise InputError("; ".join([*(found or [f"{path}: has an unknown key"]), str(error)])) from None


def _sound_part(members: dict[str, Any], path: StrPath, found: list[str]) -> TrustFile:
    """Take out what is at fault until the rest passes the same checks as any trust file."""
    while True:
        try:
            return TrustFile.model_validate(members, context=Path(path).absolute().parent)
        except ValidationError as error:
            found += [f"{path}: {fault}" for fault in describe_faults(error, TrustFile)]
            lost = {place for one in error.errors() for place in _cost(one["loc"], one["type"], members)}
        if not lost or ("version",) in lost:
            raise InputError("\n".join(found))
        # The deepest first, and a list from its end, so that no place moves before its turn.
        for place in sorted(lost, key=lambda at: (len(at), at[-1] if isinstance(at[-1], int) else 0), reverse=True):
            _remove(members, place)


def _cost(place: _Place, kind: str, members: dict[str, Any]) -> Iterable[_Place]:
    """What must go for a fault at `place`."""
    if not place:
        return _of_miswritten_tenants(members["principals"])
    if len(place) == 1 and isinstance(table := members.get(str(place[0])), dict):
        return _twins(str(place[0]), table) if kind == "value_error" else [place, *_named_in(table, members)]
    depth = 4 if place[0] == "engines" and place[2:3] == ("workflows",) and len(place) > 3 else 2
    entry, key = place[:depth], place[depth : depth + 1]
    if not key or kind == "missing" or (key == ("[key]",) and kind == "value_error"):
        return [entry]
    if entry[0] == "engines" and depth == 2:
        return [place[:4]]
    if key[0] not in _GRANTS.get(str(entry[-2]), ()):
        return [entry]
    if key == ("secret_hash",) and isinstance(hashes := members["principals"][entry[1]]["secret_hash"], list):
        return [(*entry, *key, position) for position, one in enumerate(hashes) if not is_hash(one)]
    return [place[: depth + 2]]


def _named_in(unknown: dict[str, Any], members: dict[str, Any]) -> Iterator[_Place]:
    """`[principal.ann]` may hold a restriction that was meant for `[principals.ann]`."""
    names = set(map(composed, unknown))
    for table in _RESTRICTING:
        if isinstance(entries := members.get(table), dict):
            yield from ((table, name) for name in entries if composed(name) in names)


def _twins(table: str, entries: dict[str, Any]) -> list[_Place]:
    """Of two entries for one name, neither is plainly the one that is meant."""
    counts = Counter(map(caseless, entries))
    return [(table, name) for name in entries if counts[caseless(name)] > 1]


def _of_miswritten_tenants(principals: dict[str, Any]) -> list[_Place]:
    """One `Acme` among many `acme` must not cost the whole company its access."""
    tenants = {name: composed(entry["organisation"]) for name, entry in principals.items()}
    usual = {caseless(tenant): tenant for tenant, _ in reversed(Counter(tenants.values()).most_common())}
    return [("principals", name) for name, tenant in tenants.items() if usual[caseless(tenant)] != tenant]


def _remove(members: Any, place: Sequence[str | int]) -> None:
    try:
        for key in place[:-1]:
            members = members[key]
        del members[place[-1]]
    except (LookupError, TypeError):
        raise InputError(f"the fault at {quote('.'.join(map(str, place)))} cannot be set apart") from None
