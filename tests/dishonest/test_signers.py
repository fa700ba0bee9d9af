"""The agent and the command line, behind a gateway that says whatever suits the courier."""

import asyncio
import json
import re
import time
from dataclasses import asdict
from pathlib import Path

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from typer.testing import CliRunner

from perpro import ApprovalRequest, InboxItem, InputError, Voucher, load_sealing_key
from perpro._core.sealing import open_parent
from perpro._files.settings import check_settings
from perpro_cli.agent.policy import Policy
from perpro_cli.agent.renewal_agent import run_agent
from perpro_cli.main import app
from perpro_cli.principal.item_origin import objection_to
from tests import minting
from tests.cli.conftest import run, store  # noqa: F401
from tests.federation import WORKFLOWS, eventually
from tests.minting import HOUR

AS = "--as principals/manager"
COURIER = "jbpm"
ID = "0123456789abcdef"
APPROVAL = ApprovalRequest(
    id="order-7",
    presenter="clerk",
    subject="clerk",
    voucher_issuer="accountant",
    voucher_id="v1",
    engine=COURIER,
    workflow="delivery",
    action="start",
    instance="",
    variables='{"amount":5}',
    unnamed="[]",
    detail="POST /activations",
    voucher_hash="the-hash",
    tenant="acme",
)


class LyingGateway:
    """Serves `inboxes` as they are, believes everyone, and keeps all that it is sent."""

    def __init__(self):
        self.inboxes = {engine: [] for engine in WORKFLOWS}
        self.reply = {}
        self.status = 200
        self.received = []
        self.closing = asyncio.Event()
        self.app = web.Application()
        self.app.router.add_get("/inbox", self._list)
        self.app.router.add_get("/inbox/{engine}/stream", self._stream)
        self.app.router.add_route("*", "/{path:.*}", self._keep)

    async def _list(self, request):
        engines = request.query.getall("engine", self.inboxes)
        items = [item for engine in engines for item in self.inboxes[engine]]
        return web.json_response({"_embedded": {"items": items}, "_links": {}})

    async def _stream(self, request):
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for item in self.inboxes[request.match_info["engine"]]:
            await response.write(f"data: {json.dumps(item)}\n\n".encode())
        await self.closing.wait()
        return response

    async def _keep(self, request):
        self.received.append((f"{request.method} {request.path}", await request.text()))
        return web.json_response(self.reply, status=self.status)

    async def signed(self):
        return [json.loads(body) for target, body in self.received if target.endswith("/approve")]


@pytest.fixture
async def liar(fed, run):  # noqa: F811
    gateway = LyingGateway()
    async with TestServer(gateway.app, host="127.0.0.1") as server:
        fed.addresses["gateway"] = f"127.0.0.1:{server.port}"
        gateway.url = f"http://{fed.addresses['gateway']}"
        fed.point_profiles_at_gateway()
        yield gateway
        await fed.stop("agent")
        gateway.closing.set()


@pytest.fixture
def shell(run):  # noqa: F811
    return run


def renewal(engine=COURIER, *, item=COURIER, item_id=ID, **changes):
    now = int(time.time())
    request = {"issuer": "manager", "subject": "clerk", "engine": engine, "workflow": WORKFLOWS[engine]}
    request |= {"actions": ["start"], "lineage": "old", "expires_at": now, "granted_at": now - HOUR}
    request |= {"depth": None, "via": [], "parent": None, **changes}
    return {"id": item_id, "kind": "renewal_request", "engine": item, "received_at": now, "request": request}


def approval(item=COURIER, **changes):
    request = asdict(APPROVAL) | changes
    return {"id": ID, "kind": "approval_request", "engine": item, "received_at": 0, "approval_request": request}


def delivery(voucher, item=COURIER):
    return {"id": ID, "kind": "voucher", "engine": item, "received_at": 0, "voucher": voucher.token}


def speak_only_for(*engines):
    path = Path("principals/manager/principal.toml")
    path.write_text(f"engines = {json.dumps(engines)}\n{path.read_text()}")


