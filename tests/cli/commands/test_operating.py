import json
from pathlib import Path

from perpro import Credentials


def replace_in(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


async def test_a_sample_has_no_fault_and_checking_it_writes_nothing(fed, run):
    before = set(fed.folder.rglob("*"))

    result = await run.json("check-config .")

    assert (len(result["checked"]), result["faults"]) == (3, [])
    assert set(fed.folder.rglob("*")) == before
    assert "name a federation" in (await run("check-config", status=2)).stderr


async def test_one_run_names_each_fault_once_with_its_file_and_key(fed, run):
    fed.edit_trust({"principals": {"clerk": {"keys": ["lost.jwk"], "acts_for": ["ghost"]}}})
    replace_in("engines/ruote/sidecar.toml", '"sealing.jwk"', '"sealing.pub.jwk"')
    Path("engines/jbpm/password").unlink()
    Path("engines/ruote/billing.json").write_text("[")

    faults = (await run.json("check-config .", status=2))["faults"]

    assert [(Path(fault.split(": ")[0]).name, fault.split(": ")[1]) for fault in faults] == [
        ("trust.toml", "principals.clerk.keys"),
        ("trust.toml", "principals.clerk.acts_for"),
        ("sidecar.toml", "sealing_keys"),
        ("gateway.toml", "engines.ruote.definitions.billing"),
        ("gateway.toml", "engines.jbpm.password_file"),
    ]


async def test_files_that_are_each_right_but_do_not_fit_are_a_fault(run):
    replace_in("engines/ruote/sidecar.toml", 'principal = "ruote-engine"', 'principal = "clerk"')

    (fault,) = (await run.json("check-config --trust trust.toml --sidecar engines/ruote/sidecar.toml", 2))["faults"]

    assert fault.startswith("engines/ruote/sidecar.toml: signer: ")


async def test_a_denials_id_finds_its_record_in_a_file_or_a_collectors_output(online, run):
    root = online.issue("accountant")
    await online.client().revoke(root)
    found = (await online.call("GET", "/activations", online.delegate(root, "clerk"))).json["decision_id"]
    logs = "engines/jbpm/audit.jsonl engines/ruote/audit.jsonl"
    collected = f"not JSON {found}\n" + "".join(f"[pod/a] {json.dumps(record)}\n" for record in online.audit())

    assert (await run.json(f"audit {found} {logs}"))["reason"] == "revoked"
    assert "manager → accountant" in (await run(f"audit {found} -", stdin=collected)).stdout
    assert "no record has the id" in (await run(f"audit {found[:-1]} {logs}", status=2)).stderr


async def test_a_new_secret_works_once_its_hash_is_listed(online, run):
    made = await run.json("new-secret next")
    online.edit_trust({"principals": {"clerk": {"secret_hash": made["hash"]}}})
    sidecar, clerk = await online.start_sidecar(), Credentials("clerk", Path("next").read_text().strip())

    assert await sidecar.verify(clerk, online.issue("clerk"), engine="ruote", workflow="billing", action="get")
    assert Path("next").stat().st_mode & 0o777 == 0o600
