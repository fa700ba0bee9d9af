import time
from dataclasses import replace

import pytest

from perpro import Denied, InputError, ServiceError, Voucher, sign_renewal
from tests import minting
from tests.federation import listed

HOUR, DAY = 3_600, 86_400
PEOPLE = ("manager", "accountant", "clerk", "jbpm-engine")


@pytest.fixture
def chain(fed):
    """manager → accountant (10d) → clerk (1d, less) → jbpm-engine (1h, less still)"""
    first = fed.issue("accountant", ["start", "get", "inspect"], valid_for="10d")
    second = fed.delegate(first, "clerk", ["get", "inspect"], valid_for="1d", depth=2)
    return first, second, fed.delegate(second, "jbpm-engine", ["inspect"], valid_for="1h")


@pytest.fixture
def ask(fed, sidecar):
    """Ask for a renewal, and give the one request that is then in anyone's inbox."""

    async def ask(voucher, who=None):
        await sidecar.renew(fed.credentials(who or voucher.unverified.subject), voucher)
        (item,) = [item for name in PEOPLE for item in await listed(sidecar.inbox(fed.credentials(name)))]
        return item

    return ask


def signed(fed, request, valid_for="5d", **changes):
    changed = replace(request, **changes)
    return sign_renewal(changed, fed.key(changed.issuer), valid_for=valid_for, sealing_key=fed.sealing_key())


@pytest.mark.parametrize(
    ("later", "issuer", "via", "parent"),
    [
        (0, "clerk", (), 1),
        (2 * HOUR, "clerk", (), 1),
        (2 * DAY, "accountant", ("clerk",), 0),
        (11 * DAY, "manager", ("accountant", "clerk"), None),
    ],
)
async def test_the_request_goes_to_the_nearest_issuer_with_time_left(fed, ask, chain, later, issuer, via, parent):
    fed.ahead = later

    request = (await ask(chain[2])).request

    assert (request.issuer, request.subject, request.via) == (issuer, "jbpm-engine", via)
    assert (request.actions, request.depth) == (("inspect",), 1)
    assert request.parent == (None if parent is None else chain[parent])


async def test_an_issuer_whose_voucher_ends_at_the_same_time_is_passed_over(fed, ask, chain):
    assert (await ask(fed.delegate(chain[1], "jbpm-engine"))).request.issuer == "accountant"


@pytest.mark.parametrize(("later", "valid_for"), [(2 * HOUR, "5h"), (2 * DAY, "5d"), (11 * DAY, "20d")])
async def test_only_the_issuers_signature_gives_more_time(fed, sidecar, decide, ask, chain, later, valid_for):
    fed.ahead = later
    item = await ask(chain[2])
    issuer = fed.credentials(item.request.issuer)

    await sidecar.approve(issuer, item.id, signed(fed, item.request, valid_for))

    (answer,) = await listed(sidecar.inbox(fed.credentials("jbpm-engine")))
    assert (answer.kind, answer.renews) == ("voucher", chain[2].unverified.id)
    assert (await decide(answer.voucher), await decide(answer.voucher, "get")) == (None, "action_not_granted")
    assert await decide(chain[2]) == "expired"
    assert await listed(sidecar.inbox(issuer)) == []


async def test_a_refusal_does_not_say_who_refused(fed, sidecar, ask, chain):
    fed.ahead = 11 * DAY
    item = await ask(chain[2])

    await sidecar.decline(fed.credentials("manager"), item.id)

    (answer,) = await listed(sidecar.inbox(fed.credentials("jbpm-engine")))
    assert (answer.kind, answer.renews) == ("renewal_declined", chain[2].unverified.id)
    assert "manager" not in answer.model_dump_json()


async def test_repeated_requests_are_one(ask, chain):
    assert await ask(chain[2]) == await ask(chain[2])


