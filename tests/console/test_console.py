"""The console in real Chromium, with a real gateway and sidecars deciding on what the browser signs."""

import json
import re
import time

import pytest
from cryptography.hazmat.primitives import serialization
from playwright.async_api import expect

from perpro import Condition, Denied, FourEyes, SealingKey, SigningKey, load_sealing_key
from perpro._core import direct
from perpro._core.keys import material_of
from perpro._core.link import Link
from perpro_cli.federation.enrolment import enrol_principal
from tests.federation import listed, replace_key
from tests.gateway.driving import Job, start_body

BILLING = "billing on ruote"
MARKUP = '<img src=x onerror="alert(1)">'


def reasons(live, action):
    return [
        record.get("reason")
        for record in live.audit()
        if (record["rpc"], record.get("action"), record["caller"]) == ("Verify", action, "clerk")
    ]


async def test_two_people_delegate_start_inspect_renew_approve_and_revoke(live, visit):
    await live.start_sidecar(require_bound_proofs=True)
    await live.start_gateway()
    await live.client().deliver(own := live.issue("accountant", valid_for="90d"))
    accountant = await visit()
    await accountant.look("sign-in")
    await accountant.sign_in(live.folder / "principals/accountant/key.jwk")
    clerk = await visit("clerk", path="/console/")
    assert (await clerk.stored_key())["privateKey"] == {"type": "private", "extractable": False}
    assert '"d"' not in json.dumps(await clerk.stored_key())
    await expect(clerk.page.get_by_text("You hold no vouchers yet")).to_be_visible()
    await clerk.look("vouchers-empty")

    # Delegate
    await accountant.accept()
    await accountant.delegate("clerk", ["Start", "See the list", "Follow progress"])
    page = accountant.page
    await page.get_by_label("Until").fill(time.strftime("%Y-%m-%dT17:00", time.gmtime(time.time() + 86_400)))
    await accountant.add("Add a limit on a value", "amount", "50000")
    await page.get_by_text("Require someone's approval").click()
    await page.get_by_role("group", name="What needs approval").get_by_label("Start").check()
    await page.get_by_label("Who can approve").fill("accountant")
    await accountant.add("Add an exception", "amount", "10000")
    await accountant.look("delegate")
    await page.keyboard.press("Enter")  # which signs nothing yet
    await expect(page.get_by_role("dialog")).to_contain_text("accountant must approve, unless amount is at most 10 000")
    await accountant.look("delegate-review")
    await accountant.press("Go back")
    await accountant.send("clerk")
    (item,) = await listed(live.client("clerk").inbox())
    first = item.voucher.unverified
    assert (first.actions, first.depth) == (("start", "get", "inspect"), 0)
    assert direct.decrypt(first.parent, [live_sealing_key(live)]) is not None, "folded, and just as perpro writes it"

    await clerk.go("Inbox")
    await expect(clerk.card("A voucher from accountant")).to_contain_text("amount is at most 50 000")
    await clerk.look("inbox-voucher")
    await clerk.accept()

    # Start and inspect
    await clerk.go("Processes")
    await expect(clerk.page.get_by_text("No processes yet")).to_be_visible()
    await clerk.page.get_by_text("Start a new process").click()
    await clerk.add("Add a value", "amount", "50000.01")
    await clerk.press("Start, or ask for approval")
    await expect(clerk.page.get_by_role("alert")).to_contain_text("at most 50,000.")
    await clerk.look("processes-refused")
    await clerk.page.get_by_label("Value").fill("9000.50")
    await clerk.press("Start, or ask for approval")
    process = clerk.card("Billing, started")
    await expect(process.get_by_role("listitem").last).to_have_text("print · in progress")
    await expect(process).to_contain_text("9000.5")
    assert await clerk.buttons(process) == ["Refresh"]

    await accountant.go("Processes")
    process = accountant.card("Billing, started")
    await process.get_by_text("Complete the task: print").click()
    await accountant.press("Complete")
    await expect(process.get_by_role("listitem")).to_contain_text(["Started", "print · done", "ship · in progress"])
    assert await accountant.buttons(process) == ["Pause", "Cancel", "Refresh"]

    # Approve
    await clerk.page.get_by_text("Start a new process").click()
    await clerk.page.get_by_label("Value").fill("24000.10")
    await clerk.press("Start, or ask for approval")
    await clerk.is_told("approvers have been asked")
    await clerk.go("My vouchers")
    await clerk.press("Ask for renewal")
    await clerk.is_told("asked for more time")
    await accountant.go("Inbox")
    await expect(asked := accountant.card("clerk asks for your approval")).to_contain_text("amount: 24 000.10")
    await expect(asked).to_contain_text("Tenantacme")
    await accountant.look("inbox-requests")
    await accountant.press("Approve", asked)
    await accountant.is_told("Approved, for one use")
    await clerk.go("Inbox")
    await clerk.look("inbox-answer")
    await clerk.press("Carry it out")
    await clerk.is_told("Done: Start billing")
    assert reasons(live, "start") == ["caveat_failed", None, "approval_required", None]
    await accountant.go("Processes")
    await expect(accountant.page.get_by_text("24 000.1")).to_be_visible()
    await accountant.look("processes")

    # Renew
    await accountant.go("Inbox")
    await accountant.press("Approve", accountant.card("clerk asks for more time"))
    await accountant.is_told("Renewed until")
    (item,) = await listed(live.client("clerk").inbox())
    renewed = item.voucher.unverified
    assert (renewed.expires_at - first.expires_at, renewed.caveats) == (
        pytest.approx(7 * 86_400, abs=3_600),
        first.caveats,
    )
    assert (renewed.depth, renewed.not_before) == (0, first.issued_at)
    await clerk.go("My vouchers")
    await clerk.accept()
    await clerk.page.reload()
    await clerk.go("My vouchers")
    await expect(clerk.card(BILLING)).to_contain_text(re.compile(r"Ends in [89] days"))
    await clerk.look("vouchers")
    await clerk.go("Processes")
    await expect(clerk.card("Billing, started").get_by_role("list")).to_have_count(2)
    assert [link["jti"] for link in live.audit()[-1]["chain"]] == [renewed.id, own.unverified.id]

    # Revoke
    await accountant.go("Delegate")
    await accountant.press("Revoke", accountant.card("To clerk").first)
    await expect(accountant.card("To clerk").get_by_text("Revoked")).to_have_count(2)
    await accountant.look("issued")
    await clerk.press("Refresh", clerk.card("Billing, started").first)
    await expect(clerk.page.get_by_role("alert")).to_contain_text("was revoked")
    await clerk.go("My vouchers")
    await expect(clerk.card(BILLING).get_by_text("Revoked", exact=True)).to_be_visible()
    assert await clerk.buttons(clerk.card(BILLING)) == ["Remove"]
    assert "manager" not in await clerk.page.content()

    await clerk.press("Sign out")
    await clerk.press("Sign out", clerk.page.get_by_role("dialog"))
    await expect(clerk.page.get_by_role("heading", level=1)).to_have_text("Sign in")
    assert await clerk.stored_key() is None


