"""Organisations that sign whatever roster a test wants, and a test's federation as their provider."""

import secrets
import time
from contextlib import contextmanager
from unittest.mock import patch

import grpc
import rtoml

import perpro
from perpro import Credentials, GatewayClient, SidecarClient, SigningKey
from perpro._clients.messages import require_allowed
from perpro._core.organisations import OrganisationKey
from perpro._core.proofs import make_proof
from perpro._files import rosters
from perpro._files.cards import CardEngine, sign_card
from perpro._files.payloads import bare_jwk
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from tests.federation import WORKFLOWS


def make_provider(fed, name="billing.example", gateway="http://127.0.0.1:1"):
    """Give the federation a card. Call it before the gateway starts, if that is to serve the card."""
    engines = {engine: CardEngine([fed.sealing_key(engine)]) for engine in WORKFLOWS}
    card = sign_card(OrganisationKey(name, SigningKey.generate()), 1, gateway, engines)
    (fed.folder / "card.jwt").write_text(card.token)
    for file in ("trust.toml", "gateway.toml"):
        (fed.folder / file).write_text('card = "card.jwt"\n' + (fed.folder / file).read_text())
    return card


class Company:
    def __init__(self, fed, provider, name="northwind.example"):
        self.fed, self.provider, self.name = fed, provider, name
        self.key = OrganisationKey(name, SigningKey.generate())
        self.keys, self.members, self.serial = {}, {}, 0
        self.more = {}
        """Further members of every roster, such as `left` and `login`."""

    def __getitem__(self, member):
        return member if "@" in member else f"{member}@{self.name}"

    def admit(self, workflows=("ruote/billing",), **more):
        table = {"id": "first", "key": self.key.key.thumbprint, "workflows": list(workflows), **more}
        self.fed.edit_trust({"admitted": {self.name: table}})
        return self

    def expel(self):
        trust = rtoml.load(path := self.fed.folder / "trust.toml")
        del trust["admitted"][self.name]
        rtoml.dump(trust, path)

    def add(self, member, *, owns=(), key=None, **entry):
        self.keys[self[member]] = key = key or SigningKey.generate()
        owned = [dict(zip(("engine", "workflow"), one.split("/"), strict=True)) for one in owns]
        self.members[self[member]] = {"keys": [bare_jwk(key)], **({"owns": owned} if owned else {}), **entry}
        return self

    def remove(self, member, at):
        del self.members[self[member]]
        self.more.setdefault("left", {})[self[member]] = int(at)

    def roster(self, **changes):
        self.serial += 1
        payload = {
            "version": 1,
            "id": secrets.token_urlsafe(16),
            "serial": self.serial,
            "provider": self.provider.name,
            "provider_key": self.provider.signer.key,
            "members": self.members,
        }
        return self.key.sign(rosters.TYP, payload | self.more | changes)

    async def send(self, roster=None, gateway="gateway", **changes):
        return await self.fed.call(
            "POST", "/rosters", json={"roster": roster or self.roster(**changes)}, gateway=gateway
        )

    async def publish(self, **changes):
        answer = await self.send(**changes)
        assert answer.status == 200, answer.text
        return answer.json

    async def publish_at(self, at="ruote-sidecar", roster=None):
        """Straight to one sidecar."""
        async with grpc.aio.insecure_channel(self.fed.addresses[at]) as channel:
            request = pb.PublishRosterRequest(roster=roster or self.roster())
            require_allowed((await VoucherServiceStub(channel).PublishRoster(request)).decision)

    def credentials(self, member):
        return Credentials(self[member], key=self.keys[self[member]])

    def client(self, member, gateway="gateway"):
        return self.fed.closing(GatewayClient(f"http://{self.fed.addresses[gateway]}", self.credentials(member)))

    async def get(self, member, path):
        url, name = f"http://{self.fed.addresses['gateway']}{path}", self[member]
        proof = make_proof(self.keys[name], "GET", url.partition("?")[0], name, time.time())
        return await self.fed.http("GET", url, headers={"Authorization": f"DPoP {name}", "DPoP": proof})

    def issue(self, issuer, subject, actions=("start", "get"), **options):
        options = {"engine": "ruote", "workflow": "billing", "valid_for": "30d", **options}
        key = options.pop("key", None) or self.keys[self[issuer]]
        return perpro.issue(key, issuer=self[issuer], subject=self[subject], actions=actions, **options)

    def delegate(self, parent, subject, **options):
        held = parent.unverified
        key = options.pop("key", None) or self.keys[held.subject]
        return perpro.delegate(
            parent, key, subject=self[subject], sealing_key=self.fed.sealing_key(held.engine), **options
        )

    def new_key(self, member, *, retiring_at=None, lost_at=None):
        """Gives the old key, which is retired or lost."""
        old, entry = self.keys[self[member]], self.members[self[member]]
        self.keys[self[member]] = SigningKey.generate()
        entry["keys"] = [bare_jwk(self.keys[self[member]])]
        if retiring_at is not None:
            entry["retired"] = [{"key": bare_jwk(old), "until": int(retiring_at)}]
        if lost_at is not None:
            entry["lost_at"] = int(lost_at)
        return old

    async def decide(self, voucher, who=None, at="ruote-sidecar", action="get", **asked):
        """The reason for which a sidecar denies the voucher's subject, or None. `who` may also be credentials."""
        who = who or voucher.unverified.subject
        credentials = who if isinstance(who, Credentials) else self.credentials(who)
        async with SidecarClient(self.fed.addresses[at], engine="ruote") as client:
            decision = await client.verify(
                credentials, voucher, engine="ruote", workflow="billing", action=action, **asked
            )
        return decision.reason


async def start_northwind(fed, **admission):
    """One engine and its gateway, with a company in which ann owns the workflow, and bob and dan own nothing."""
    company, fed.engines = Company(fed, make_provider(fed)).admit(**admission), ["ruote"]
    await fed.start_all()
    await company.add("ann", owns=["ruote/billing"]).add("bob").add("dan").publish()
    return company


@contextmanager
def earlier(seconds):
    """What is signed in this block is dated that long ago. Nothing in it may wait."""
    with patch("time.time", return_value=time.time() - seconds):
        yield
