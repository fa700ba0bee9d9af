"""The `parent` claim: ancestors sealed to an engine's key, folded or nested.

Nesting encrypts the parent's whole token, ancestors and all, so each hop base64-encodes the older
ones twice more. Folding cuts the already sealed ancestors out of the parent, encrypts the remainder,
and lists the cut-out text behind it. Either way, opening gives back the parent's exact bytes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from perpro._core import direct, jose
from perpro._core.encoding import b64encode
from perpro._core.errors import InputError
from perpro._core.keys import SealingKey, material_of
from perpro._core.link import Link

_NESTED = "JWT"
_BLOCK = 64
_FIELDS = 4
_MAX_FIELD = 0xFFFF


def seal_parent(parent: Link, key: SealingKey, *, nested: bool = False) -> str:
    rest = parent.sealed
    before, found, after = parent.payload.partition(rest.encode()) if rest else (parent.payload, b"", b"")
    fields = (parent.header, before, after, parent.signature)
    # A writer that used JSON escapes inside `parent` has left no text that can be cut out unchanged.
    if nested or (rest and not found) or max(map(len, fields)) > _MAX_FIELD:
        return jose.encrypt(parent.token.encode("ascii"), key, _NESTED)
    folded = b"".join(len(field).to_bytes(2, "big") + field for field in fields)
    sealed = jose.encrypt(folded + bytes(-len(folded) % _BLOCK), key)
    return f"{sealed}~{rest}" if rest else sealed


def open_parent(sealed: str, keys: Sequence[SealingKey]) -> Link | None:
    """The nearest ancestor, its signature unchecked; None if none of `keys` opens the seal."""
    first, separator, rest = sealed.partition("~")
    if separator and not rest:
        raise InputError("the list of seals ends in '~'")
    if (folded := direct.decrypt(first, [key.x25519 for key in map(material_of, keys) if key.x25519])) is not None:
        return _unfold(folded, rest)
    opened = jose.decrypt(first, keys)
    if opened is None:
        return None
    return _parent_in(*opened, rest)


def seal_keys_of(leaf: Link, keys: Sequence[SealingKey]) -> list[str]:
    """The content key of each seal in a chain, the leaf's first. They open this chain and no other."""
    found = []
    while leaf.sealed is not None:
        if (key := jose.content_key(leaf.sealed.partition("~")[0], keys)) is None:
            raise InputError("no sealing key opens the chain")
        found.append(b64encode(key))
        leaf = open_parent_with(leaf.sealed, key)
    return found


def open_parent_with(sealed: str, content_key: bytes) -> Link:
    """The nearest ancestor, its signature unchecked."""
    first, _, rest = sealed.partition("~")
    return _parent_in(*jose.decrypt_with(first, content_key), rest)


def _parent_in(header: Mapping[str, Any], plaintext: bytes, rest: str) -> Link:
    if "cty" not in header:
        return _unfold(plaintext, rest)
    if jose.media_type(header["cty"]) != _NESTED.lower() or rest:
        raise InputError(f"a nested seal has the 'cty' {_NESTED} and comes last")
    return Link.parse(plaintext.decode("latin-1"))


def _unfold(plaintext: bytes, rest: str) -> Link:
    fields: list[bytes] = []
    position, end = 0, len(plaintext)
    while len(fields) < _FIELDS and (start := position + 2) <= end:
        position = start + plaintext[position] * 256 + plaintext[position + 1]
        fields.append(plaintext[start:position])
    if len(fields) < _FIELDS or position > end or end % _BLOCK or plaintext[position:].strip(b"\0"):
        raise InputError(f"a folded seal is four fields, then zero bytes up to a multiple of {_BLOCK}")
    header, before, after, signature = fields
    parent = Link.from_parts(header, before + rest.encode("ascii") + after, signature)
    if (parent.sealed or "") != rest or (after and not rest):
        raise InputError("a folded seal is cut somewhere other than around its own 'parent'")
    return parent
