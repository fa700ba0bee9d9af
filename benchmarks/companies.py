"""Many admitted organisations for a benchmark, and the largest rosters that a dishonest one can make."""

import os
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Any

import grpc

import perpro
from perpro import SealingKey, SigningKey, Voucher
from perpro._core.encoding import b64encode, dump_json
from perpro._core.organisations import OrganisationKey
from perpro._files import rosters
from perpro._files.cards import Card, CardEngine, sign_card
from perpro._files.payloads import bare_jwk
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb

Publish = Callable[[str], Awaitable[bool]]

TARGET = {"engine": "ruote", "workflow": "billing"}

_ROOM = rosters.MAX_SIZE * 3 // 4 - 2_000  # for the members, before base64


class Company:
    """Its members are `m0`, who owns the workflow, `m1` and so on. They get a real key when they first need one."""

    def __init__(self, name: str, provider: Card, size: int) -> None:
        self.name, self._provider, self._serial = name, provider, 0
        self.key = OrganisationKey(name, SigningKey.generate())
        self.members: dict[str, Any] = {self.member(number): _somebody() for number in range(size)}
        self.members[self.member(0)]["owns"] = [TARGET]
        self._keys: dict[str, SigningKey] = {}
        self._left: dict[str, int] = {}

    def member(self, number: int) -> str:
        return f"m{number}@{self.name}"

    def voucher(self, through: int, subject: str, sealing: SealingKey) -> Voucher:
        owner, holder = self.member(0), self.member(through)
        root = perpro.issue(
            self._key(owner), issuer=owner, subject=holder, actions=["inspect"], valid_for="1d", **TARGET
        )
        return perpro.delegate(root, self._key(holder), subject=subject, sealing_key=sealing)

    def remove(self, number: int) -> None:
        del self.members[self.member(number)]
        self._left[self.member(number)] = int(time.time())

    def roster(self, members: dict[str, Any] | None = None) -> str:
        self._serial += 1
        head = {"version": 1, "id": secrets.token_urlsafe(16), "serial": self._serial, "left": self._left}
        addressee = {"provider": self._provider.name, "provider_key": self._provider.signer.key}
        return self.key.sign(rosters.TYP, {**head, **addressee, "members": members or self.members})

    def largest_rosters(self) -> Iterator[str]:
        """Without end. Two kinds are good, and slow to read; two are refused, and slow to find fault with."""
        nist = ({"keys": [bare_jwk(SigningKey.generate("p256"))]} for _ in range(rosters.MAX_MEMBERS))
        kinds = [
            self._as_many_as_fit(_somebody() for _ in range(rosters.MAX_MEMBERS)),
            self._as_many_as_fit(nist),
            {self.member(0): {f"{number:x}": 0 for number in range(_ROOM // 10)}},
            {self.member(0): {"keys": [{"x": [[]] * (_ROOM // 3)}]}},
        ]
        while True:
            yield from map(self.roster, kinds)

    def _as_many_as_fit(self, entries: Iterator[dict[str, Any]]) -> dict[str, Any]:
        members, size = {}, 0
        for number, entry in enumerate(entries):
            if (size := size + len(dump_json({self.member(number): entry}))) > _ROOM:
                break
            members[self.member(number)] = entry
        return members

    def _key(self, name: str) -> SigningKey:
        if name not in self._keys:
            self._keys[name] = SigningKey.generate()
            self.members[name]["keys"] = [bare_jwk(self._keys[name])]
        return self._keys[name]


def admit(folder: Path, sealing: SealingKey, count: int, size: int) -> list[Company]:
    """Give the federation in `folder` a card, and admit new organisations there."""
    key = OrganisationKey("provider.example", SigningKey.generate())
    card = sign_card(key, 1, "http://127.0.0.1:1", {"ruote": CardEngine([sealing])})
    (folder / "card.jwt").write_text(card.token)
    companies = [Company(f"c{number}.example", card, size) for number in range(count)]
    tables = (
        f'\n[admitted."{one.name}"]\nid = "a"\nkey = "{one.key.key.thumbprint}"\nworkflows = ["ruote/billing"]\n'
        for one in companies
    )
    trust = folder / "trust.toml"
    trust.write_text('card = "card.jwt"\n' + trust.read_text() + "".join(tables))
    return companies


def store(path: Path, companies: Sequence[Company]) -> None:
    """Write their rosters into an SQLite database that has none, which is quicker than publishing each."""
    signed = ((one.name, one.roster()) for one in companies)
    rows = [(serial, new_id(), name, len(token), token) for serial, (name, token) in enumerate(signed, 1)]
    with closing(sqlite3.connect(path, timeout=30)) as database, database:
        database.executemany("INSERT INTO rosters VALUES (?, ?, 'ruote', ?, 1, 'a', 0, ?, ?)", rows)
        database.execute("UPDATE revocation_serial SET last = ?", [len(rows)])


@asynccontextmanager
async def publishing(address: str) -> AsyncIterator[Publish]:
    """Gives a function that says whether a roster was taken."""
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    async with grpc.aio.insecure_channel(address, options) as channel:
        method = channel.unary_unary(
            "/perpro.v1.VoucherService/PublishRoster", None, pb.PublishRosterResponse.FromString
        )

        async def publish(token: str) -> bool:
            try:
                return bool((await method(pb.PublishRosterRequest(roster=token).SerializeToString())).state.in_force)
            except grpc.aio.AioRpcError:
                return False

        yield publish


def _somebody() -> dict[str, Any]:
    return {"keys": [{"kty": "OKP", "crv": "Ed25519", "x": b64encode(os.urandom(32))}]}