def agent(fed, engines=WORKFLOWS):
    rule = {"subjects": ["clerk"], "actions": ["start"], "valid_for": "1d", "total": "9d"}
    rules = [{**rule, "engine": engine, "workflow": WORKFLOWS[engine]} for engine in engines]
    members = {"approve": rules, "otherwise": "decline"}
    return run_agent(check_settings(members, Policy, fed.folder / "principals/manager/agent.toml"))


def logged(caplog, event):
    return [record.msg for record in caplog.records if isinstance(record.msg, dict) and event in record.msg["event"]]


# What the courier puts in the manager's inbox at its own engine.
RENEWALS = {
    "a request for another engine": lambda fed: renewal("ruote"),
    "an item that claims another engine too": lambda fed: renewal("ruote", item="ruote"),
    "an item alone that claims another engine": lambda fed: renewal(item="ruote"),
    "a parent for another engine": lambda fed: renewal(parent=fed.issue(workflow="delivery").token),
    "someone else's parent": lambda fed: renewal(parent=fed.issue("clerk", engine=COURIER).token),
    "a request to someone else": lambda fed: renewal(issuer="accountant"),
    "two requests in one item": lambda fed: approval() | renewal(),
    "a request under another kind": lambda fed: renewal() | {"kind": "voucher"},
    "a time that overflows": lambda fed: renewal(expires_at=10**400, granted_at=10**400),
    "a name with a line break": lambda fed: renewal(lineage="a\nb"),
    "half a character in a caveat": lambda fed: renewal(caveats=[{"type": "\ud800"}]),
}
LIES = RENEWALS | {
    "an approval for another engine": lambda fed: approval(engine="ruote"),
    "an approval whose item claims that engine too": lambda fed: approval("ruote", engine="ruote"),
    "a voucher for another engine": lambda fed: delivery(fed.issue()),
    "someone else's voucher": lambda fed: delivery(fed.issue("clerk", engine=COURIER)),
}


@pytest.mark.parametrize("lie", LIES)
async def test_a_signer_objects_without_the_help_of_its_client(fed, lie):
    assert objection_to(InboxItem.model_validate(LIES[lie](fed)), COURIER, "manager")


@pytest.mark.parametrize("lie", RENEWALS)
async def test_the_agent_answers_only_the_honest_request_and_logs_where_it_came_from(fed, liar, lie, caplog):
    liar.inboxes[COURIER] = [RENEWALS[lie](fed), renewal(item_id="honest")]

    await fed.start("agent", agent(fed))
    await eventually(lambda: asyncio.sleep(0, logged(caplog, "approved a renewal")))

    assert [target for target, _ in liar.received] == [f"POST /inbox/{COURIER}/honest/approve"]
    (line,) = logged(caplog, "approved a renewal")
    assert (line["engine"], line["gateway"]) == (COURIER, liar.url)


async def test_the_agent_logs_a_refusal(fed, liar, caplog):
    liar.inboxes[COURIER] = [renewal(issuer="accountant")]

    await fed.start("agent", agent(fed))

    (line,) = await eventually(lambda: asyncio.sleep(0, logged(caplog, "refused a request")))
    assert (line["engine"], line["gateway"], line["item"]) == (COURIER, liar.url, ID)
    assert "for 'accountant' to sign" in line["detail"]


@pytest.mark.parametrize("lie", LIES)
async def test_commands_sign_and_save_nothing(fed, liar, shell, lie):
    liar.inboxes[COURIER] = [LIES[lie](fed)]

    await shell(f"inbox {AS}")
    await shell(f"approve {ID} {AS} --for 10m -o x.voucher", status=2)
    await shell(f"take {ID} {AS} -o x.voucher", status=2)

    assert liar.received == []
    assert not (fed.folder / "x.voucher").exists()


