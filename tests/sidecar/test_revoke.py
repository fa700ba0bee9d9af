import json

import pytest

from perpro import Denied, ServiceError
from tests import minting
from tests.federation import eventually

DAY = 86_400


@pytest.fixture
def chain(fed):
    """manager → accountant → clerk → jbpm-engine"""
    first = fed.issue("accountant")
    second = fed.delegate(first, "clerk")
    return first, second, fed.delegate(second, "jbpm-engine")


@pytest.mark.parametrize("who", ["accountant", "manager", "clerk", "operator"])
async def test_issuer_higher_issuer_subject_and_operator_may_revoke(fed, sidecar, decide, chain, who):
    sibling = fed.delegate(chain[0], "clerk")

    await sidecar.revoke(fed.credentials(who), chain[1])

    assert [await decide(voucher) for voucher in (*chain, sibling)] == [None, "revoked", "revoked", None]


@pytest.mark.parametrize("who", ["globex-manager", "jbpm-engine", "ruote-engine"])
async def test_nobody_else_may(fed, sidecar, decide, chain, who):
    with pytest.raises(Denied, match="wrong_subject"):
        await sidecar.revoke(fed.credentials(who), chain[1])

    assert await decide(chain[1]) is None


async def test_a_voucher_cannot_be_revoked_by_imitating_it(fed, sidecar, decide):
    victim, stranger = fed.issue("clerk"), fed.credentials("globex-manager")

    def imitation(issuer):
        members = minting.claims(issuer, "globex-manager", jti=victim.unverified.id)
        return minting.sign(members, fed.key("globex-manager"))

    await sidecar.revoke(stranger, imitation("globex-manager"))
    await sidecar.revoke_id(stranger, victim.unverified.id)
    with pytest.raises(Denied, match="bad_signature"):
        await sidecar.revoke(stranger, imitation("manager"))
    with pytest.raises(Denied, match="wrong_subject"):
        await sidecar.revoke_id(stranger, victim.unverified.id, issuer="manager")

    assert await decide(victim) is None


@pytest.mark.parametrize(("who", "issuer"), [("manager", None), ("operator", "manager")])
async def test_issuer_and_operator_can_revoke_by_id(fed, sidecar, decide, chain, who, issuer):
    await sidecar.revoke_id(fed.credentials(who), chain[0].unverified.id, issuer=issuer)

    assert await decide(chain[2]) == "revoked"


async def test_a_revocation_that_would_do_nothing_is_refused(fed, sidecar):
    with pytest.raises(Denied, match="wrong_target"):
        await sidecar.revoke(fed.credentials("manager"), fed.issue(engine="jbpm"))
    with pytest.raises(ServiceError, match="no principal 'manger'"):
        await sidecar.revoke_id(fed.credentials("operator"), "x", issuer="manger")


async def test_a_revocation_survives_a_restart_and_a_repeat_adds_nothing(fed, sidecar, decide, chain):
    for _ in range(3):
        await sidecar.revoke(fed.credentials("manager"), chain[0])

    assert await decide(chain[2], client=await fed.start_sidecar()) == "revoked"
    assert len(fed.sql("sidecar", "SELECT * FROM revocations")) == 1


async def test_a_second_sidecar_on_the_same_database_learns_of_it(fed, sidecar, decide, chain):
    second = await fed.start_sidecar(name="second")
    assert await decide(chain[2], client=second) is None

    await sidecar.revoke(fed.credentials("manager"), chain[0])

    assert await eventually(lambda: decide(chain[2], client=second)) == "revoked"


async def test_a_record_outlasts_the_longest_renewal_window_and_then_goes(fed, sidecar):
    voucher = fed.issue("clerk", valid_for="1h")
    await sidecar.revoke(fed.credentials("manager"), voucher)

    fed.ahead = 365 * DAY
    restarted = await fed.start_sidecar(limits={"renewal_window": "365d"})
    with pytest.raises(Denied, match="revoked"):
        await restarted.renew(fed.credentials("clerk"), voucher)

    fed.ahead = 367 * DAY
    restarted = await fed.start_sidecar(limits={"renewal_window": "365d"})
    assert fed.sql("sidecar", "SELECT * FROM revocations") == []
    with pytest.raises(Denied, match="expired"):
        await restarted.renew(fed.credentials("clerk"), voucher)


async def test_a_doctored_copy_does_not_shorten_the_record(fed, sidecar, decide):
    voucher = fed.issue("clerk")
    header, payload, signature = voucher.token.split(".")
    doctored = minting.b64(json.dumps({**json.loads(minting.unb64(payload)), "exp": 1}).encode())

    await sidecar.revoke(fed.credentials("manager"), f"{header}.{doctored}.{signature}")

    assert await decide(voucher, client=await fed.start_sidecar()) == "revoked"
