"""The table of who holds what: a row for each voucher in each list that shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import sqlalchemy as sa

from perpro import SealingKey
from perpro._core.derived_keys import derive
from perpro._core.encoding import dump_exact, load_exact
from perpro._core.principals import Principals, keys_at
from perpro._core.rosters import Member
from perpro._service.at_rest import seal, unseal
from perpro_sidecar.store.sighting_lines import Line
from perpro_sidecar.store.tables import metadata

sightings = sa.Table(
    "sightings",
    metadata,
    sa.Column("line", sa.Text, primary_key=True),
    sa.Column("voucher", sa.Text, primary_key=True),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("viewer", sa.Text, nullable=False),
    sa.Column("share", sa.Text, nullable=False),
    sa.Column("weight", sa.Integer, nullable=False),
    sa.Column("expires_at", sa.BigInteger, nullable=False),
    sa.Column("first_seen_at", sa.BigInteger, nullable=False),
    sa.Column("last_used_at", sa.BigInteger, nullable=False),
    sa.Column("sealed_to", sa.Text, nullable=False),
    sa.Column("sealed", sa.LargeBinary, nullable=False),
    sa.Index("sightings_by_viewer", "engine", "viewer", "line"),
    sa.Index("sightings_by_share", "share", "expires_at", "weight"),
    sa.Index("sightings_by_expiry", "engine", "expires_at"),
    sa.Index("sightings_by_key", "engine", "sealed_to"),
)

_VERSION = 1
_PADDING = 512


@dataclass(kw_only=True)
class Row:
    line: str
    voucher: str
    engine: str
    viewer: str
    share: str
    weight: int
    """How much of its share it takes up."""
    expires_at: int
    first_seen_at: int
    last_used_at: int
    sealed_to: str
    sealed: bytes = field(default=b"", repr=False)

    @property
    def place(self) -> str:
        return f"{self.engine}\n{self.viewer}\n{self.line}\n{self.voucher}"


@dataclass(kw_only=True)
class Content:
    """What is sealed in a row."""

    token: str = field(repr=False)
    parent: str
    claims: Mapping[str, Any]
    through: Sequence[str]
    signed_at: int
    keys: Sequence[str]
    """The viewer's, when it was recorded."""
    admission: str

    @classmethod
    def of(cls, line: Line, token: str, principals: Principals) -> Self:
        return cls(
            token=token,
            parent=line.parent,
            claims=line.claims,
            through=line.through,
            signed_at=line.signed_at,
            keys=_keys_of(line.viewer, principals),
            admission=_admission_of(line.viewer, principals),
        )

    def is_for(self, row: Row, principals: Principals) -> bool:
        """Whether whoever has the viewer's name now is the one who issued it, with the same colleagues."""
        viewer, left_at = principals.get(row.viewer), principals.left_at(row.viewer)
        tenants = {principals.tenant_of(name) for name in self.through} - {""}
        if self.signed_at <= left_at or not tenants <= {principals.tenant_of(row.viewer)}:
            return False
        if not set(self.keys).isdisjoint(_keys_of(row.viewer, principals)):
            return True
        # A leaver may have dated a voucher ahead, so this goes by when it was seen.
        has_lost_key = isinstance(viewer, Member) and viewer.lost_at > left_at and row.first_seen_at > left_at
        return has_lost_key and self.admission == _admission_of(row.viewer, principals)


class RowKeys:
    """Seals to the engine's first sealing key, and opens with any."""

    def __init__(self, sealing_keys: Sequence[SealingKey]) -> None:
        self._keys = {key.thumbprint: derive(key, "perpro sightings 1") for key in sealing_keys}
        self.thumbprints = list(self._keys)

    def seal(self, row: Row, content: Content) -> None:
        members = {"version": _VERSION, **vars(content)}
        row.sealed_to = self.thumbprints[0]
        row.sealed = seal(self._keys[row.sealed_to], dump_exact(members).encode(), row.place, padded_to=_PADDING)

    def open(self, row: Row) -> Content | None:
        if row.sealed_to not in self._keys or not (text := unseal(self._keys[row.sealed_to], row.sealed, row.place)):
            return None
        members = load_exact(text.decode())
        return Content(**members) if members.pop("version") == _VERSION else None


def _keys_of(name: str, principals: Principals) -> list[str]:
    principal = principals.get(name)
    return [key.thumbprint for key in keys_at(principal, 0)] if principal else []


def _admission_of(name: str, principals: Principals) -> str:
    member = principals.get(name)
    return principals.trust.admitted[member.organisation].id if isinstance(member, Member) else ""
