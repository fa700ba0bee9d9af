import pytest

from perpro import Condition, FourEyes, GatewayClient, ServiceError
from perpro_cli.federation.certificates import Authority
from tests.federation import listed

START = '{"engine": "ruote", "workflow": "billing", %s}'
UNCHECKED = "The voucher's caveats cannot be checked until the body is corrected"


@pytest.mark.parametrize(
    ("members", "begins"),
    [
        ('"variables": {"amount": 60000.50}', "'amount' is 60,000.50, and this voucher allows at most 50,000."),
        ('"variables": {}', "'amount' is missing"),
        ('"varaibles": {"amount": 5}', f"{UNCHECKED}: varaibles: is not a known key"),
        ('"variables": {"amount": 5,}', f"{UNCHECKED}: the body cannot be read"),
    ],
)
@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_denial_names_the_value_or_why_there_was_none_and_the_audit_log_does_not(live, members, begins):
    voucher = live.issue("clerk", ["start"], caveats=[Condition("amount", at_most=50_000)])

    answer = await live.call("POST", "/activations", voucher, data=START % members)

    assert answer.problem == (403, "caveat_failed")
    assert answer.json["detail"].startswith(begins)
    assert live.audit()[-1]["fault"]["note"] == "amount is a number of at most 50000"
    assert "60,000" not in str(live.audit())


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_sidecar_that_is_down_is_named(live):
    await live.stop("jbpm-sidecar")

    answer = await live.call("POST", "/revocations", who="manager", json={"all": True})

    assert answer.problem == (503, "unavailable")
    assert answer.json["detail"].startswith("The sidecar of 'jbpm' did not answer")


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_certificate_that_is_not_trusted_does_not_pass_for_an_outage(live):
    files = Authority.in_folder(live.folder).issue(["127.0.0.1"])
    for name, text in files.items():
        (live.folder / name).write_text(text)
    await live.start_gateway(tls={"certificate": "tls.crt", "key": "tls.key"})

    async with GatewayClient(f"https://{live.addresses['gateway']}", live.credentials("manager")) as client:
        with pytest.raises(ServiceError, match="has a certificate that is not trusted"):
            await client.start(live.issue())


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_nobody_is_asked_to_approve_a_body_that_cannot_be_read(live):
    voucher = live.issue("clerk", ["start"], caveats=[FourEyes(["start"], ["accountant"])])

    async def ask(members):
        answer = await live.call("POST", "/activations", voucher, data=START % members, headers={"Approval-Id": "1"})
        return answer.problem, answer.json["detail"], len(await listed(live.client("accountant").inbox()))

    assert await ask('"varaibles": {}') == (
        (403, "approval_required"),
        f"{UNCHECKED}: varaibles: is not a known key; did you mean 'variables'?",
        0,
    )
    assert (await ask('"variables": {}'))[2] == 1