async def test_what_one_engine_says_of_another_is_refused_and_the_rest_shows_its_origin(live, visit):
    held = live.issue("clerk", caveats=[FourEyes(["start"], ["manager"])])
    await live.client("clerk").renew(held)
    await live.call("POST", "/activations", held, json=start_body(), headers={"Approval-Id": "x"})
    await live.client().deliver(live.issue())
    genuine = (await live.call("GET", "/inbox", who="manager")).json["_embedded"]["items"]
    renewal = next(item for item in genuine if item["request"])
    own = {**renewal["request"], "engine": "jbpm"}
    lies = [*genuine, *({**item, "engine": "jbpm"} for item in genuine)]
    lies += [
        {**renewal, "engine": "jbpm", "request": own | changes}
        for changes in ({"issuer": "accountant"}, {"parent": live.issue().token}, {"parent": "damaged"})
    ]
    manager = await visit("manager")
    page = {"_embedded": {"items": lies}, "_links": {}}
    await manager.page.route("**/inbox?engine=jbpm", lambda route: route.fulfill(json=page))

    await manager.go("Inbox")

    refused, gateway = manager.card("An item that was refused"), f"http://{live.addresses['gateway']}"
    await expect(refused).to_contain_text([f"Came fromjbpm, through {gateway}"] * 9)
    await expect(refused.first).to_contain_text("It came from the engine jbpm, and is for ruote.")
    assert await manager.buttons(refused) == ["Dismiss"] * 9
    for title in ("asks for more time", "asks for your approval", "A voucher from"):
        await expect(manager.card(title)).to_contain_text(f"Came fromruote, through {gateway}")
    await manager.look("inbox-refused")


