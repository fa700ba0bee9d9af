"""Nothing that a holder writes steers a renewal, or what is revoked with it."""

import hashlib
from dataclasses import replace

import pytest

from perpro import Denied, Voucher, sign_renewal
from perpro._core.encoding import b64encode, dump_json
from tests import minting
from tests.federation import listed
from tests.forging import child, share_key

DAY = 86_400
PEOPLE = ("manager", "globex-manager", "accountant", "clerk", "operator", "jbpm-engine")


class Office:
    def __init__(self, fed):
        self.fed = fed
        self.days = 30

    async def restart(self):
        self.sidecar = await self.fed.start_sidecar()

    async def ask(self, voucher):
        await self.sidecar.renew(self.fed.credentials(voucher.unverified.subject), voucher)
        (item,) = [item for name in PEOPLE for item in await listed(self.sidecar.inbox(self.fed.credentials(name)))]
        return item

    async def grant(self, item, **changes):
        fed, request = self.fed, replace(item.request, **changes)
        self.days += 1
        new = sign_renewal(request, fed.key(request.issuer), valid_for=f"{self.days}d", sealing_key=fed.sealing_key())
        holder = fed.credentials(request.subject)
        if changes:  # as the first release would have passed it on
            await self.sidecar.acknowledge(fed.credentials(request.issuer), item.id)
        else:
            await self.sidecar.approve(fed.credentials(request.issuer), item.id, new)
            await self.sidecar.acknowledge(holder, (await listed(self.sidecar.inbox(holder)))[0].id)
        return new

    async def renewed(self, voucher):
        return await self.grant(await self.ask(voucher))

    async def revoke(self, who, voucher):
        await self.sidecar.revoke(self.fed.credentials(who), voucher)

    async def revoke_all(self, who, subject):
        await self.sidecar.revoke_all(self.fed.credentials(who), subject=subject)

    async def reasons(self, *vouchers):
        target = {"engine": "ruote", "workflow": "billing", "action": "inspect"}
        asked = [self.sidecar.verify(self.fed.credentials(v.unverified.subject), v, **target) for v in vouchers]
        return [(await one).reason for one in asked]

    async def refuses(self, voucher):
        with pytest.raises(Denied, match="revoked"):
            await self.ask(voucher)


@pytest.fixture
async def office(fed):
    office = Office(fed)
    await office.restart()
    return office


@pytest.fixture
def root(fed):
    return fed.issue("accountant")


@pytest.fixture
def clerks(fed, root):
    """It ends with the accountant's, so a renewal skips her."""
    return fed.delegate(root, "clerk")


def disguises(fed, root, clerks):
    """The clerk's right, in each form in which she can ask for it again."""
    wrapped = child(fed, clerks, "clerk")
    tie = {"type": "held_by", "principal": "accountant", "jti": "another", "iat": 2**34}
    return [
        clerks,
        wrapped,
        child(fed, wrapped, "clerk", jti="~"),
        child(fed, child(fed, clerks, "clerk", caveats=[tie]), "clerk", caveats=[tie]),
        child(fed, child(fed, clerks, "operator"), "clerk"),
        child(fed, root, "clerk", jti="fresh"),
    ]


@pytest.mark.parametrize("how", ["by token", "by id", "all to her", "given up"])
@pytest.mark.parametrize("first", [0, 1, 3])
async def test_a_revoked_renewal_is_not_given_again_in_any_disguise(fed, office, root, clerks, how, first):
    forms = disguises(fed, root, clerks)
    renewal = await office.renewed(forms[first])

    if how == "by id":
        await office.sidecar.revoke_id(fed.credentials("manager"), renewal.unverified.id)
    elif how == "all to her":
        await office.revoke_all("manager", "clerk")
    else:
        await office.revoke("manager" if how == "by token" else "clerk", renewal)
    await office.restart()

    for voucher in (*forms, child(fed, clerks, "jbpm-engine")):
        await office.refuses(voucher)
    assert await office.reasons(renewal, await office.renewed(fed.delegate(root, "operator"))) == ["revoked", None]


async def test_a_second_name_does_not_get_it_again(fed, office, root, clerks):
    await office.revoke("manager", await office.renewed(clerks))
    share_key(fed, "operator", of="clerk")

    await office.refuses(fed.delegate(root, "operator"))


async def test_revoking_all_to_one_name_ends_renewals_under_the_other(fed, office):
    share_key(fed, "operator", of="clerk")
    voucher = fed.issue("operator")

    await office.revoke_all("manager", "clerk")

    await office.refuses(voucher)


async def test_a_loop_through_the_signer_makes_no_second_grant(fed, office):
    original = looped = fed.issue("clerk")
    for name in ("manager", "accountant", "clerk"):
        looped = fed.delegate(looped, name)
    parents = original, await office.renewed(looped)
    one, other = [await office.renewed(fed.delegate(parent, "operator")) for parent in parents]

    await office.revoke("manager", one)

    assert await office.reasons(other) == ["revoked"]