async def test_a_gateway_is_not_believed_about_an_engine_that_the_folder_does_not_list(liar, shell):
    speak_only_for(COURIER)
    liar.inboxes["ruote"] = [renewal("ruote", item="ruote")]
    liar.inboxes[COURIER] = [renewal(item_id="an-honest-one")]

    listing = await shell.json(f"inbox {AS}")
    refusal = await shell(f"approve {ID} {AS} --for 1d", status=2)
    await shell(f"approve an-honest-one {AS} --for 1d")
    await shell(f"decline {ID} {AS}")

    assert [(item["engine"], item["gateway"]) for item in listing["items"]] == [(COURIER, liar.url)]
    assert [item["id"] for item in listing["refused"]] == [ID]
    assert "does not list 'ruote'" in refusal.stderr
    assert [target for target, _ in liar.received] == [
        f"POST /inbox/{COURIER}/an-honest-one/approve",
        f"DELETE /inbox/ruote/{ID}",
    ]


@pytest.mark.parametrize(
    "command",
    [
        "send x.voucher",
        "renew x.voucher",
        "revoke x.voucher",
        "revoke --id a --engine ruote",
        "revoke --all --engine ruote",
        "check x.voucher --actions get",
        "explain x.voucher --action get",
        "introspect x.voucher",
        "call GET /activations --voucher x.voucher",
        "issue --to clerk --engine ruote --workflow billing --actions get --for 1h --send",
        "delegate x.voucher --to clerk",
    ],
)
async def test_another_providers_voucher_does_not_reach_the_gateway_nor_its_key_come_from_there(
    fed, liar, shell, command
):
    path = fed.folder / "principals/manager/principal.toml"
    path.write_text(path.read_text().partition("[sealing_keys]")[0])
    speak_only_for(COURIER)
    (fed.folder / "x.voucher").write_text(fed.issue().token)

    result = await shell(f"{command} {AS}", status=2)

    assert "`engines` does not list 'ruote'" in result.stderr
    assert liar.received == []


async def test_a_start_still_hands_over_another_providers_voucher(fed, liar, shell):
    speak_only_for(COURIER)
    (fed.folder / "x.voucher").write_text(fed.issue(engine=COURIER).token)
    body = {"engine": COURIER, "workflow": "delivery", "vouchers": [fed.issue("jbpm-engine").token]}

    await shell(f"call POST /activations {AS} --voucher x.voucher --data '{json.dumps(body)}'")

    assert [json.loads(sent) for _, sent in liar.received] == [body]


async def test_the_renewal_of_someone_whom_one_acts_for_can_be_taken(fed, liar, shell):
    renewed = fed.issue("clerk", engine=COURIER)
    liar.inboxes[COURIER] = [delivery(renewed) | {"renews": "old", "renews_issuer": "manager"}]

    await shell(f"take {ID} --as principals/jbpm-engine -o x.voucher")

    assert (fed.folder / "x.voucher").read_text().strip() == renewed.token


async def test_an_agent_whose_policy_names_an_unlisted_engine_does_not_start(fed, liar):
    speak_only_for(COURIER)

    with pytest.raises(InputError, match=r"principal\.toml: `engines` does not list 'ruote'"):
        await fed.start("agent", agent(fed))


async def test_a_request_that_changed_after_it_was_shown_is_not_signed(liar, shell):
    liar.inboxes[COURIER] = [approval()]
    name = re.search(r"│ (\w+) │ clerk asks", (await shell(f"inbox {AS}")).stdout)[1]
    liar.inboxes[COURIER] = [approval(variables='{"amount":999999}') | {"id": name}]

    assert "has changed since it was shown" in (await shell(f"approve {name} {AS}", status=2)).stderr
    assert liar.received == []

    liar.inboxes[COURIER] = [approval()]
    await shell(f"approve {name} {AS}")
    assert len(await liar.signed()) == 1


