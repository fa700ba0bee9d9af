"""Organisations that sign whatever roster a test wants, and a test's federation as their provider."""

import secrets

import rtoml

import perpro
from perpro import Credentials, GatewayClient, SigningKey
from perpro._core.organisations import OrganisationKey
from perpro._files import rosters
from perpro._files.cards import CardEngine, sign_card
from perpro._files.payloads import bare_jwk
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

    def credentials(self, member):
        return Credentials(self[member], key=self.keys[self[member]])

    def client(self, member, gateway="gateway"):
        return self.fed.closing(GatewayClient(f"http://{self.fed.addresses[gateway]}", self.credentials(member)))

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
