"""A company of version 0.1.0 moves from the provider's trust file to a roster of its own, and loses nothing."""

import json
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
import tomlkit

import perpro
from perpro import Check, Denied, Reason, ServiceError, Voucher
from perpro._clients.transport import approval_headers
from perpro._files.text import replace_file
from tests.compatibility.running import copy_to_free_ports
from tests.e2e.company_folders import Folders
from tests.federation import eventually, listed

SAMPLE = Path(__file__).parent / "v0_1_0/test-only-federation"
NOTES = json.loads((SAMPLE / "notes.json").read_text())
STAFF = ("manager", "accountant", "clerk")
OWN = "--engine ruote --workflow billing --actions start,get,inspect,complete --for 1h"


def stored(name):
    return Voucher((SAMPLE / f"vouchers/{name}.voucher").read_text().strip())


def key_of(name):
    return perpro.load_signing_key(SAMPLE / "principals" / name.partition("@")[0] / "key.jwk")


def new(name):
    return f"{name}@acme.example"


class Moved:
    """The federation while Acme's staff have both their names."""

    def __init__(self, folders, clients):
        self.folders, self.clients = folders, clients

    def __getitem__(self, name):
        return self.clients[name]

    async def reason(self, name, voucher, action="get"):
        (decision,) = await self[name].verify_batch([Check(voucher, action)])
        return decision.reason

    async def jobs(self, name, voucher):
        return {job.id: job.state for job in await listed(self[name].activations(voucher))}


@pytest.fixture
async def moved(tmp_path, forks):
    copy_to_free_ports(SAMPLE, tmp_path / "billing")
    async with AsyncExitStack() as stack:
        folders = stack.enter_context(Folders(tmp_path, forks))
        url = json.loads(folders.perpro("provider adopt billing --name billing.example --json"))["gateway"]
        folders.up("billing")
        folders.perpro("org create acme --name acme.example")
        folders.perpro("provider admit acme/card.jwt --provider billing --tenant acme --workflow ruote/billing --yes")
        folders.perpro("org connect billing/card.jwt --org acme --yes")
        for name in STAFF:
            folders.perpro(
                f"org join {name} --name {name} --from acme/joining.json --key billing/principals/{name}/key.jwk"
            )
            owner = "--owner ruote/billing" if name == "manager" else ""
            folders.perpro(f"org add {name} --org acme --public-key {name}/key.pub.jwk {owner}")
        homes = {name: f"billing/principals/{name}" for name in (*STAFF, "auditor", "globex-manager")}
        homes |= {new(name): homes[name] for name in STAFF}
        clients = {name: await stack.enter_async_context(folders.client(url, name, at)) for name, at in homes.items()}
        yield Moved(folders, clients)


@pytest.mark.slow
async def test_a_company_moves_to_a_roster_with_its_vouchers_and_instances(moved):
    """One test, because most of its cost is that of starting the federation."""
    root = moved.folders.voucher(f"issue --as manager --to manager {OWN}")
    assert (root.unverified.issuer, root.unverified.subject) == (new("manager"), new("manager"))

    await old_vouchers_work_and_old_revocations_hold(moved)
    running = await members_have_the_old_instances(moved, root)
    await rights_pass_between_old_names_and_new(moved)
    await the_other_tenant_stays_apart(moved, root)
    await nobody_approves_their_own_request_under_their_other_name(moved)
    await the_old_names_leave(moved, root, running)


async def old_vouchers_work_and_old_revocations_hold(moved):
    for name, file in (("accountant", "accountant"), ("clerk", "clerk"), ("auditor", "nested")):
        assert (await moved[name].inspect(stored(file), NOTES["completed"])).variables["pages"] == 500
    for name, file in (("accountant", "revoked"), ("clerk", "child-of-revoked"), ("clerk", "revoked-with-all")):
        assert await moved.reason(name, stored(file)) is Reason.REVOKED
    laundered = moved.folders.voucher(
        f"delegate billing/vouchers/revoked.voucher --as billing/principals/accountant --to {new('clerk')}"
    )
    assert await moved.reason(new("clerk"), laundered) is Reason.REVOKED


