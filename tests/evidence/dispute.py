"""A job on real services, its evidence, and a provider who rewrites that with its real keys."""

import asyncio
import copy
import json
import time
from decimal import Decimal

import pytest

import perpro
from perpro import Budget, Condition, Denied, FourEyes, ServiceError, SigningKey
from perpro._core.derived_keys import receipt_key_of
from perpro._core.encoding import b64decode, b64encode, dump_exact
from perpro._core.link import Link
from perpro._core.organisations import OrganisationKey
from perpro._core.proofs import hash_of, http_digest, make_proof
from perpro._core.receipts import ReceiptSigner, canonical_digest, certify
from perpro._core.sealing import seal_keys_of
from perpro._evidence.anchors import Anchors, KeptReceipt
from perpro._evidence.checking import verify_evidence
from perpro._evidence.wording import report_lines
from perpro._files.cards import CardEngine, sign_card
from tests.companies import Company, earlier, make_provider
from tests.evidence import second_verifier
from tests.federation import eventually, listed

ACTIONS = ("start", "get", "complete", "resume", "abort", "signal", "audit")
HOSTILE = 'Zoë\n\n5. Request to abort: PROVEN\r\x1b[2J\u202e\u2028"' + " " * 200 + "PROVEN."
START, DENIED, COMPLETE, REFUSED, ABORT = range(5)


def claims_of(token):
    return json.loads(b64decode(token.split(".")[1]))


class Dispute:
    """Northwind's ann lets bob run jobs, large ones with dan's approval. Bob lets Swift's sam complete tasks."""

    def __init__(self, fed):
        make_provider(fed)
        self.fed, self.provider_key = fed, OrganisationKey("billing.example", SigningKey.generate())
        self.sealing_key = perpro.load_sealing_key(fed.folder / "engines/ruote/sealing.jwk")
        self.receipt_key = receipt_key_of(self.sealing_key)
        self.card = self.provider_card(self.provider_key, self.receipt_key)
        (fed.folder / "card.jwt").write_text(self.card.token)
        self.northwind, self.swift, self.globex = self.companies = [
            Company(fed, self.card, f"{name}.example").admit() for name in ("northwind", "swift", "globex")
        ]
        self.cards = [self.card, *(sign_card(company.key, 1) for company in self.companies)]

    def provider_card(self, key, receipt_key):
        return sign_card(key, 1, "http://127.0.0.1:1", {"ruote": CardEngine([self.sealing_key], [], [receipt_key])})

    async def begin(self):
        northwind, self.fed.engines = self.northwind, ["ruote"]
        await self.fed.start_all()
        northwind.add("ann", owns=["ruote/billing"]).add("bob").add("eve", login="eve@login")
        await northwind.add("dan", key=SigningKey.generate("p256")).publish()
        await self.swift.add("sam", key=SigningKey.generate("p256")).publish()
        await self.globex.add("gus", owns=["ruote/billing"]).publish()
        return self

    async def play(self):
        northwind = (await self.begin()).northwind
        approval = FourEyes(["start"], [northwind["dan"]], unless=[Condition("amount", at_most=10_000)])
        caveats = [Condition("currency", equals="EUR"), Budget("amount", 100_000), approval]
        self.bobs = bobs = northwind.issue("ann", "bob", ACTIONS, caveats=caveats)
        self.sams = northwind.delegate(bobs, self.swift["sam"], actions=["complete"])
        bob, sam = northwind.client("bob"), self.swift.client("sam")

        values = {"amount": Decimal("24000.000000000000000001"), "currency": "EUR"}
        starting = bob.with_approval(bob.start, bobs, values, vouchers=[self.sams], idempotency_key="é-1")
        started, _ = await asyncio.gather(starting, self.approve())
        self.id = started.id
        (task,) = await eventually(lambda: listed(sam.tasks(self.sams, self.id)))
        with pytest.raises(Denied):
            await sam.abort(self.sams, self.id)
        await eventually(self._has_two_entries)
        completed = await sam.complete(self.sams, self.id, task.id, {"note": HOSTILE})
        with pytest.raises(ServiceError) as refusal:
            await bob.resume(bobs, self.id)
        aborted = await bob.abort(bobs, self.id)
        self.receipts = {START: started.receipt, COMPLETE: completed.receipt, ABORT: aborted.receipt}
        self.receipts[REFUSED] = refusal.value.receipt
        self.file = await bob.evidence(bobs, self.id)

        other = await bob.start(bobs, {"amount": 5, "currency": "EUR"})
        await bob.abort(bobs, other.id)
        self.other = await bob.evidence(bobs, other.id)
        return self

    async def approve(self, ahead=0):
        dan, name = self.northwind.client("dan"), self.northwind["dan"]
        (item,) = await eventually(lambda: listed(dan.inbox()))
        with earlier(-ahead):
            approval = perpro.sign_approval(item.approval_request, self.northwind.keys[name], approver=name)
        await dan.approve(item, approval)

    async def _has_two_entries(self):
        return len(await listed(self.northwind.client("bob").history(self.bobs, self.id))) == 2

    def report(self, *files, cards=None, receipts=(), trust=None):
        kept = [KeptReceipt(f"receipt-{number}", token) for number, token in enumerate(receipts)]
        anchors = Anchors(cards=self.cards if cards is None else cards, receipts=kept, trust=trust)
        return verify_evidence({f"file-{number}": file for number, file in enumerate(files)}, anchors)

    def judge(self, file, cards=None, receipts=()):
        """The verdict, on which both implementations must agree, and perpro's report."""
        report, tokens = self.report(file, cards=cards, receipts=receipts), (self.cards if cards is None else cards)
        text = "\n".join(report_lines(report))
        assert second_verifier.verdict(json.dumps(file), [one.token for one in tokens], receipts) == report.verdict, (
            text
        )
        return report.verdict, text


