"""For tests of VerifyStream: requests that wait at the sidecar until they are let go, and a count of what came how."""

import asyncio
from collections import Counter

from perpro._clients.messages import credentials_message
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rights.totals import Totals
from perpro_sidecar.rpc.decider import Forwarded
from perpro_sidecar.rpc.service import VoucherService
from tests.federation import eventually

HELD = pb.Facts(detail="hold")


def question(fed, voucher, action="inspect", who=None, **more):
    credentials = credentials_message(who or fed.credentials(voucher.unverified.subject), "Verify")
    target = {"engine": "ruote", "workflow": "billing", "action": action}
    return pb.VerifyRequest(credentials=credentials, voucher=voucher.token, **target, **more)


async def until(holds):
    async def look():
        return holds()

    await eventually(look)


class Watch:
    """On every sidecar in this process. A request with the facts `HELD` stops just before it is allowed."""

    def __init__(self, monkeypatch):
        self.came = Counter()
        self.held, self.go_on = 0, asyncio.Event()
        allow, verify = Totals.allow, VoucherService.Verify

        async def holding(totals, call, chain, asked, request):
            if request.facts == HELD:
                self.held += 1
                await self.go_on.wait()
            return await allow(totals, call, chain, asked, request)

        async def counting(service, request, source):
            self.came["streamed" if isinstance(source, Forwarded) else "single"] += 1
            return await verify(service, request, source)

        monkeypatch.setattr(Totals, "allow", holding)
        monkeypatch.setattr(VoucherService, "Verify", counting)

    async def until_streamed(self, ask):
        async def is_streamed():
            before = self.came["streamed"]
            await ask()
            return self.came["streamed"] > before

        await eventually(is_streamed)