async def members_have_the_old_instances(moved, root):
    manager = moved[new("manager")]
    assert await moved.jobs(new("manager"), root) == {NOTES["completed"]: "completed", NOTES["aborted"]: "aborted"}
    assert (await manager.inspect(root, NOTES["completed"])).variables["town"] == "Zürich"
    first, second = [(await moved["accountant"].start(stored("accountant"), {"bills": n})).id for n in (1, 2)]
    await finish(manager, root, first)
    return second


async def finish(client, voucher, job):
    async def has_ended():
        return (await client.get(voucher, job)).state == "completed"

    (task,) = await eventually(lambda: listed(client.tasks(voucher, job)), pause=0.05)
    await client.complete(voucher, job, task.id, {})
    await eventually(has_ended, pause=0.05)


async def rights_pass_between_old_names_and_new(moved):
    run = moved.folders.perpro
    old_holder = "billing/vouchers/accountant.voucher --as billing/principals/accountant"
    run(f"delegate {old_holder} --to {new('clerk')} --for 1h --out there.voucher --send")
    assert len(await listed(moved[new("clerk")].inbox())) == 1
    back = moved.folders.voucher("delegate there.voucher --as clerk --to auditor@")
    assert NOTES["completed"] in await moved.jobs("auditor", back)

    run("revoke there.voucher --as billing/principals/accountant")
    assert await moved.reason("auditor", back) is Reason.REVOKED


async def the_other_tenant_stays_apart(moved, root):
    globex, theirs = moved["globex-manager"], stored("other-tenant")
    job = await globex.start(theirs, {"bills": 3})
    assert list(await moved.jobs("globex-manager", theirs)) == [job.id]
    assert job.id not in await moved.jobs(new("manager"), root)
    for client, voucher, foreign in ((globex, theirs, NOTES["completed"]), (moved[new("manager")], root, job.id)):
        with pytest.raises(ServiceError, match="not_found"):
            await client.inspect(voucher, foreign)


async def nobody_approves_their_own_request_under_their_other_name(moved):
    for presenter, twin in ((new("clerk"), "clerk"), ("clerk", new("clerk"))):
        await only_a_colleague_approves(moved, presenter, twin, new("accountant"))


async def only_a_colleague_approves(moved, presenter, twin, colleague):
    four_eyes = f"--approval-for start --approvers {twin},{colleague}"
    voucher = moved.folders.voucher(f"issue --as billing/principals/manager --to {presenter} {OWN} {four_eyes}")

    async def start(approval=""):
        reset = approval_headers.set({"Approval-Id": "order-1", "Approval": approval})
        try:
            return await moved[presenter].start(voucher, {"bills": 4})
        finally:
            approval_headers.reset(reset)

    with pytest.raises(Denied, match="approval_required"):
        await start()
    item = (await listed(moved[twin].inbox()))[-1]
    own, theirs = (perpro.sign_approval(item.approval_request, key_of(one), approver=one) for one in (twin, colleague))
    with pytest.raises(Denied, match="approval is refused"):
        await moved[twin].approve(item, own)
    with pytest.raises(Denied, match="approval_required"):
        await start(own)
    await start(theirs)


async def the_old_names_leave(moved, root, running):
    before, path = await moved.jobs(new("manager"), root), moved.folders.root / "billing/trust.toml"
    trust = tomlkit.parse(path.read_text())
    for name in (*STAFF, "auditor"):
        del trust["principals"][name]
    for engine, workflow in (("ruote", "billing"), ("courier", "delivery")):
        trust["engines"][engine]["workflows"][workflow]["owners"] = ["globex-manager"]
    replace_file(path, tomlkit.dumps(trust), private=False)
    moved.folders.perpro("check-config billing")

    async def refusal():
        try:
            await moved["accountant"].get(stored("accountant"), running)
        except Denied as denial:
            return denial.reason

    assert await eventually(refusal, pause=0.05) is Reason.WRONG_SUBJECT  # the key now proves the new name alone
    assert (await moved.jobs(new("manager"), root)).keys() == before.keys()
    assert (await moved[new("manager")].inspect(root, NOTES["completed"])).variables["pages"] == 500
    await finish(moved[new("manager")], root, running)
