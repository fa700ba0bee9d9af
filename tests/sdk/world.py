"""A small trust domain in memory."""

from perpro import Revocations, SealingKey, SigningKey, Verifier
from perpro._core.trust import Engine, Principal, Trust, Workflow
from tests import minting
from tests.minting import NOW

ACTIONS = frozenset({"start", "get", "inspect", "pause", "resume", "abort"})
NAMES = ("manager", "accountant", "clerk", "intern", "mallory", "robot", "jos\u00e9")


class World:
    def __init__(self, keys=None, sealing=None):
        self.keys = {name: SigningKey.generate() for name in NAMES} | (keys or {})
        self.sealing = sealing or SealingKey.generate()
        principals = {
            name: Principal(
                organisation="evil" if name == "mallory" else "acme",
                keys=(key.public(),),
                acts_for=frozenset({"clerk"} if name == "robot" else ()),
            )
            for name, key in self.keys.items()
        }
        owned = Workflow(owners=frozenset({"manager"}), actions=ACTIONS)
        engine = Engine(sealing_keys=(self.sealing.public(),), workflows={"billing": owned, "payroll": owned})
        self.trust = Trust(principals, {"ruote": engine, "jbpm": engine})

    def link(self, issuer, subject, parent=None, *, seal=minting.fold, signer=None, **changes):
        sealed = {} if parent is None else {"parent": seal(parent, self.sealing)}
        return minting.sign(minting.claims(issuer, subject, **sealed, **changes), self.keys[signer or issuer])

    def chain(self, root=(), middle=(), leaf=(), seal=minting.fold):
        """manager → accountant → intern → clerk, with changes to the claims of each link."""
        token = self.link("manager", "accountant", **dict(root))
        token = self.link("accountant", "intern", token, seal=seal, **dict(middle))
        return self.link("intern", "clerk", token, seal=seal, **dict(leaf))

    def decide(
        self, token, *, verifier=Verifier, engine="ruote", revoked=(), limits=None, seen_before=False, **request
    ):
        request = {"presenter": "clerk", "workflow": "billing", "action": "inspect", "now": NOW, **request}
        made = verifier(self.trust, engine, [self.sealing], *([limits] if limits else []))
        if seen_before:
            made.verify(token, revocations=Revocations(), **{**request, "presenter": "clerk", "now": NOW})
        return made.verify(token, revocations=Revocations(revoked), **request)
