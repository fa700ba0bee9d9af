import time

import pytest

from perpro import Denied, ServiceError, Voucher
from tests import minting
from tests.federation import listed


async def inbox(fed, sidecar, name):
    return await listed(sidecar.inbox(fed.credentials(name)))


async def test_a_delivered_voucher_waits_for_its_subject_alone_until_acknowledged(fed, sidecar):
    voucher = fed.delegate(fed.issue("accountant"), "clerk")

    await sidecar.deliver(fed.credentials("accountant"), voucher)
    await sidecar.deliver(fed.credentials("accountant"), voucher)

    (item,) = await inbox(fed, sidecar, "clerk")
    assert (item.kind, item.engine, item.voucher) == ("voucher", "ruote", voucher)
    assert await inbox(fed, sidecar, "accountant") == []
    await sidecar.acknowledge(fed.credentials("accountant"), item.id)
    assert await inbox(fed, await fed.start_sidecar(), "clerk") == [item]


async def test_nothing_of_a_delegation_is_stored_once_it_is_acknowledged(fed, sidecar, decide):
    voucher = fed.issue("clerk")
    await sidecar.deliver(fed.credentials("manager"), voucher)
    assert voucher.token.split(".")[2] not in str(fed.sql("sidecar", "SELECT * FROM inbox"))

    await sidecar.acknowledge(fed.credentials("clerk"), (await inbox(fed, sidecar, "clerk"))[0].id)

    assert fed.sql("sidecar", "SELECT * FROM inbox") == fed.sql("sidecar", "SELECT * FROM revocations") == []
    assert await decide(voucher) is None


async def test_only_a_sound_voucher_is_delivered(fed, sidecar):
    parent, revoked = fed.issue("accountant", ["inspect"]), fed.issue("accountant")
    await sidecar.revoke(fed.credentials("manager"), revoked)

    def signed(**changes):
        times = {"iat": int(time.time()), "exp": int(time.time()) + 60}
        members = {"parent": minting.fold(parent.token, fed.sealing_key()), "actions": ["inspect"], **times, **changes}
        return minting.sign(minting.claims("accountant", "clerk", **members), fed.key("accountant"))

    refusals = {
        "rights_exceeded": signed(actions=["abort"]),
        "expired": signed(iat=1, exp=2),
        "caveat_failed": signed(caveats=[{"moon": "full"}]),
        "revoked": fed.delegate(revoked, "clerk"),
        "untrusted_root": fed.issue("clerk", issuer="accountant"),
        "wrong_target": fed.issue("clerk", issuer="accountant", engine="jbpm"),
        "wrong_subject.*'clark' is not enrolled": fed.delegate(parent, "clark"),
        "wrong_subject.*Only its issuer": fed.issue("clerk"),
        "malformed": "nonsense",
    }
    for reason, voucher in refusals.items():
        with pytest.raises(Denied, match=reason):
            await sidecar.deliver(fed.credentials("accountant"), voucher)

    assert await inbox(fed, sidecar, "clerk") == []
    await sidecar.deliver(fed.credentials("accountant"), signed(nbf=int(time.time()) + 50))
    assert len(await inbox(fed, sidecar, "clerk")) == 1


async def test_one_sender_cannot_fill_an_inbox(fed):
    sidecar = await fed.start_sidecar(limits={"inbox_items_per_sender": 2})
    for _ in range(2):
        await sidecar.deliver(fed.credentials("manager"), fed.issue("clerk"))

    with pytest.raises(ServiceError, match="limit_reached: 2 of your items"):
        await sidecar.deliver(fed.credentials("manager"), fed.issue("clerk"))

    await sidecar.deliver(fed.credentials("globex-manager"), fed.issue("clerk", issuer="globex-manager"))
    assert len(await inbox(fed, sidecar, "clerk")) == 3


async def test_an_inbox_larger_than_a_grpc_message_is_read_whole_and_in_order(fed):
    actions = [f"{number:0180}" for number in range(250)]
    fed.edit_trust({"engines": {"ruote": {"workflows": {"billing": {"actions": actions}}}}})
    sidecar = await fed.start_sidecar()
    sent = [fed.issue("clerk", actions) for _ in range(75)]
    for voucher in sent:
        await sidecar.deliver(fed.credentials("manager"), voucher)

    assert sum(len(voucher.token) for voucher in sent) > 4 << 20
    assert [item.voucher for item in await inbox(fed, sidecar, "clerk")] == sent


async def test_an_item_moved_to_another_inbox_in_the_database_does_not_open(fed, sidecar):
    await sidecar.deliver(fed.credentials("manager"), fed.issue("clerk"))

    await fed.alter("sidecar", "UPDATE inbox SET recipient = 'globex-manager'")

    assert await inbox(fed, sidecar, "globex-manager") == []


async def test_the_sidecar_signs_for_its_engine_and_delivers(fed, sidecar, decide):
    parent = fed.issue("ruote-engine", ["get", "inspect"], valid_for="1h")

    child = await sidecar.delegate(
        fed.credentials("ruote-engine"), parent, subject="clerk", actions=["inspect"], valid_for="14d", depth=0
    )

    claims = child.unverified
    assert (claims.issuer, claims.depth, claims.expires_at) == ("ruote-engine", 0, parent.unverified.expires_at)
    assert [item.voucher for item in await inbox(fed, sidecar, "clerk")] == [child]
    assert (await decide(child), await decide(child, "get")) == (None, "action_not_granted")


async def test_the_engine_can_outsource_a_right_that_it_holds_at_another_engine(fed, sidecar):
    engine, there = fed.credentials("ruote-engine"), await fed.start_sidecar("jbpm")

    child = await sidecar.delegate(engine, fed.issue("ruote-engine", engine="jbpm"), subject="clerk", valid_for="1h")

    assert await inbox(fed, sidecar, "clerk") == []
    await there.deliver(engine, child)
    assert await there.verify(fed.credentials("clerk"), child, engine="jbpm", workflow="delivery", action="start")


async def test_the_sidecar_signs_nothing_else(fed, sidecar):
    held = fed.issue("ruote-engine", ["inspect"])
    forged = Voucher(minting.sign(minting.claims("manager", "ruote-engine", wei="jbpm"), fed.key("clerk")))
    attempts = [
        ("wrong_subject", "manager", held, None),
        ("wrong_subject", "manager", fed.issue("manager"), None),
        ("wrong_subject", "jbpm-engine", fed.issue("jbpm-engine"), None),
        ("wrong_subject", "ruote-engine", fed.issue("clerk"), None),
        ("rights_exceeded", "ruote-engine", held, ["abort"]),
        ("bad_signature", "ruote-engine", forged, None),
        ("untrusted_root", "ruote-engine", fed.issue("ruote-engine", issuer="clerk"), None),
    ]
    for reason, caller, parent, actions in attempts:
        with pytest.raises(Denied, match=reason):
            await sidecar.delegate(fed.credentials(caller), parent, subject="clerk", actions=actions)

    with pytest.raises(ServiceError, match="'sub' must be"):
        await sidecar.delegate(fed.credentials("ruote-engine"), held, subject="")