async def test_a_second_click_approves_nothing_more(live, visit):
    voucher = live.issue("clerk", caveats=[FourEyes(["start"], ["accountant"])])
    for amount in (10, 999_999):
        body = start_body(variables={"amount\u034f": amount})
        await live.call("POST", "/activations", voucher, json=body, headers={"Approval-Id": "x"})
    accountant = await visit("accountant")
    await accountant.go("Inbox")
    await expect(accountant.card("clerk asks").first).to_contain_text("amount\\u{34f}: 10")
    place = await accountant.page.get_by_role("button", name="Approve").first.bounding_box()

    for _ in range(2):
        await accountant.page.mouse.click(place["x"] + 5, place["y"] + 5)
        await accountant.is_told("Approved")

    assert await accountant.buttons(accountant.card("clerk asks")) == ["Approve", "Decline"]
    assert len(await listed(live.client("accountant").inbox())) == 1


async def test_an_unclear_limit_is_refused_and_a_voucher_whose_answer_was_lost_can_be_revoked(live, visit):
    manager = await visit("manager")
    page = manager.page
    await manager.delegate("clerk", ["See the list"], right=f"{BILLING}, which you own")
    await manager.add("Add a limit on a value", "amount", "1")
    for test, value in (("is at least", "10.000"), ("is at most", "10,000"), ("is one of", "1,500, 7")):
        await page.get_by_label("Test").select_option(label=test)
        await page.get_by_label("Value").fill(value)
        await manager.press("Review")
        await expect(page.get_by_role("alert")).to_contain_text(
            f"“{value.removesuffix(', 7')}” could be read in two ways"
        )
    await page.get_by_label("Value").fill('EUR, "a,b", 7')

    async def send_twice(route):
        await route.fetch()
        await route.continue_()

    await page.route("**/delegations", send_twice)
    await manager.press("Review")
    await expect(page.get_by_role("dialog")).to_contain_text("will seldom apply")
    await manager.press("Sign and send")
    await expect(manager.card("To clerk")).to_contain_text("did not confirm")
    await manager.press("Revoke")
    await manager.is_told("Revoked")

    (item,) = await listed(live.client("clerk").inbox())
    assert item.voucher.unverified.caveats[0]["one_of"] == ["EUR", "a,b", 7]
    assert (await live.call("GET", "/activations", item.voucher)).problem == (403, "revoked")


async def test_a_key_that_two_share_needs_a_name(live, visit):
    live.edit_trust({"principals": {"accounts": {"organisation": "acme", "keys": ["principals/clerk/key.pub.jwk"]}}})
    clerk = await visit()
    await clerk.page.get_by_label("Your key file").set_input_files(live.folder / "principals/clerk/key.jwk")
    await clerk.page.get_by_text("If several people share this key").click()
    await clerk.page.get_by_label("Your name").fill("accounts")
    await clerk.press("I have been enrolled")

    await expect(clerk.page.get_by_role("banner")).to_contain_text("accounts · acme")


def live_sealing_key(live):
    return material_of(load_sealing_key(live.folder / "engines/ruote/sealing.jwk")).x25519


