"""Whatever has happened before, a sidecar that remembers chains decides as one that remembers none."""

import asyncio
import random
import re
from collections import Counter
from dataclasses import replace

import pytest

from perpro import Condition, OnlyInstances, SigningKey
from perpro._core.link import Link
from perpro._core.sealing import seal_parent
from perpro._files.key_files import write_key_pair

PEOPLE = ("manager", "accountant", "clerk", "globex-manager")
ACTIONS = ["start", "inspect", "abort"]
CAVEATS = [[], [], [], [OnlyInstances(["a"])], [Condition("n", at_most=5)]]
SIZES = {"forgetful": 0, "cramped": 12_000, "roomy": 1 << 20}


@pytest.fixture
def store():
    return None


class Story:
    def __init__(self, fed, sidecars, seed):
        self.fed, self.sidecars, self.chance = fed, sidecars, random.Random(seed)
        self.vouchers, self.tokens, self.trust = [], [], (fed.folder / "trust.toml").read_text()
        self.credentials = {name: fed.credentials(name) for name in PEOPLE}
        self.keys = {name: fed.key(name) for name in PEOPLE}

    def sign(self):
        chance, pick = self.chance, self.chance.choice
        if not self.vouchers or chance.random() < 0.2:
            made = self.fed.issue(pick(PEOPLE), ACTIONS, valid_for=pick(["1h", "30d"]))
        else:
            made = self.fed.delegate(pick(self.vouchers[-6:]), pick(PEOPLE), caveats=pick(CAVEATS))
        self.vouchers.append(made)
        self.tokens.append((made.token, made.unverified.subject))

    def forge(self):
        """On known ancestors: wider than they are, by someone who does not hold them, or under another's key."""
        pick, parent = self.chance.choice, self.chance.choice(self.vouchers[-6:])
        sealed, held = seal_parent(Link.parse(parent.token), self.fed.sealing_key()), parent.unverified
        changes = pick(
            [{"actions": (*ACTIONS, "pause")}, {"expires_at": held.expires_at + 1}, {"issuer": pick(PEOPLE)}, {}]
        )
        claims = replace(held, **{"issuer": held.subject, "id": f"{len(self.tokens)}", "parent": sealed, **changes})
        self.tokens.append(
            (Link.sign(claims, self.keys[claims.issuer if changes else pick(PEOPLE)]).token, held.subject)
        )

    async def revoke(self):
        voucher = self.chance.choice(self.vouchers[-8:])
        issuer = self.credentials[voucher.unverified.issuer]
        for sidecar in self.sidecars.values():
            await sidecar.revoke(issuer, voucher)

    def wait(self):
        self.fed.ahead = self.chance.choice([0, 0, 0, 7_200, -7_200])

    def edit_trust(self):
        (self.fed.folder / "trust.toml").write_text(self.trust)
        billing = {"owners": ["globex-manager"]}, {"actions": ["start"]}
        self.fed.edit_trust(
            self.chance.choice(
                [
                    *[{}] * 5,
                    {"principals": {self.chance.choice(PEOPLE): {"keys": ["other.pub.jwk"]}}},
                    {"principals": {"manager": {"organisation": "other"}}},
                    {"engines": {"ruote": {"workflows": {"billing": self.chance.choice(billing)}}}},
                ]
            )
        )

    async def ask(self):
        pick, (token, subject) = self.chance.choice, self.chance.choice(self.tokens[-10:])
        credentials = self.credentials[pick([subject] * 9 + [pick(PEOPLE)])]
        request = {
            "action": pick(["inspect", "inspect", "start", "pause"]),
            "instance": pick("aab"),
            "variables": {"n": pick([1, 9])},
        }
        asked = (
            one.verify(credentials, token, engine="ruote", workflow="billing", **request)
            for one in self.sidecars.values()
        )
        return await asyncio.gather(*asked)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
async def test_remembering_changes_no_decision_and_no_audit_record(fed, seed):
    write_key_pair(SigningKey.generate(), fed.folder / "other.jwk", fed.folder / "other.pub.jwk")
    sidecars = {
        name: await fed.start_sidecar(name=name, limits={"cache_size": size, "depth": 5})
        for name, size in SIZES.items()
    }
    story, decided = Story(fed, sidecars, seed), []
    story.sign()
    for _ in range(130):
        (event,) = story.chance.choices(
            [story.sign, story.forge, story.revoke, story.wait, story.edit_trust], [10, 4, 1, 2, 2]
        )
        await (event() or asyncio.sleep(0))
        decided += [await story.ask() for _ in range(3)]

    records = {record["decision_id"]: record for record in fed.audit()}
    for decisions in decided:
        told = [(d.reason, d.tenant, d.subject, re.sub(r"(\d+[dhms] ?)+", "", d.message)) for d in decisions]
        kept = [(records[d.id]["chain"], records[d.id].get("fault", {}).get("jti")) for d in decisions]
        assert (told[1:], kept[1:]) == (told[:-1], kept[:-1])
    met = Counter(decisions[0].reason for decisions in decided)
    assert {None, "revoked", "bad_signature", "rights_exceeded", "caveat_failed", "wrong_subject"} <= met.keys(), met
    assert {"expired", "not_yet_valid", "untrusted_root"} <= met.keys(), met
