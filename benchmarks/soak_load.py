"""The soak's callers. Each knows which answers are right for its request, and notes what was acknowledged."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress
from typing import Any

from perpro import Condition, Credentials, SigningKey, Voucher, issue
from perpro._core.credentials import basic_authorization
from perpro._core.proofs import make_proof
from tests.federation import Answer, Federation, listed
from tests.gateway.driving import start_body

CALLERS = 8
_FAULTS = {502, 503, 504}


class Load:
    def __init__(self, fed: Federation) -> None:
        self._fed, self._chance = fed, random.Random(2)  # noqa: S311
        self._root = fed.issue("accountant")
        self._revoked: list[Voucher] = []
        self._delivered: list[Voucher] = []
        self._started: list[str] = []
        self.answers: Counter[str] = Counter()
        self.wrong: list[str] = []
        self.slowest = 0.0

    @property
    def acknowledged(self) -> dict[str, int]:
        return {"revocations": len(self._revoked), "deliveries": len(self._delivered), "starts": len(self._started)}

    async def run(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        kinds = (self._work, self._revoke, self._deliver, self._overreach, self._overreach, self._replay, self._leave)

        async def call() -> None:
            while time.monotonic() < end:
                await self._chance.choice(kinds)()
                await asyncio.sleep(0.1)

        await asyncio.gather(*(call() for _ in range(CALLERS)))

    async def lost_writes(self) -> dict[str, int]:
        fed = self._fed
        reasons = [(await fed.call("GET", "/activations/x", voucher)).json["reason"] for voucher in self._revoked]
        inbox = {item.voucher for item in await listed(fed.client("clerk").inbox())}
        on_record = {one.id for one in await listed(fed.client("accountant").activations(self._root))}
        return {
            "revocations": len(reasons) - reasons.count("revoked"),
            "deliveries": len(set(self._delivered) - inbox),
            "starts": len(set(self._started) - on_record),
        }

    async def _ask(self, what: str, right: set[int], *request: Any, **options: Any) -> Answer:
        began, answer = time.monotonic(), await self._fed.call(*request, **options)
        self.slowest = max(self.slowest, time.monotonic() - began)
        self.answers[f"{'to refuse' if min(right) >= 400 else 'to allow'}: {answer.status}"] += 1
        # An engine is asked only after an allow, so for a request that must be refused, a 502 or 504 is a wrong allow.
        if answer.status not in right | ({503} if min(right) >= 400 else _FAULTS):
            self.wrong.append(f"{what}: {answer.status} {answer.text[:200]}")
        return answer

    def _fresh(self, *actions: str, **options: Any) -> Voucher:
        return self._fed.delegate(self._root, "clerk", actions or None, **options)

    async def _work(self) -> None:
        voucher = self._fresh()
        if (
            started := await self._ask("start", {201}, "POST", "/activations", voucher, json=start_body())
        ).status == 201:
            self._started.append(job := started.json["id"])
            await self._ask("inspect", {200, 409}, "GET", f"/progress/{job}", voucher)
            await self._ask(
                "another tenant", {404}, "GET", f"/progress/{job}", self._fed.issue("clerk", issuer="globex-manager")
            )
            await self._ask("abort", {200, 409}, "DELETE", f"/activations/{job}", voucher)

    async def _revoke(self) -> None:
        child = self._fed.delegate(parent := self._fresh(), "clerk")
        await self._ask("before revoking", {200}, "GET", "/activations?limit=1", child)
        if (
            await self._ask("revoke", {201}, "POST", "/revocations", who="accountant", json={"voucher": parent.token})
        ).status == 201:
            self._revoked.append(child)
            await self._ask("just revoked", {403}, "POST", "/activations", child, json=start_body())

    async def _deliver(self) -> None:
        body = {"voucher": (voucher := self._fresh("get")).token}
        if (await self._ask("deliver", {201}, "POST", "/delegations", who="accountant", json=body)).status == 201:
            self._delivered.append(voucher)

    async def _overreach(self) -> None:
        claims = {
            "issuer": "manager",
            "subject": "clerk",
            "engine": "ruote",
            "workflow": "billing",
            "actions": ["start"],
        }
        guess = {"Authorization": basic_authorization(Credentials("clerk", "guess"))}
        what, voucher, options = self._chance.choice(
            [
                ("not granted", self._fresh("get"), {}),
                ("over the limit", self._fresh(caveats=[Condition("amount", at_most=10)]), {}),
                ("forged", issue(SigningKey.generate(), valid_for="1h", **claims), {}),
                ("someone else's", self._root, {"who": "clerk"}),
                ("wrong secret", self._fresh(), {"headers": guess}),
                *[("revoked", one, {}) for one in self._chance.sample(self._revoked, min(2, len(self._revoked)))],
            ]
        )
        body = start_body(variables={"amount": 11})
        await self._ask(what, {401, 403, 429}, "POST", "/activations", voucher, json=body, **options)

    async def _replay(self) -> None:
        token, url = self._fresh().token, f"http://{self._fed.addresses['gateway']}/activations"
        proof = make_proof(self._fed.key("clerk"), "GET", url, token, time.time())
        headers = {"Authorization": f"DPoP {token}", "DPoP": proof}
        if (await self._ask("proof", {200}, "GET", "/activations?limit=1", headers=headers)).status == 200:
            await self._ask("replayed proof", {401}, "GET", "/activations?limit=1", headers=headers)

    async def _leave(self) -> None:
        """A caller who is gone before the answer."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._chance.uniform(0.001, 0.01)):
                await self._fed.call("GET", "/activations?limit=3", self._fresh())