async def test_a_new_person_makes_a_key_and_gets_by_with_the_keyboard_and_names_stay_text(live, visit):
    newcomer, name = await visit(), f"josé {MARKUP}"
    page, keyboard = newcomer.page, newcomer.page.keyboard

    async def reach(target):
        for _ in range(30):
            if await target.evaluate("(element) => element === document.activeElement"):
                return await keyboard.press("Enter")
            await keyboard.press("Tab")
        raise AssertionError(f"the keyboard does not reach {target}")

    await reach(page.get_by_role("button", name="Make a key"))
    async with page.expect_download() as saving:
        await reach(page.get_by_role("button", name="Download the public half"))
    await reach(page.get_by_role("button", name="I have been enrolled"))
    await expect(page.get_by_role("alert")).to_contain_text("No engine knows this key yet")
    await newcomer.look("enrolment")
    assert (await newcomer.stored_key())["privateKey"]["extractable"] is False
    enrol_principal(
        live.folder / "trust.toml", name, "acme", public_key=await (await saving.value).path(), require_dpop=True
    )
    await live.client().deliver(live.issue(name, ["get", "inspect", "abort"]))
    await Job(live).start({MARKUP: f"{MARKUP}\u202e"})

    await reach(page.get_by_role("button", name="I have been enrolled"))
    await expect(page.get_by_role("banner")).to_contain_text(name)
    for step in (("link", "Inbox"), ("button", "Accept")):
        await reach(page.get_by_role(step[0], name=step[1]).first)
    await newcomer.is_told("among your vouchers")
    await reach(page.get_by_role("link", name="Processes"))
    await expect(page.get_by_role("definition")).to_have_text(MARKUP + "\\u{202e}")
    await reach(page.get_by_role("button", name="Cancel"))
    await reach(page.get_by_role("button", name="Cancel the process"))
    await expect(newcomer.card("Billing")).to_contain_text("Cancelled")
    assert await page.locator("img").count() == 1  # the logo


async def test_the_form_offers_no_more_than_is_held_and_the_most_urgent_voucher_comes_first(live, visit, tmp_path):
    soon = live.issue("clerk", ["get", "inspect"], valid_for="2h", depth=1)
    late = (live.issue("clerk", ["start"], depth=0) for _ in range(9_999))
    for voucher in (next(one for one in late if one.unverified.id < soon.unverified.id), soon):  # stored first
        await live.client().deliver(voucher)
    clerk = await visit("clerk")
    await clerk.go("Inbox")
    await clerk.press("Accept", clerk.card("A voucher").first)
    await clerk.press("Decline", clerk.card("A voucher").filter(has_text="follow progress"))
    await clerk.press("Decline", clerk.page.get_by_role("dialog"))
    await clerk.is_told("Declined")
    await clerk.press("Refresh")
    await expect(clerk.page.get_by_text("Nothing is waiting")).to_be_visible()
    await clerk.go("My vouchers")
    (tmp_path / "soon.voucher").write_text(soon.token + "\r\n", "utf-16")
    await clerk.page.get_by_text("Add a voucher from a file").click()
    await clerk.page.get_by_label("Voucher file").set_input_files(tmp_path / "soon.voucher")
    await expect(clerk.card(BILLING)).to_contain_text(["Ends in 2 hours", "Ends in 30 days"])
    await clerk.look("vouchers-two")

    await clerk.delegate("ruote-engine", ["Follow progress"])
    page = clerk.page
    assert await page.get_by_label("From which").get_by_role("option").count() == 1
    assert await page.get_by_role("checkbox").count() == 2
    latest = await page.get_by_label("Until").input_value()
    await page.get_by_label("Until").fill("2099-01-01T00:00")
    assert await page.get_by_label("Until").evaluate("(input) => input.validity.rangeOverflow")
    await page.get_by_label("Until").fill(latest)
    await clerk.send("ruote-engine")

    (item,) = await listed(live.client("ruote-engine").inbox())
    link = Link.parse(item.voucher.token)
    assert (link.unverified.expires_at, link.unverified.depth) == (soon.unverified.expires_at, 0)
    assert direct.read_link(link.header, link.payload) is not None

    await clerk.go("Processes")
    await page.get_by_text("Start a new process").click()  # under the voucher that lasts longest, which lists nothing
    await clerk.press("Start")
    await clerk.is_told("Started")