async def test_renewing_the_voucher_above_does_not_undo_a_revocation_of_all(fed, office, root, clerks):
    await office.renewed(clerks)
    await office.revoke_all("manager", "clerk")
    fed.ahead, old = 100, root.unverified
    times = {"nbf": old.issued_at, "iat": old.issued_at + 90, "exp": old.expires_at + DAY}
    renewed = minting.sign(minting.claims("manager", "accountant", jti=f"{old.id}~1", **times), fed.key("manager"))

    await office.refuses(child(fed, Voucher(renewed), "clerk"))


async def test_what_an_issuer_signs_after_revoking_all_is_renewed(fed, office):
    own = fed.issue("manager")
    await office.revoke_all("manager", "clerk")
    fed.ahead = 100

    renewal = await office.ask(child(fed, own, "clerk", iat=own.unverified.issued_at + 90))

    assert renewal.request.subject == "clerk"


@pytest.mark.parametrize("through", [(), ("clerk",), ("clerk", "clerk"), ("operator", "clerk"), ("operator",)])
@pytest.mark.parametrize("how", ["by token", "all to her"])
async def test_a_renewal_falls_with_the_voucher_that_its_signer_gave(fed, office, through, how):
    voucher = original = fed.issue("clerk")
    for name in through:
        voucher = child(fed, voucher, name)
    renewals = [await office.renewed(voucher)]
    renewals.append(await office.renewed(child(fed, renewals[0], renewals[0].unverified.subject)))
    renewals.append(await office.renewed(child(fed, renewals[1], "jbpm-engine")))
    assert await office.reasons(*renewals) == [None] * 3

    await (office.revoke("manager", original) if how == "by token" else office.revoke_all("manager", "clerk"))

    assert await office.reasons(*renewals) == ["revoked"] * 3


async def test_revoking_the_renewal_of_a_wrapped_voucher_revokes_the_original(fed, office):
    original = fed.issue("clerk")
    item = await office.ask(child(fed, original, "clerk"))

    await office.revoke("manager", await office.grant(item))

    assert (item.request.via, await office.reasons(original)) == ((), ["revoked"])


async def test_a_skipped_issuer_cannot_end_a_renewal(fed, office, root, clerks):
    renewal = await office.renewed(clerks)
    twins = [child(fed, root, name, jti=clerks.unverified.id) for name in ("operator", "accountant")]
    renewed_twins = [await office.renewed(twin) for twin in twins]

    for twin in renewed_twins:
        await office.revoke(twin.unverified.subject, twin)
    await office.revoke("accountant", root)
    await office.revoke_all("accountant", None)

    assert await office.reasons(root, renewal) == ["revoked", None]
    await office.restart()
    assert await office.reasons(root, renewal, await office.renewed(renewal)) == ["revoked", None, None]
    await office.revoke("manager", root)
    assert await office.reasons(renewal) == ["revoked"]


async def test_a_holder_cannot_tie_a_renewal_to_another_voucher(fed, office, clerks):
    other = fed.issue("operator")
    tie = {"type": "held_by", "principal": "operator", "jti": other.unverified.id, "iat": 0}
    renewal = await office.renewed(child(fed, child(fed, clerks, "clerk", caveats=[tie]), "clerk", caveats=[tie]))

    await office.revoke("manager", other)

    assert await office.reasons(renewal) == [None]


async def test_a_renewal_must_name_what_it_replaces(fed, office, clerks):
    item = await office.ask(clerks)
    untied = replace(item.request, skipped_caveats=({"type": "held_by", "principal": "accountant"},))
    voucher = sign_renewal(untied, fed.key("manager"), valid_for="40d", sealing_key=fed.sealing_key())

    with pytest.raises(Denied, match="rights_exceeded"):
        await office.sidecar.approve(fed.credentials("manager"), item.id, voucher)


async def test_renewing_again_and_again_adds_nothing(office, clerks):
    renewals = [await office.renewed(clerks)]
    for _ in range(3):
        renewals.append(await office.renewed(renewals[-1]))

    assert len({len(renewal.token) for renewal in renewals}) == 1
    assert len({renewal.unverified.id.partition("~")[0] for renewal in renewals}) == 1


async def test_a_renewal_by_the_first_release_keeps_its_grant_and_its_revocation(fed, office, clerks):
    lineage = b64encode(hashlib.sha256(dump_json(["accountant", clerks.unverified.id])).digest()[:16])
    marks = ({"type": "held_by", "principal": "accountant"},)
    old = await office.grant(await office.ask(clerks), lineage=lineage, skipped_caveats=marks)
    new = await office.renewed(child(fed, old, "clerk"))
    assert await office.reasons(old, new) == [None, None]

    await office.revoke("manager", old)

    assert await office.reasons(old, new) == ["revoked"] * 2
    await office.refuses(clerks)
    await office.refuses(child(fed, clerks, "clerk"))
