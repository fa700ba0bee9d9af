from pathlib import Path

from perpro import Voucher

ISSUE = "issue --as principals/manager --to clerk --engine ruote --workflow billing --actions get --for 1h"


async def only_item(run, name):
    (item,) = (await run.json(f"inbox --as principals/{name}"))["items"]
    return item["id"]


async def outcome(online, file):
    answer = await online.call("GET", "/activations", Voucher(Path(file).read_text().strip()))
    return answer.json.get("reason", "allowed")


async def test_a_voucher_is_sent_taken_renewed_and_revoked(online, run):
    await run(f"{ISSUE} --send")
    item = await only_item(run, "clerk")
    assert (
        f"{item[-8:]} │ A voucher from manager: get of billing on ruote."
        in (await run("inbox --as principals/clerk")).stdout
    )
    await run(f"take {item[-8:]} --as principals/clerk -o old.voucher")
    assert "empty" in (await run("inbox --as principals/clerk")).stdout

    online.ahead = 7_200
    assert await outcome(online, "old.voucher") == "expired"
    await run("renew old.voucher --as principals/clerk")
    assert "clerk asks for more time" in (await run("inbox --as principals/manager")).stdout
    approved = await run.json(f"approve {await only_item(run, 'manager')} --as principals/manager --for 1d")
    await run(f"take {await only_item(run, 'clerk')} --as principals/clerk -o new.voucher")
    assert await outcome(online, "new.voucher") == "allowed"

    await run(f"revoke --id={approved['claims']['jti']} --engine ruote --as principals/manager")
    assert await outcome(online, "new.voucher") == "revoked"


async def test_a_renewal_that_is_refused_leaves_no_file(online, run):
    await run(f"{ISSUE} -o old.voucher")
    await run("renew old.voucher --as principals/clerk")
    item = await only_item(run, "manager")
    await run("revoke old.voucher --as principals/clerk")

    assert "revoked" in (await run(f"approve {item} --as principals/manager --for 1d -o new.voucher", 1)).output
    assert not (online.folder / "new.voucher").exists()
    assert (online.folder / "old.voucher").exists()


async def test_a_voucher_stays_in_the_inbox_unless_it_was_saved(online, run):
    await run(f"{ISSUE} -o sent.voucher")
    await run("send sent.voucher --as principals/manager")
    item = await only_item(run, "clerk")

    for options in ("", "-o sent.voucher", "-o trust.toml/x"):
        await run(f"take {item} --as principals/clerk {options}", status=2)

    assert await only_item(run, "clerk") == item


async def test_a_declined_renewal_comes_back_as_such(online, run):
    await run(f"{ISSUE} -o x.voucher")
    await run("renew x.voucher --as principals/clerk")

    await run(f"decline {await only_item(run, 'manager')} --as principals/manager")

    assert "was declined" in (await run("inbox --as principals/clerk")).stdout
    await run(f"take {await only_item(run, 'clerk')} --as principals/clerk")


async def test_a_denial_by_the_sidecar_exits_1_with_its_decision_id(online, run):
    await run(f"{ISSUE} -o x.voucher")

    text = (await run("revoke x.voucher --as principals/globex-manager", status=1)).stderr

    assert "Denied (wrong_subject)" in text
    assert online.audit()[-1]["decision_id"] in text


async def test_the_sealing_key_is_fetched_when_none_is_on_disk(online, run):
    profile = Path("principals/clerk/principal.toml")
    profile.write_text(profile.read_text().partition("[sealing_keys]")[0])
    await run(f"{ISSUE} -o root.voucher")

    await run("delegate root.voucher --as principals/clerk --to accountant -o leaf.voucher")

    assert await outcome(online, "leaf.voucher") == "allowed"


async def test_everything_is_revoked_and_listed(online, run):
    await run(f"{ISSUE} -o before.voucher")

    await run("revoke --all --to '' --as principals/manager", status=2)
    assert await outcome(online, "before.voucher") == "allowed"
    await run("revoke --all --to clerk --as principals/manager")
    await run(f"{ISSUE} -o after.voucher")

    assert (await outcome(online, "before.voucher"), await outcome(online, "after.voucher")) == ("revoked", "allowed")
    assert (await run("revocations --as principals/manager")).stdout.count("│ clerk │ all until then") == 2
    assert (await run.json("revocations --as principals/clerk"))["revocations"] == []