async def test_a_renewal_gains_nothing_that_a_skipped_link_withheld(fed, sidecar, ask, chain):
    fed.ahead = 2 * DAY
    item, accountant = await ask(chain[2]), fed.credentials("accountant")
    request, elsewhere = item.request, fed.issue("accountant", issuer="globex-manager")
    wrong = [
        ("rights_exceeded", signed(fed, request, actions=("inspect", "start"))),
        ("rights_exceeded", signed(fed, request, actions=("inspect", "get"))),
        ("rights_exceeded", signed(fed, request, depth=None)),
        ("rights_exceeded", signed(fed, request, depth=2)),
        ("wrong_subject", signed(fed, request, subject="clerk")),
        ("broken_chain", signed(fed, request, lineage="another")),
        ("broken_chain", signed(fed, request, parent=elsewhere)),
    ]

    for reason, voucher in wrong:
        with pytest.raises(Denied, match=reason):
            await sidecar.approve(accountant, item.id, voucher)

    assert await listed(sidecar.inbox(accountant)) == [item]


async def test_a_renewal_is_for_the_same_workflow_and_for_longer(fed, ask):
    payroll = {"owners": ["manager"], "actions": ["inspect"]}
    fed.edit_trust({"engines": {"ruote": {"workflows": {"payroll": payroll}}}})
    item = await ask(fed.issue("clerk", ["inspect"], valid_for="1d"))
    sidecar, manager = await fed.start_sidecar(), fed.credentials("manager")

    with pytest.raises(Denied, match="wrong_target"):
        await sidecar.approve(manager, item.id, signed(fed, item.request, workflow="payroll"))
    with pytest.raises(Denied, match="no later than the old one"):
        await sidecar.approve(manager, item.id, signed(fed, item.request, "1h"))


@pytest.mark.parametrize("link", [0, 1, 2])
async def test_a_chain_that_was_revoked_and_then_expired_is_not_renewable(fed, sidecar, ask, chain, link):
    await sidecar.revoke(fed.credentials("manager"), chain[link])
    fed.ahead = 11 * DAY

    with pytest.raises(Denied, match="revoked"):
        await ask(chain[2])


async def test_a_revocation_while_the_request_waits_stops_the_approval(fed, sidecar, ask, chain):
    fed.ahead = 11 * DAY
    item = await ask(chain[2])
    await sidecar.revoke(fed.credentials("accountant"), chain[1])

    with pytest.raises(Denied, match="revoked"):
        await sidecar.approve(fed.credentials("manager"), item.id, signed(fed, item.request, "20d"))

    assert await listed(sidecar.inbox(fed.credentials("manager"))) == []
    assert [item.kind for item in await listed(sidecar.inbox(fed.credentials("jbpm-engine")))] == ["renewal_declined"]


async def test_the_window_closes_after_thirty_days(fed, ask, chain):
    fed.ahead = 30 * DAY + 2 * HOUR

    with pytest.raises(Denied, match=r"expired .* ago, and can be renewed for only"):
        await ask(chain[2])
    assert (await ask(chain[1])).request.issuer == "manager"


async def test_only_the_holder_asks_and_only_the_asked_answer_once(fed, sidecar, ask, chain):
    with pytest.raises(Denied, match="wrong_subject"):
        await ask(chain[2], who="globex-manager")
    item = await ask(chain[2])

    with pytest.raises(ServiceError, match="not_found"):
        await sidecar.decline(fed.credentials("manager"), item.id)
    await sidecar.decline(fed.credentials("clerk"), item.id)
    with pytest.raises(ServiceError, match="not_found"):
        await sidecar.approve(fed.credentials("clerk"), item.id, signed(fed, item.request, "5h"))


async def test_a_request_whose_parent_is_for_something_else_is_not_signed(fed, ask, chain):
    request = (await ask(chain[2])).request

    with pytest.raises(InputError, match="does not match"):
        signed(fed, request, parent=fed.issue("clerk", engine="jbpm"))


async def test_a_chain_that_was_revoked_in_bulk_and_then_expired_is_not_renewable(fed, sidecar, ask, chain):
    await sidecar.revoke_all(fed.credentials("accountant"))
    fed.ahead = 11 * DAY

    with pytest.raises(Denied, match="revoked"):
        await ask(chain[2])


