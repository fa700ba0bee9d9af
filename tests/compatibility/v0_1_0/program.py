"""A user's program, written for version 0.1.0. Never edit it to make a later version pass.

It runs in a copy of the test-only federation, while that is up. First it reads all that 0.1.0 stored, and then it
goes on working there.
"""

import asyncio
import json
import time
import tomllib
import warnings
from contextlib import aclosing, contextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import grpc

import perpro
from perpro import (
    Activation,
    ApprovalRequest,
    BulkRevocation,
    Check,
    Claims,
    Condition,
    Credentials,
    Decision,
    Denied,
    Deployment,
    ExpiryClamped,
    Explanation,
    FourEyes,
    GatewayClient,
    HalLink,
    Holder,
    InboxItem,
    InputError,
    Limits,
    Observer,
    OnlyInstances,
    PerproError,
    Progress,
    Reason,
    RenewalRequest,
    Revocation,
    Revocations,
    SealingKey,
    ServiceError,
    SidecarClient,
    SigningKey,
    State,
    Step,
    Task,
    Trust,
    Verifier,
    Voucher,
)
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub

NOTES = json.loads(Path("notes.json").read_text())
GATEWAY = "http://" + tomllib.loads(Path("gateway.toml").read_text())["listen"]
SIDECAR = tomllib.loads(Path("engines/ruote/sidecar.toml").read_text())["listen"]
SEALING_KEY = perpro.load_sealing_key("engines/ruote/sealing.pub.jwk")
BILLING = {"engine": "ruote", "workflow": "billing"}


def stored(name):
    return Voucher(Path(f"vouchers/{name}.voucher").read_text().strip())


def key(name):
    return perpro.load_signing_key(f"principals/{name}/key.jwk")


def by_secret(name):
    return Credentials(name, Path(f"principals/{name}/secret").read_text().strip())


def by_key(name):
    return Credentials(name, key=key(name))


def issue(subject, actions, **options):
    options = {**BILLING, "valid_for": "1h", **options}
    return perpro.issue(key("manager"), issuer="manager", subject=subject, actions=actions, **options)


@contextmanager
def failing(kind, reason=None):
    try:
        yield
    except PerproError as error:
        if not isinstance(error, kind) or (reason and error.reason != reason):
            raise
    else:
        raise AssertionError(f"it should have raised {kind.__name__}")


async def listed(items):
    return [item async for item in items]


async def soon(items_of):
    while not (items := await listed(items_of())):  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    return items


# What 0.1.0 stored


async def stored_vouchers_are_decided_as_before():
    order = {"bills": 1000, "currency": "CHF"}
    for presenter, check, reason in [
        ("accountant", Check(stored("accountant"), "start"), None),
        ("clerk", Check(stored("clerk"), "inspect"), None),
        ("auditor", Check(stored("nested"), "inspect"), None),
        ("clerk", Check(stored("limited"), "start", variables=order), None),
        ("clerk", Check(stored("one-instance"), "get", instance=NOTES["completed"]), None),
        ("clerk", Check(stored("clerk"), "abort"), Reason.ACTION_NOT_GRANTED),
        ("clerk", Check(stored("accountant"), "get"), Reason.WRONG_SUBJECT),
        ("clerk", Check(stored("limited"), "start", variables={**order, "bills": 1001}), Reason.CAVEAT_FAILED),
        ("clerk", Check(stored("limited"), "start", variables={**order, "currency": "USD"}), Reason.CAVEAT_FAILED),
        ("clerk", Check(stored("one-instance"), "get", instance=NOTES["aborted"]), Reason.CAVEAT_FAILED),
        ("clerk", Check(stored("four-eyes"), "start"), Reason.APPROVAL_REQUIRED),
        ("accountant", Check(stored("revoked"), "get"), Reason.REVOKED),
        ("clerk", Check(stored("child-of-revoked"), "get"), Reason.REVOKED),
        ("clerk", Check(stored("revoked-with-all"), "get"), Reason.REVOKED),
    ]:
        async with GatewayClient(GATEWAY, by_key(presenter)) as gateway:
            (decision,) = await gateway.verify_batch([check])
        assert (decision.allowed, decision.reason) == (reason is None, reason), (check, decision)


