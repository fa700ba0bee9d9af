import asyncio
import json

import pytest

from perpro import Denied, Holder, PerproError, Voucher, sign_renewal
from perpro._clients import holder as holder_module
from tests import minting
from tests.federation import eventually, listed
from tests.gateway.driving import Job


@pytest.fixture
def store():
    """A holder sees only the gateway."""


class Scene:
    """The clerk holds a voucher from the manager, to inspect a job."""

    async def begin(self, live):
        self.live, self.manager, self.clerk = live, live.client(), live.client("clerk")
        self.job = await Job(live).start()
        self.voucher = live.issue("clerk", ["inspect"], valid_for="1h")
        return self

    def inspecting(self, holder):
        return asyncio.create_task(holder.call(self.clerk.inspect, self.job.id))

    async def request(self):
        (item,) = await eventually(lambda: listed(self.manager.inbox()))
        return item

    async def approve(self, valid_for="1d"):
        item = await self.request()
        key, sealing_key = self.live.key("manager"), self.live.sealing_key()
        voucher = sign_renewal(item.request, key, valid_for=valid_for, sealing_key=sealing_key)
        await self.manager.approve(item, voucher)
        return voucher


@pytest.fixture
async def scene(live):
    return await Scene().begin(live)


async def test_a_voucher_with_time_left_is_just_used(scene):
    async with Holder(scene.clerk, scene.voucher, renew_ahead="14d") as holder:
        assert (await scene.inspecting(holder)).id == scene.job.id
        with pytest.raises(Denied, match="action_not_granted"):
            await holder.call(scene.clerk.abort, scene.job.id)

    assert await listed(scene.manager.inbox()) == []


async def test_it_asks_ahead_of_expiry_while_calls_go_on(live, scene):
    now = scene.voucher.unverified.issued_at
    members = minting.claims("manager", "clerk", iat=now - 3_000, exp=now + 600)
    ageing, stored = Voucher(minting.sign(members, live.key("manager"))), []

    async def store(voucher):
        stored.append((voucher, len(await listed(scene.clerk.inbox()))))

    async with Holder(scene.clerk, ageing, on_renewal=store) as holder:
        await scene.request()
        assert await scene.inspecting(holder)
        renewed = await scene.approve()

        async def is_done():
            return holder.voucher == renewed and not await listed(scene.clerk.inbox())

        await eventually(is_done)

    assert stored == [(renewed, 1)]
    assert "expired" not in [record.get("reason") for record in live.audit()]


async def test_calls_wait_out_an_expiry_again_and_again(live, scene):
    async with Holder(scene.clerk, scene.voucher) as holder:
        for hours, valid_for in ((2, "3h"), (4, "5h")):
            live.ahead = hours * 3_600
            calls = [scene.inspecting(holder) for _ in range(3)]
            await scene.request()
            assert not any(call.done() for call in calls)

            await scene.approve(valid_for)

            assert [progress.id for progress in await asyncio.gather(*calls)] == [scene.job.id] * 3
            assert await listed(scene.manager.inbox()) == []


async def test_a_refusal_ends_the_wait_and_is_not_asked_again(live, scene):
    live.ahead = 7_200
    async with Holder(scene.clerk, scene.voucher) as holder:
        call = scene.inspecting(holder)

        await scene.manager.decline(await scene.request())

        for attempt in (call, scene.inspecting(holder)):
            with pytest.raises(Denied, match="renewal was declined"):
                await attempt
    assert await listed(scene.manager.inbox()) == await listed(scene.clerk.inbox()) == []


async def test_a_revocation_ends_the_wait(live, scene, monkeypatch):
    monkeypatch.setattr(holder_module, "_ASK_AGAIN_AFTER", 0.3)
    live.ahead = 7_200
    async with Holder(scene.clerk, scene.voucher) as holder:
        call = scene.inspecting(holder)
        await scene.request()

        await scene.manager.revoke(scene.voucher)

        with pytest.raises(Denied, match="revoked"):
            await call


async def test_the_wait_outlasts_restarts_of_gateway_and_sidecar(live, scene):
    live.ahead = 7_200
    async with Holder(scene.clerk, scene.voucher) as holder:
        call = scene.inspecting(holder)
        await scene.request()

        await live.start_sidecar()
        await live.start_gateway()
        await scene.approve()

        assert (await call).id == scene.job.id


async def test_an_answer_that_came_while_it_was_stopped_is_used(live, scene):
    live.ahead = 7_200
    await scene.clerk.renew(scene.voucher)
    renewed = await scene.approve()

    async with Holder(scene.clerk, scene.voucher) as holder:
        await scene.inspecting(holder)

    assert (holder.voucher, await listed(scene.manager.inbox())) == (renewed, [])


async def test_a_forged_token_does_not_collect_the_renewal_of_the_voucher_that_it_names(live, scene):
    live.ahead = 7_200
    await scene.clerk.renew(scene.voucher)
    renewed = await scene.approve()
    claims = json.loads(minting.unb64(scene.voucher.token.split(".")[1]))
    forged = Voucher(minting.sign(claims | {"iat": 1, "exp": 2}, live.key("globex-manager")))

    class Watched(Holder):
        async def first_attempt(self):
            await asyncio.wait([self._renewing], timeout=10)

    async with Watched(scene.clerk, forged) as holder:
        await holder.first_attempt()
        with pytest.raises(Denied, match="bad_signature"):
            await scene.inspecting(holder)

    assert [item.voucher for item in await listed(scene.clerk.inbox())] == [renewed]


async def test_a_voucher_that_cannot_be_stored_is_used_and_stays_in_the_inbox_until_it_can(live, scene):
    disk = []

    async def store(voucher):
        disk[0] = voucher

    async def is_taken():
        return not await listed(scene.clerk.inbox())

    live.ahead = 7_200
    async with Holder(scene.clerk, scene.voucher, on_renewal=store) as holder:
        call = scene.inspecting(holder)
        renewed = await scene.approve()
        assert (await call).id == scene.job.id
        assert not await is_taken()

        disk.append(None)
        await eventually(is_taken)

    assert disk == [renewed]


async def test_another_issuer_cannot_slip_in_a_voucher_by_reusing_the_id(live, scene):
    claims, stranger = scene.voucher.unverified, live.client("globex-manager")
    members = minting.claims("globex-manager", "clerk", jti=claims.id, iat=claims.issued_at, exp=claims.expires_at)
    await scene.clerk.renew(Voucher(minting.sign(members, live.key("globex-manager"))))
    (item,) = await listed(stranger.inbox())
    await stranger.approve(
        item, sign_renewal(item.request, live.key("globex-manager"), valid_for="1d", sealing_key=live.sealing_key())
    )
    live.ahead = 7_200

    async with Holder(scene.clerk, scene.voucher) as holder:
        call = scene.inspecting(holder)
        renewed = await scene.approve()
        await call

    assert holder.voucher == renewed


async def test_closing_it_ends_a_wait_and_refuses_further_calls(live, scene):
    live.ahead = 7_200
    async with Holder(scene.clerk, scene.voucher) as holder:
        call = scene.inspecting(holder)
        await scene.request()

    with pytest.raises(PerproError, match="closed while a call waited"):
        await call
    with pytest.raises(PerproError, match="inside an `async with`"):
        await scene.inspecting(holder)