async def test_the_time_of_the_first_grant_outlives_renewals_and_a_holder_cannot_reset_it(fed, sidecar, ask):
    first = int(time.time()) - 50 * DAY
    voucher = Voucher(
        minting.sign(minting.claims("manager", "clerk", iat=first, exp=first + 51 * DAY), fed.key("manager"))
    )
    for valid_for in ("2d", "3d"):
        item = await ask(fed.delegate(voucher, "clerk"))  # a link with a fresh iat, which the renewal skips
        assert item.request.granted_at == first
        await sidecar.approve(fed.credentials("manager"), item.id, voucher := signed(fed, item.request, valid_for))
        await sidecar.acknowledge(
            fed.credentials("clerk"), (await listed(sidecar.inbox(fed.credentials("clerk"))))[0].id
        )


async def test_an_engine_that_acts_for_a_person_asks_and_gets_the_answer(fed, decide):
    fed.edit_trust({"principals": {"jbpm-engine": {"acts_for": ["clerk"]}}})
    sidecar, engine = await fed.start_sidecar(), fed.credentials("jbpm-engine")
    await sidecar.renew(engine, fed.issue("clerk", valid_for="1h"))
    (item,) = await listed(sidecar.inbox(fed.credentials("manager")))

    await sidecar.approve(fed.credentials("manager"), item.id, signed(fed, item.request))

    (answer,) = await listed(sidecar.inbox(engine))
    assert answer.voucher.unverified.subject == "clerk"
    assert await decide(answer.voucher, who="jbpm-engine", client=sidecar) is None


async def renewed(fed, sidecar, ask, voucher, valid_for):
    item, holder = await ask(voucher), fed.credentials(voucher.unverified.subject)
    new = signed(fed, item.request, valid_for)
    await sidecar.approve(fed.credentials(item.request.issuer), item.id, new)
    await sidecar.acknowledge(holder, (await listed(sidecar.inbox(holder)))[0].id)
    return new


@pytest.mark.parametrize("which", [0, 1, 2])
async def test_a_voucher_and_its_renewals_are_revoked_together(fed, sidecar, ask, decide, chain, which):
    family = [chain[2]]
    for valid_for in ("2h", "3h"):
        family.append(await renewed(fed, sidecar, ask, family[-1], valid_for))

    await sidecar.revoke(fed.credentials("clerk"), family[which])

    assert len({voucher.unverified.id for voucher in family}) == 3
    assert [await decide(voucher) for voucher in (*family, chain[1])] == ["revoked"] * 3 + [None]


async def test_revoking_a_renewal_that_skipped_links_is_not_undone_by_asking_again(fed, sidecar, ask, decide, chain):
    fed.ahead = 2 * DAY
    await sidecar.revoke(fed.credentials("jbpm-engine"), await renewed(fed, sidecar, ask, chain[2], "5d"))

    for fed.ahead in (2 * DAY, 11 * DAY):  # the second would go further up
        with pytest.raises(Denied, match="renewal of this voucher was revoked"):
            await ask(chain[2])
    assert (await ask(chain[1])).request.subject == "clerk"


async def test_asking_again_while_the_answer_waits_adds_nothing(fed, sidecar, ask, chain):
    item = await ask(chain[2])
    await sidecar.approve(fed.credentials("clerk"), item.id, signed(fed, item.request, "5h"))

    assert (await ask(chain[2])).kind == "voucher"


async def test_the_bound_counts_unread_answers_and_does_not_show_who_is_asked(fed):
    sidecar = await fed.start_sidecar(limits={"inbox_items_per_sender": 2})
    clerk, manager, voucher = (
        fed.credentials("clerk"),
        fed.credentials("manager"),
        fed.delegate(fed.issue("accountant"), "clerk"),
    )
    for _ in range(2):
        await sidecar.deliver(clerk, fed.delegate(voucher, "manager"))

    for _ in range(2):
        await sidecar.renew(clerk, voucher)
        await sidecar.decline(manager, (await listed(sidecar.inbox(manager)))[-1].id)

    with pytest.raises(ServiceError, match="limit_reached"):
        await sidecar.renew(clerk, voucher)
    await sidecar.deliver(manager, fed.issue("clerk"))
