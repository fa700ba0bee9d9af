"""Whatever holders, issuers and approvers get real services to record, an honest provider's file does not fail."""

import secrets
import time

from yarl import URL

from perpro import Condition, FourEyes, Voucher
from perpro._core.proofs import hash_of, http_digest
from perpro._core.statements import sign_statement
from perpro._files.payloads import bare_jwk
from tests import minting
from tests.companies import earlier
from tests.evidence.dispute import ACTIONS, Dispute
from tests.federation import eventually, listed

ANN, BOB, DAN = (f"{name}@northwind.example" for name in ("ann", "bob", "dan"))
NAMES = ("%ff", "%FF%c3%A9%c3", "%ed%a0%80", "a%2fb", "%252F", "%", "%zz", "%2e%2e", "a%0Ab", "a;b+c", "activations")
BODIES = (
    *(b"\xff\x00{", b"null", b'{"x":1}', b'{"variables":null}', b'{"variables":{"a":1,"a":2}}'),
    *(b'{"variables":{"amount":1e999999999999999999}}', b'{"variables":{"a":"\\ud800"}}', b'{"variables":{"a":NaN}}'),
)
APPROVED_BODIES = (b" ", b"\xef\xbb\xbf{}", '{"variables":{"é":-0e0,"b":[1E+2,0.10]}}'.encode("utf-16"))
PROOFS = ({"aud": "other"}, {"aud": ["ruote"]}, {"aud": None}, {"exp": 1}, {"x": "a" * 4_000})


class Sender:
    def __init__(self, dispute):
        self.dispute, self.northwind = dispute, dispute.northwind
        self.bob, self.voucher = self.northwind.client("bob"), self.northwind.issue("ann", "bob", ACTIONS)

    async def start(self, voucher=None):
        self.id, self.sent = (await self.bob.start(voucher or self.voucher)).id, 1
        (task,) = await eventually(lambda: listed(self.bob.tasks(self.voucher, self.id)))
        return task.id

    async def send(self, method, path, body=b"", voucher=None, claims=(), approval_id="", approval=""):
        token, key = (voucher or self.voucher).token, self.northwind.keys[BOB]
        url = f"http://{self.dispute.fed.addresses['gateway']}/%61ctivations/{self.id}{path}"
        bound = {"ath": hash_of(token), "req": http_digest(b"a=%0a", b"", approval_id.encode(), body)}
        claims = {"jti": secrets.token_hex(16), "htm": method, "htu": url, "iat": time.time(), **bound, **dict(claims)}
        proof = sign_statement({"typ": "dpop+jwt", "jwk": bare_jwk(key)}, claims, key)
        headers = {"Authorization": f"DPoP {token}", "DPoP": proof, "Approval-Id": approval_id, "Approval": approval}
        answer = await self.dispute.fed.http(method, URL(f"{url}?a=%0a", encoded=True), headers=headers, data=body)
        self.sent += answer.status != 401
        return answer

    async def approved(self, path, body, voucher, ahead=0):
        asked = {"body": body, "voucher": voucher, "approval_id": f"é {secrets.token_hex(4)}"}
        assert "approval_request" in (await self.send("POST", path, **asked)).json
        await self.dispute.approve(ahead)
        (item,) = await listed(self.bob.inbox())
        await self.bob.acknowledge(item)
        return await self.send("POST", path, approval=item.approval, **asked)

    async def judged(self):
        file = await self.bob.evidence(self.voucher, self.id)
        assert len(file["entries"]) == self.sent
        verdict, text = self.dispute.judge(file)
        assert "FAULT" not in text, text
        return verdict, text

    def minted(self, **claims):
        now = int(time.time())
        claims = {"iat": now, "exp": now + 600, "actions": list(ACTIONS), **claims}
        return Voucher(minting.sign(minting.claims(ANN, BOB, **claims), self.northwind.keys[ANN]))


async def test_no_odd_request_fails_an_honest_file(fed):
    sender = Sender(await Dispute(fed).begin())
    northwind, now = sender.northwind, int(time.time())
    watched = northwind.issue("ann", "bob", ACTIONS, caveats=[FourEyes(["complete", "signal"], [DAN])])
    bounded = northwind.issue("ann", "bob", ["complete"], caveats=[Condition("amount", at_most=5)])
    task = await sender.start()

    for claims in PROOFS:
        await sender.send("DELETE", "/", voucher=bounded, claims=claims)
    for body in BODIES:
        for voucher in (None, bounded, sender.minted(actions=["get"], caveats=[{"type": "uses", "at_most": 0}])):
            await sender.send("POST", f"/tasks/{task}", body, voucher)
    for claims in (
        {"iat": now - 90_000, "exp": now - 80_000},
        {"nbf": now + 80_000, "exp": now + 90_000},
        {"caveats": [{"type": "weekdays\x1b[31m"}]},
        {"caveats": [{"type": "own_instances"}]},
        {"caveats": [{"type": "held_by", "principal": "x"}], "actions": []},
    ):
        await sender.send("DELETE", "", voucher=sender.minted(**claims))
    for name in NAMES:
        assert (await sender.approved(f"/tasks/{name}", b"{}", watched)).status == 404
    for body in APPROVED_BODIES:
        assert (await sender.approved("/tasks/none", body, watched)).status == 404
    await sender.approved("/signals/%ff", b'{"value":-0e0,"unlisted":"no"}', watched)
    assert (await sender.judged())[0] == "proven"

    await sender.approved("/tasks/%%32F", b"{}", watched)
    verdict, text = await sender.judged()
    assert (verdict, "is not properly encoded" in text) == ("unproven", True)


async def test_the_most_leeway_and_a_change_to_an_approved_value_fail_no_file(fed):
    sender = Sender(dispute := await Dispute(fed).begin())
    await fed.stop("ruote-sidecar")
    await fed.start_sidecar(limits={"leeway": "1h"})
    northwind = sender.northwind
    watched = northwind.issue("ann", "bob", ACTIONS, caveats=[FourEyes(["complete"], [DAN])])
    with earlier(3_000):
        expired = northwind.issue("ann", "bob", ACTIONS, valid_for="1m")
    await eventually(lambda: _is_up(sender))
    task = await sender.start()

    assert (await sender.approved("/tasks/none", b'{"variables":{"a":1}}', watched)).status == 404
    assert (await sender.approved("/tasks/none", b'{"variables":{"a":2}}', sender.voucher)).status == 404
    verdict, text = await sender.judged()
    assert (verdict, text.count(f"{DAN} approved this very request")) == ("proven", 2)

    assert (await sender.approved(f"/tasks/{task}", b'{"variables":{"a":3}}', watched, ahead=3_000)).status == 200
    assert "is dated far from the request" in (await sender.judged())[1]
    await sender.start(expired)
    assert "dated outside the time for which the voucher was valid" in (await sender.judged())[1]
    assert dispute.report(await sender.bob.evidence(sender.voucher, sender.id)).verdict == "unproven"


async def _is_up(sender):
    return (await sender.northwind.get("bob", "/inbox")).status == 200
