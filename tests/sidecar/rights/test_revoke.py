import time

import pytest

from perpro import Denied, InputError, ServiceError, Voucher
from perpro_sidecar.store import revocation_list
from tests import minting
from tests.federation import listed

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


async def test_a_space_copied_with_an_id_does_not_spare_the_voucher(fed, sidecar, decide, chain):
    await sidecar.revoke_id(fed.credentials("manager"), f" {chain[0].unverified.id} ")

    assert await decide(chain[0]) == "revoked"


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


async def test_a_record_outlasts_any_renewal_window(fed, sidecar):
    voucher = fed.issue("clerk", valid_for="1h")
    await sidecar.revoke(fed.credentials("manager"), voucher)

    fed.ahead = 3_000 * DAY
    restarted = await fed.start_sidecar(limits={"renewal_window": "9999d"})

    with pytest.raises(Denied, match="revoked"):
        await restarted.renew(fed.credentials("clerk"), voucher)


def dated(fed, seconds_from_now, subject="clerk", issuer="manager"):
    now = int(time.time())
    members = minting.claims(issuer, subject, iat=now + seconds_from_now, exp=now + 3_600)
    return Voucher(minting.sign(members, fed.key(issuer)))


@pytest.mark.parametrize(("subject", "others"), [(None, "revoked"), ("accountant", None)])
async def test_an_issuer_revokes_all_so_far_for_one_subject_or_anyone(fed, sidecar, decide, chain, subject, others):
    vouchers = [chain[2], fed.issue("clerk"), fed.issue("accountant", issuer="globex-manager")]

    await sidecar.revoke_all(fed.credentials("manager"), subject=subject)

    assert [await decide(voucher) for voucher in vouchers] == ["revoked", others, None]
    assert await decide(chain[2], client=await fed.start_sidecar()) == "revoked"


async def test_revoking_all_allows_for_an_issuers_clock_that_runs_ahead(fed, sidecar, decide):
    ahead = dated(fed, 25)
    assert await decide(ahead) is None

    until = await sidecar.revoke_all(fed.credentials("manager"))

    assert await decide(ahead) == "revoked"
    fed.ahead = 60
    assert await decide(dated(fed, until + 2 - int(time.time()))) is None


@pytest.mark.parametrize(("skew", "covered"), [(0, 0), (20, 20), (-500, 0), (86_400, 30)])
async def test_an_issuer_who_tells_its_time_can_issue_again_at_once(fed, sidecar, decide, skew, covered):
    last = dated(fed, covered)

    await sidecar.revoke_all(fed.credentials("manager"), issuer_time=int(time.time()) + skew)

    fed.ahead = 60
    assert (await decide(last), await decide(dated(fed, covered + 5))) == ("revoked", None)


async def test_only_an_operator_revokes_all_of_another_and_no_slip_widens_it(fed, sidecar, decide, chain):
    with pytest.raises(Denied, match="wrong_subject"):
        await sidecar.revoke_all(fed.credentials("accountant"), issuer="manager")
    with pytest.raises(ServiceError, match="no principal 'clark'"):
        await sidecar.revoke_all(fed.credentials("manager"), subject="clark")
    with pytest.raises(InputError, match="subject is empty"):
        await sidecar.revoke_all(fed.credentials("manager"), subject="")
    assert await decide(chain[2]) is None

    await sidecar.revoke_all(fed.credentials("operator"), issuer="accountant")

    assert [await decide(voucher) for voucher in chain] == [None, "revoked", "revoked"]


async def test_each_principal_lists_the_revocations_that_it_made(fed, sidecar, chain):
    manager = fed.credentials("manager")
    await sidecar.revoke(manager, chain[1])
    until = await sidecar.revoke_all(manager, subject="clerk")

    one, many = await listed(sidecar.revocations(manager))

    assert (one.issuer, one.subject, one.voucher_id) == ("accountant", "clerk", chain[1].unverified.id)
    assert (many.issuer, many.subject, many.voucher_id, many.issued_until) == ("manager", "clerk", None, until)
    assert await listed(sidecar.revocations(manager, after=one.id)) == [many]
    for holder in ("accountant", "clerk"):  # it would tell them who is above
        assert await listed(sidecar.revocations(fed.credentials(holder))) == []


async def test_every_kind_of_revocation_is_loaded_again_at_the_next_start(fed, monkeypatch):
    monkeypatch.setattr(revocation_list, "_BULK", 2)
    fed.edit_trust({"principals": {"a~b": {"organisation": "acme"}}})
    sidecar, operator = await fed.start_sidecar(), fed.credentials("operator")
    by_id, as_renewal, in_bulk, spared = (
        fed.issue("clerk"),
        fed.issue("clerk"),
        fed.issue("accountant"),
        fed.issue("clerk"),
    )
    await sidecar.revoke_id(operator, by_id.unverified.id, issuer="manager")
    await sidecar.revoke_id(operator, spared.unverified.id, issuer="a~b")
    await sidecar.revoke_all(operator, issuer="manager", subject="accountant")
    await sidecar.revoke_id(operator, as_renewal.unverified.id + "~later~still", issuer="manager")
    await sidecar.revoke_id(operator, "the-last", issuer="manager")

    sidecar = await fed.start_sidecar()

    request = {"engine": "ruote", "workflow": "billing", "action": "inspect"}
    vouchers = (by_id, as_renewal, in_bulk, spared)
    found = [await sidecar.verify(fed.credentials(v.unverified.subject), v, **request) for v in vouchers]
    assert [decision.reason for decision in found] == ["revoked", "revoked", "revoked", None]