async def stored_revocations_are_listed(manager, globex):
    (one,), (bulk,) = await listed(manager.revocations()), await listed(globex.revocations("ruote"))
    assert isinstance(one, Revocation)
    assert (one.engine, one.issuer, one.voucher_id) == ("ruote", "manager", stored("revoked").unverified.id)
    assert (bulk.subject, bulk.voucher_id) == ("clerk", None)
    assert bulk.issued_until >= stored("revoked-with-all").unverified.issued_at


async def stored_activations_are_whole(accountant, clerk, globex):
    root, completed = stored("accountant"), NOTES["completed"]
    states = [(one.id, one.state) for one in await listed(accountant.activations(root))]
    assert states == [(NOTES["aborted"], State.ABORTED), (completed, State.COMPLETED)], states

    progress = await clerk.inspect(stored("clerk"), completed)
    assert isinstance(progress, Progress)
    assert progress.variables == {"bills": 250, "town": "Zürich", "pages": 500, "billed": True}, progress
    assert progress.steps == [Step(name="print", state="completed")], progress
    with failing(ServiceError, "not_found"):
        await globex.get(stored("other-tenant"), completed)

    again = await accountant.start(root, {"bills": 250, "town": "Zürich"}, idempotency_key="december")
    assert again.id == completed
    with failing(ServiceError, "key_reused"):
        await accountant.start(root, {"bills": 251}, idempotency_key="december")

    (observer,) = await listed(accountant.observers(root, completed))
    assert isinstance(observer, Observer)
    assert (observer.id, observer.ended) == (NOTES["observer"], "finished")


async def the_stored_deployment_runs(accountant):
    root = stored("accountant")
    (deployment,) = await listed(accountant.deployments(root))
    assert isinstance(deployment, Deployment)
    assert deployment.id == NOTES["deployment"]

    started = await accountant.start(root, {"bills": 3})
    assert isinstance(started, Activation)
    (task,) = await soon(lambda: accountant.tasks(root, started.id))
    assert isinstance(task, Task)
    assert isinstance(task.links["process:complete"], HalLink)
    await accountant.pause(root, started.id)
    await accountant.resume(root, started.id)
    await accountant.complete(root, started.id, task.id, {"pages": 6})
    while (progress := await accountant.inspect(root, started.id)).state is not State.COMPLETED:  # noqa: ASYNC110
        await asyncio.sleep(0.05)  # the operator's own definition would wait at a second task
    assert progress.variables == {"bills": 3, "pages": 6, "billed": True}, progress

    await accountant.deploy(root, deployment.definition, replacing=deployment.id)
    await accountant.undeploy(root, deployment.id)
    assert await listed(accountant.deployments(root)) == []


async def waiting_items_can_be_answered(accountant, clerk, sidecar):
    (delivered,) = await listed(clerk.inbox())
    assert isinstance(delivered, InboxItem)
    assert (delivered.kind, delivered.voucher.token) == ("voucher", stored("limited").token)
    await clerk.acknowledge(delivered)

    renewal, approval = await listed(accountant.inbox("ruote"))
    assert isinstance(renewal.request, RenewalRequest)
    assert (renewal.request.subject, renewal.request.actions) == ("clerk", ("get", "inspect"))
    later = datetime(2116, 1, 1, tzinfo=UTC)
    signed = perpro.sign_renewal(renewal.request, key("accountant"), until=later, sealing_key=SEALING_KEY)
    await accountant.approve(renewal, signed)

    assert isinstance(approval.approval_request, ApprovalRequest)
    assert approval.approval_request.digest == NOTES["approval_request"]
    signed = perpro.sign_approval(approval.approval_request, key("accountant"), approver="accountant")
    await accountant.approve(approval, signed)

    renewed, approved = await listed(clerk.inbox())
    assert renewed.renews == stored("clerk").unverified.id
    assert renewed.voucher.unverified.expires_at == later.timestamp()
    await clerk.get(renewed.voucher, NOTES["completed"])
    order = {**BILLING, "action": "start", "variables": {"bills": 7}, "approval_id": "order-17"}
    for expected in (None, Reason.APPROVAL_REQUIRED):  # an approval is good for one use
        decision = await sidecar.verify(by_secret("clerk"), stored("four-eyes"), **order, approvals=[approved.approval])
        assert decision.reason is expected, decision
    await clerk.acknowledge(renewed)
    await clerk.acknowledge(approved)