async def test_an_owner_renews_past_a_holder_and_keeps_that_holders_limits(live, visit):
    root = live.issue("accountant", valid_for="1h")
    middle = live.delegate(root, "operator", caveats=[Condition("n", equals=2**70 + 1)])
    held, clerk = live.delegate(middle, "clerk", ["start"]), live.client("clerk")
    await clerk.renew(held)
    manager = await visit("manager")
    await expect(manager.page.get_by_text("You own it")).to_have_count(2)
    await manager.go("Inbox")
    await expect(asked := manager.card("clerk asks for more time")).to_contain_text(f"n is {2**70 + 1}")
    await manager.press("Decline", asked)
    await manager.is_told("Declined")
    await clerk.renew(held)
    await manager.press("Refresh")
    await expect(asked).to_contain_text("Passing onAllowed")
    await manager.press("Approve")
    await manager.is_told("Renewed until")

    declined, renewed = await listed(clerk.inbox())
    assert (declined.kind, renewed.voucher.unverified.caveats) == ("renewal_declined", ())
    with pytest.raises(Denied, match="caveat_failed"):
        await clerk.start(renewed.voucher, {"n": 2**70})
    await clerk.start(renewed.voucher, {"n": 2**70 + 1})
    await manager.go("Processes")
    await manager.page.get_by_label("Workflow").select_option(label=f"{BILLING}, which you own")
    await expect(manager.card("Billing")).to_contain_text(f"{2**70 + 1:,}".replace(",", " "))

    await live.client().revoke(root)  # which the renewal names, by the `jti` and `iat` of a `held_by`
    with pytest.raises(Denied, match="revoked"):
        await clerk.start(renewed.voucher, {"n": 2**70 + 1})


async def test_other_suites_sign_and_seal_and_a_wrong_file_is_named(live, visit, tmp_path):
    home, accountant = live.folder / "principals/accountant", await visit()
    for file, cause in [
        (home / "key.pub.jwk", "holds a public key"),
        (home / "secret", "not a key"),
        (live.folder / "engines/ruote/sealing.jwk", "sealing key"),
    ]:
        await accountant.page.get_by_label("Your key file").set_input_files(file)
        await expect(accountant.page.get_by_role("alert")).to_contain_text(cause)

    for suite in ("p521", "rsa2048"):
        for stem, key in {
            home / "key": (own := SigningKey.generate(suite)),
            live.folder / "engines/ruote/sealing": SealingKey.generate(suite),
        }.items():
            replace_key(stem, key)
        (live.folder / "trust.toml").touch()
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (tmp_path / "key.pem").write_bytes(material_of(own).jose.raw_value.private_bytes(*form))
        await live.client().deliver(live.delegate(live.issue("manager"), "accountant"))
        accountant = await visit()
        await accountant.sign_in(tmp_path / "key.pem")
        await accountant.accept()
        await accountant.delegate("clerk", ["See the list"])
        await accountant.send("clerk")

        (item,) = await listed(live.client("clerk").inbox())
        assert await listed(live.client("clerk").activations(item.voucher)) == []
        assert item.voucher.unverified.parent.count("~") == 1


async def test_an_outage_is_shown_and_can_be_got_over(live, visit):
    await Job(live).start()
    manager = await visit("manager")
    page = manager.page
    await live.stop("jbpm-sidecar")
    await manager.go("Inbox")
    await expect(page.get_by_text("The inbox at jbpm cannot be read")).to_be_visible()

    await live.stop("gateway")
    await manager.go("Processes")
    await expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    await manager.look("outage")
    await live.start_sidecar("jbpm")
    await live.start_gateway()
    held = []
    await page.route("**/activations?*", lambda route: held.append(route))
    await manager.press("Try again")
    await expect(page.get_by_role("status").get_by_text("Loading…")).to_be_visible()
    await page.unroute("**/activations?*")
    await page.get_by_label("Workflow").select_option(label=f"{BILLING}, which you own")
    await expect(manager.card("Billing")).to_contain_text("Running")
