import asyncio
import base64
import hashlib
import hmac
import json
from decimal import Decimal

import grpc
import pytest

from perpro import OwnInstances, ServiceError
from perpro._core import jose
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from tests.federation import eventually, listed
from tests.gateway.driving import Job
from tests.gateway.receiving import at, start_receiver


@pytest.fixture
async def receiver(fed):
    made = await start_receiver(fed)
    fed.webhook_interval = 0.05
    await fed.start_all()
    return made


class Watch:
    """A running job, and a clerk with an inspect-only voucher from the accountant."""

    async def begin(self, fed, url):
        self.job, self.url, self.clerk = await Job(fed).start({"bills": 3}), url, fed.client("clerk")
        self.parent = fed.issue("accountant")
        self.voucher = fed.delegate(self.parent, "clerk", ["inspect"], valid_for="1h")
        await self.job.task()
        return self

    async def subscribe(self):
        return await self.clerk.observe(self.voucher, self.job.id, self.url)

    async def ended(self, fed):
        async def look():
            return (await listed(self.clerk.observers(fed.issue("clerk"), self.job.id)))[0].ended

        return await eventually(look)


@pytest.fixture
async def watch(fed, receiver):
    return await Watch().begin(fed, receiver.url)


async def test_each_change_is_posted_signed_until_the_end(fed, receiver, watch):
    observer = await watch.subscribe()

    for task in ("print", "ship", "archive"):
        await receiver.hears(at(task))
        await watch.job.complete(task)

    assert await watch.ended(fed) == "finished"
    assert (receiver.reports[-1]["state"], receiver.reports[-1]["variables"]) == (
        "completed",
        {"bills": 3, "billed": True},
    )
    key = base64.b64decode(observer.secret.removeprefix("whsec_"))
    for _, headers, body in receiver.posts:
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        assert (
            headers["webhook-signature"] == "v1," + base64.b64encode(hmac.digest(key, signed, hashlib.sha256)).decode()
        )
    assert len({headers["webhook-id"] for _, headers, _ in receiver.posts}) == len(receiver.posts)


async def test_a_failed_post_is_tried_again_under_its_id_and_no_redirect_is_followed(receiver, watch):
    receiver.statuses = [500, 307, 302]

    await watch.subscribe()

    await receiver.hears(lambda _: len(receiver.posts) == 4)
    assert {path for path, _, _ in receiver.posts} == {"/hook"}
    assert len({headers["webhook-id"] for _, headers, _ in receiver.posts}) == 1


@pytest.mark.parametrize(("statuses", "why"), [([410], "gone"), ([503] * 3, "unreachable")])
async def test_a_receiver_that_is_gone_is_given_up(fed, receiver, watch, statuses, why):
    await fed.start_gateway(webhooks={"attempts": 3})
    receiver.statuses = list(statuses)

    await watch.subscribe()

    assert (await watch.ended(fed), len(receiver.posts)) == (why, len(statuses))


@pytest.mark.parametrize("change", ["/x", "?x", "2", "/../hook"])
async def test_only_a_url_listed_for_that_principal_is_taken(fed, receiver, watch, change):
    with pytest.raises(ServiceError, match="url_not_listed"):
        await watch.clerk.observe(watch.voucher, watch.job.id, receiver.url + change)

    assert fed.sql("gateway", "SELECT * FROM observers") == []


@pytest.mark.parametrize("why", ["revoked", "expired", "wrong_target", "untrusted_root"])
async def test_deliveries_stop_with_the_voucher_or_the_trust(fed, receiver, watch, why):
    await watch.subscribe()
    await receiver.hears(at("print"))
    (workitem,) = (await fed.native("ruote", "GET", "/workitems")).json["workitems"]
    edits = {
        "wrong_target": {"principals": {"clerk": {"webhooks": []}}},
        "untrusted_root": {"engines": {"ruote": {"workflows": {"billing": {"owners": []}}}}},
    }
    if why == "revoked":
        await fed.client().revoke(watch.parent)
    elif why == "expired":
        fed.ahead = 7_200
    else:
        fed.edit_trust(edits[why])
        await fed.start_sidecar()

    await fed.native("ruote", "PUT", f"/workitems/{workitem['fei']}", {"_proceed": "1"})

    async def ended():
        return fed.sql("gateway", "SELECT ended, ticket FROM observers WHERE ended IS NOT NULL")

    assert await eventually(ended) == [(why, "")]
    assert len(receiver.posts) == 1