async def the_stubs_work_and_a_stored_ticket_opens():
    async with grpc.aio.insecure_channel(SIDECAR) as channel:
        stub, held = VoucherServiceStub(channel), NOTES["subscription"]
        opened = await stub.VerifySubscription(
            pb.VerifySubscriptionRequest(ticket=held["ticket"], url=held["url"], resource=held["resource"])
        )
        assert (opened.decision.allowed, opened.secret, opened.tenant) == (True, held["secret"], "acme")

        clerk = pb.Credentials(principal="clerk", secret=by_secret("clerk").secret)
        request = pb.VerifyRequest(credentials=clerk, voucher=stored("clerk").token, action="inspect", **BILLING)
        allowed = await stub.Verify(request)
        assert (allowed.decision.allowed, allowed.subject, allowed.tenant) == (True, "clerk", "acme")
        request.voucher = stored("child-of-revoked").token
        assert (await stub.Verify(request)).decision.reason == pb.REASON_REVOKED
        assert (await stub.GetEnrolment(pb.GetEnrolmentRequest(credentials=clerk))).organisation == "acme"


# New work


def signing_and_verifying_offline():
    trust = perpro.load_trust("trust.toml")
    assert isinstance(trust, Trust)
    assert trust.authenticate(by_secret("clerk"))
    assert not trust.authenticate(Credentials("clerk", "a guess"))
    verifier = Verifier(trust, "ruote", [perpro.load_sealing_key("engines/ruote/sealing.jwk")], Limits(max_depth=4))

    root = issue("accountant", ["start", "get"], valid_for=timedelta(days=1), depth=1)
    passing_on = {"subject": "clerk", "sealing_key": SEALING_KEY}
    caveats = [Condition("amount", at_most=Decimal("99.50")), OnlyInstances(["a"])]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        child = perpro.delegate(root, key("accountant"), **passing_on, valid_for="2d", caveats=caveats)
    assert [one.category for one in caught] == [ExpiryClamped]
    assert isinstance(child.unverified, Claims)
    assert (child.unverified.issuer, child.unverified.expires_at) == ("accountant", root.unverified.expires_at)
    assert child.token not in repr(child)

    def decide(**changes):
        usual = {"presenter": "clerk", "workflow": "billing", "action": "get", "instance": "a", "now": time.time()}
        return verifier.verify(child, **{**usual, "revocations": Revocations(), **changes})

    assert isinstance(decide(), Decision)
    assert decide(variables={"amount": Decimal("99.50")}).require().tenant == "acme"
    assert decide(variables={"amount": Decimal("99.51")}).reason is Reason.CAVEAT_FAILED
    assert decide(now=time.time() + 2 * 86_400).reason is Reason.EXPIRED
    with failing(Denied, Reason.REVOKED):
        decide(revocations=Revocations([("manager", root.unverified.id)])).require()
    with failing(Denied, Reason.RIGHTS_EXCEEDED):
        perpro.delegate(root, key("accountant"), **passing_on, actions=["abort"])
    with failing(InputError):
        perpro.load_trust("no-such-file.toml")

    for kind in (SigningKey, SealingKey):
        made = kind.generate("p256")
        assert kind.from_jwk(made.to_jwk(private=True)).is_private
        assert (made.public().kid, made.public().is_private) == (made.kid, False)