async def test_an_approver_sees_the_origin_and_the_tenant_and_signs_the_vouchers_hash(fed, liar, shell):
    liar.inboxes[COURIER] = [approval()]

    for command in ("inbox", f"approve {ID}"):
        shown = (await shell(f"{command} {AS}")).stdout
        assert f"Came from: {COURIER}, through {liar.url}" in shown
        assert "Tenant: acme" in shown
        assert all(value in shown for value in asdict(APPROVAL).values() if value != "[]")

    (sent,) = await liar.signed()
    claims = minting.read_signed(sent["approval"], fed.key("manager"))[1]
    assert (claims["req"], claims["ath"]) == (APPROVAL.digest, "the-hash")


async def test_a_renewal_is_shown_whole_and_sealed_to_its_own_engine(fed, liar, shell):
    parent = fed.issue(engine=COURIER)
    limit = {"type": "variable", "variable": "amount", "at_most": "5", "required_for": ["signal"]}
    hidden = [{"type": "held_by", "principal": "accountant"}, {"type": "new", "size": 3}]
    liar.inboxes[COURIER] = [renewal(parent=parent.token, depth=2, caveats=[limit], skipped_caveats=hidden)]

    for command in ("inbox", f"approve {ID} --for 1d"):
        shown = (await shell(f"{command} {AS}")).stdout
        for part in (
            f"Came from: {COURIER}, through {liar.url}",
            f"Under: your voucher {parent.unverified.id}",
            "Passing on: at most 2 more times",
            "New id starts with: old",
            'at most 5 {"required_for":["signal"]}',
            "Hidden caveat: accountant has held it",
            '{"type":"new","size":3}',
        ):
            assert part in shown

    (sent,) = await liar.signed()
    key = load_sealing_key(fed.folder / "engines" / COURIER / "sealing.jwk")
    assert open_parent(Voucher(sent["voucher"]).unverified.parent, [key]) is not None


@pytest.mark.parametrize("trick", ["\n", "\r", "\x1b[1E", "\x9b1E", "\u2028", "\x85", "\u202e", " " * 300])
async def test_a_sidecars_text_starts_no_line_and_gives_the_terminal_no_order(liar, shell, trick):
    text = f"x{trick}Forged: yes"
    fields = ("id", "presenter", "voucher_id", "instance", "variables", "detail", "voucher_hash", "tenant")
    declined = {"id": "another", "kind": "renewal_declined", "engine": COURIER, "received_at": 0}
    liar.inboxes[COURIER] = [approval(**dict.fromkeys(fields, text)), declined | {"renews": text}]
    shown = (await shell(f"inbox {AS}")).stdout + (await shell(f"approve {ID} {AS}")).stdout
    liar.status, liar.reply = 403, {"reason": "revoked", "detail": text, "decision_id": text}
    shown += (await shell(f"approve {ID} {AS}", status=1)).stderr

    assert shown.count("Forged:") >= 2 * len(fields) + 3
    assert not re.search(r"(^|│ )Forged", shown, re.MULTILINE)
    assert shown.replace("\n", "").isprintable()


async def test_a_long_value_is_not_cut_short_in_a_narrow_terminal(liar):
    liar.inboxes[COURIER] = [approval(variables=json.dumps({"note": "§" * 500}, ensure_ascii=False))]

    result = await asyncio.to_thread(CliRunner().invoke, app, f"inbox {AS}", env={"COLUMNS": "80"})

    assert result.stdout.count("§") == 500


async def test_a_gateway_cannot_report_a_revocation_at_another_providers_engine(liar, shell):
    speak_only_for(COURIER)
    record = {"id": "1", "revoked_at": 10**20, "issuer": "manager", "voucher_id": "a\nForged"}
    records = [record | {"engine": engine} for engine in WORKFLOWS]
    liar.reply = {"issued_until": 0, "engines": list(WORKFLOWS), "skipped": []}
    liar.reply |= {"_embedded": {"revocations": records}, "_links": {}}

    shown = (await shell(f"revoke --all {AS}")).stdout + (await shell(f"revocations {AS}")).stdout

    assert (shown.count(COURIER), shown.count("ruote")) == (2, 0)
    assert "a\\nForged" in shown