async def test_nothing_is_posted_while_the_sidecar_is_down_and_nothing_is_lost(fed, receiver, watch):
    await watch.subscribe()
    await receiver.hears(at("print"))
    await fed.stop("ruote-sidecar")

    await fed.native("ruote", "DELETE", f"/processes/{watch.job.ref}")
    await asyncio.sleep(0.4)
    assert len(receiver.posts) == 1
    await fed.start_sidecar()

    assert await receiver.hears(lambda report: report["state"] == "aborted")


async def test_two_gateways_post_each_change_once_and_one_goes_on_alone(fed, receiver, watch):
    await fed.start_gateway("second")
    await watch.subscribe()
    await receiver.hears(at("print"))
    await watch.job.complete()
    await receiver.hears(at("ship"))
    await watch.job.complete()

    await fed.stop("gateway")

    await receiver.hears(at("archive"))
    assert len({json.dumps(report) for report in receiver.reports}) == len(receiver.reports)


async def test_a_holder_sees_and_removes_only_its_own_observers(fed, receiver, watch):
    theirs = await fed.client("accountant").observe(watch.parent, watch.job.id, receiver.url + "2")
    await watch.subscribe()
    own = await watch.subscribe()

    assert [(o.id, o.secret) for o in await listed(watch.clerk.observers(watch.voucher, watch.job.id))] == [
        (own.id, None)
    ]
    with pytest.raises(ServiceError, match="no such observer"):
        await watch.clerk.unobserve(watch.voucher, watch.job.id, theirs.id)
    await watch.clerk.unobserve(watch.voucher, watch.job.id, own.id)
    assert fed.sql("gateway", "SELECT principal FROM observers") == [("accountant",)]


async def test_the_gateway_stores_only_a_ticket_that_is_good_for_one_thing(fed, receiver, watch):
    observer = await watch.subscribe()
    ((ticket,),) = fed.sql("gateway", "SELECT ticket FROM observers")
    contents = {"presenter": "clerk", "voucher": watch.voucher.token, "engine": "ruote", "workflow": "billing"}
    contents |= {"action": "inspect", "url": receiver.url, "resource": watch.job.id, "secret": "x"}
    forged = jose.encrypt(json.dumps(contents).encode(), fed.sealing_key())
    uses = [
        (ticket, receiver.url, watch.job.id),
        (ticket, receiver.url, "other"),
        (ticket, receiver.url + "2", watch.job.id),
    ]

    async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
        ask = VoucherServiceStub(channel).VerifySubscription
        requests = [
            pb.VerifySubscriptionRequest(ticket=t, url=u, resource=r) for t, u, r in [*uses, (forged, *uses[0][1:])]
        ]
        assert [(await ask(request)).decision.allowed for request in requests] == [True, False, False, False]

    stored = str(fed.sql("gateway", "SELECT * FROM observers")) + str(fed.audit())
    assert not any(
        text in stored for text in (watch.voucher.token[-40:], observer.secret[6:], fed.credentials("clerk").secret)
    )


async def test_a_delivery_rounds_no_number(fed, receiver):
    job = await Job(fed, "jbpm").start({"rate": Decimal("1.123456789012345678")})

    await fed.client("clerk").observe(fed.issue("clerk", engine="jbpm"), job.id, receiver.url)

    await receiver.hears(at("Pack the parcels"))
    assert b'"rate":1.123456789012345678' in receiver.posts[0][2]


async def test_a_voucher_for_its_own_instances_observes_only_those(fed, receiver, watch):
    own = fed.issue("clerk", caveats=[OwnInstances()])
    started = await watch.clerk.start(own)

    with pytest.raises(ServiceError, match="not_found"):
        await watch.clerk.observe(own, watch.job.id, receiver.url)
    await watch.clerk.observe(own, started.id, receiver.url)

    assert (await receiver.hears(at("print")))["id"] == started.id