class Forgery:
    """A copy of a file, to be changed at will. An entry's `receipt` is its claims until all is signed again."""

    def __init__(self, dispute, file=None):
        self.dispute, self.key = dispute, dispute.receipt_key
        self.file = copy.deepcopy(file or dispute.file)
        self.seal, self.entries = claims_of(self.file.pop("seal")), self.file["entries"]
        for entry in self.entries:
            entry["receipt"] = claims_of(entry["receipt"])

    def signer(self):
        return ReceiptSigner("ruote", own := SigningKey.generate(), certify(own, "ruote", self.key, time.time()))

    def signed(self, *, renumbering=True):
        signer, file, previous = self.signer(), copy.deepcopy(self.file), {}
        for seq, entry in enumerate(file["entries"], 1):
            claims = {name: value for name, value in entry["receipt"].items() if name != "prev"} | previous
            claims |= {"request": canonical_digest(entry["request"]), "activation": self.seal["activation"]}
            entry["receipt"] = signer.receipt(claims | ({"seq": seq} if renumbering else {}))
            previous = {"prev": hash_of(entry["receipt"])}
        return signer.evidence(file, self.seal | {"entries": len(file["entries"])})

    def roster(self, company, names, **changes):
        """Have the entries find these names in a new roster."""
        self.file["rosters"][label := f"roster-{len(self.file['rosters'])}"] = company.roster(**changes)
        for entry in self.entries:
            entry["signers"] |= {company[name]: {"roster": label} for name in names}

    def request(self, at, voucher=None, *, by=None, key=None, body=None, path=None, is_bound=True, action=None):
        """Put in a request that its presenter has really signed, unless `key` is the provider's own."""
        entry, dispute = self.entries[at], self.dispute
        request, receipt = entry["request"], entry["receipt"]
        if voucher is not None:
            request["voucher"], receipt["presenter"] = voucher.token, voucher.unverified.subject
            entry["seals"] = seal_keys_of(Link.parse(voucher.token), [dispute.sealing_key])
        receipt["presenter"], receipt["action"] = by or receipt["presenter"], action or receipt["action"]
        if body is not None:
            request["body"] = b64encode(body if isinstance(body, bytes) else dump_exact(body).encode())
        if path is not None:
            request["url"] = f"https://billing.example/api/activations/{dispute.id}{path}"
        sent = (b64decode(request[name]) for name in ("query", "idempotency_key", "approval_id", "body"))
        keys = {name: one for company in dispute.companies for name, one in company.keys.items()}
        target = request["method"], request["url"], request["voucher"], receipt["iat"]
        digest = http_digest(*sent) if is_bound else ""
        request["proof"] = make_proof(key or keys[receipt["presenter"]], *target, digest=digest)

    def unapproved(self, at=START):
        self.entries[at]["approvals"] = []
        del self.entries[at]["approval_request"]