async def a_service_asks_its_sidecar(sidecar):
    clerk, voucher, links = by_key("clerk"), stored("clerk"), {"look": "inspect", "stop": "abort"}
    assert await sidecar.is_ready()
    assert [one.kid for one in await sidecar.sealing_keys()] == [SEALING_KEY.kid]
    decision = await sidecar.verify(clerk, voucher, **BILLING, action="get", links=links)
    assert (bool(decision), decision.presenter, decision.links) == (True, "clerk", ("look",))
    assert await sidecar.filter_links(clerk, voucher, **BILLING, links=links) == ("look",)
    assert list(map(bool, await sidecar.verify_batch(clerk, [Check(voucher, "get"), Check(voucher, "abort")]))) == [
        1,
        0,
    ]
    assert await sidecar.introspect(clerk, voucher)

    explained = await sidecar.explain(by_secret("operator"), Check(stored("child-of-revoked"), "get"))
    assert isinstance(explained, Explanation)
    assert (explained.reason, explained.links[explained.at]["iss"]) == (Reason.REVOKED, "manager")

    engine = by_secret("ruote-engine")
    signed = await sidecar.delegate(engine, issue("ruote-engine", ["get"]), subject="operator", valid_for="10m")
    (item,) = await listed(sidecar.inbox(by_secret("operator")))
    assert item.voucher.token == signed.token
    await sidecar.acknowledge(by_secret("operator"), item.id)
    await sidecar.revoke(engine, signed)
    assert [one.voucher_id for one in await listed(sidecar.revocations(engine))] == [signed.unverified.id]


async def next_item(gateway, kind):
    async with aclosing(gateway.watch_inbox("ruote")) as items:
        return await anext(item async for item in items if item.kind == kind)


async def a_holder_has_its_voucher_renewed(manager, clerk):
    renewals = asyncio.Queue()
    async with Holder(clerk, issue("clerk", ["get"], valid_for="1s"), on_renewal=renewals.put) as holder:
        item = await next_item(manager, "renewal_request")
        signed = perpro.sign_renewal(item.request, key("manager"), valid_for="1h", sealing_key=SEALING_KEY)
        await manager.approve(item, signed)
        assert (await renewals.get()).token == holder.voucher.token == signed.token
        assert (await holder.call(clerk.get, NOTES["completed"])).state is State.COMPLETED


async def a_start_is_approved_and_then_all_is_revoked(manager, clerk):
    caveats = [FourEyes(["start"], ["manager"], unless=[Condition("bills", at_most=10)])]
    voucher = issue("clerk", ["start", "get", "abort", "signal"], caveats=caveats)
    starting = asyncio.create_task(clerk.with_approval(clerk.start, voucher, {"bills": 11}))
    item = await next_item(manager, "approval_request")
    await manager.approve(item, perpro.sign_approval(item.approval_request, key("manager"), approver="manager"))
    started = await starting
    with failing(ServiceError, "unsupported"):  # Ruote has no signals
        await listed(clerk.signals(voucher, started.id))
    assert (await clerk.abort(voucher, started.id)).state is State.ABORTED

    outcome = await manager.revoke_all(subject="clerk")
    assert isinstance(outcome, BulkRevocation)
    assert (outcome.engines, outcome.skipped) == (["ruote"], [])
    with failing(Denied, Reason.REVOKED):
        await clerk.get(voucher, started.id)


async def main():
    async with (
        asyncio.timeout(90),
        GatewayClient(GATEWAY, by_key("manager")) as manager,
        GatewayClient(GATEWAY, by_secret("accountant")) as accountant,
        GatewayClient(GATEWAY, by_key("clerk"), timeout=20) as clerk,
        GatewayClient(GATEWAY, by_secret("globex-manager")) as globex,
        SidecarClient(SIDECAR, timeout=20) as sidecar,
    ):
        await stored_vouchers_are_decided_as_before()
        await stored_revocations_are_listed(manager, globex)
        await stored_activations_are_whole(accountant, clerk, globex)
        await the_stored_deployment_runs(accountant)
        await waiting_items_can_be_answered(accountant, clerk, sidecar)
        await the_stubs_work_and_a_stored_ticket_opens()

        signing_and_verifying_offline()
        await a_service_asks_its_sidecar(sidecar)
        await a_holder_has_its_voucher_renewed(manager, clerk)
        await a_start_is_approved_and_then_all_is_revoked(manager, clerk)
    print("All is as it was.")


asyncio.run(main())
