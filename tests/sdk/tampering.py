"""What the tampering tests and the fuzzer start from."""

from dataclasses import replace

from perpro import Reason, Revocations, SealingKey, SigningKey, Verifier
from perpro._core.claims import claims_from_json
from perpro._core.link import Link
from perpro._core.sealing import seal_parent
from tests import minting
from tests.minting import NOW
from tests.sdk.world import World


class Subject:
    """A good chain as perpro writes it, and a verifier that remembers it."""

    def __init__(self, suite):
        names = ("manager", "accountant", "intern")
        self.world = World({name: SigningKey.generate(suite) for name in names}, SealingKey.generate(suite))
        self.root = self.link("manager", "accountant")
        self.middle = self.link("accountant", "intern", self.seal(self.root))
        self.sealed = self.seal(self.middle)
        self.token = self.link("intern", "clerk", self.sealed)
        self.verifier = Verifier(self.world.trust, "ruote", [self.world.sealing])
        assert self.decide(self.token)

    def link(self, issuer, subject, parent=None):
        members = minting.claims(issuer, subject, **({"parent": "x"} if parent else {}))
        return Link.sign(replace(claims_from_json(members), parent=parent), self.world.keys[issuer]).token

    def seal(self, token):
        return seal_parent(Link.parse(token), self.world.sealing)

    def under(self, sealed):
        """What the last issuer can sign with their own key."""
        return (
            self.world.link("intern", "clerk")
            if sealed is None
            else self.signed(minting.claims("intern", "clerk", parent=sealed))
        )

    def signed(self, claims, issuer="intern"):
        return minting.sign(claims, self.world.keys[issuer])

    def decide(self, token):
        request = {"presenter": "clerk", "workflow": "billing", "action": "inspect"}
        return self.verifier.verify(token, now=NOW, revocations=Revocations(), **request)

    def refuses(self, token):
        decision = self.decide(token)
        return not decision and decision.reason in set(Reason) - {Reason.UNAVAILABLE} and decision.tenant is None
