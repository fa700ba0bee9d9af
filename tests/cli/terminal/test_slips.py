"""Flags that would silently give a weaker voucher, or revoke less, than their author meant."""

import json

from perpro_cli.terminal.repeated_options import ONLY_ONCE

ISSUE = "issue --as principals/manager --to clerk --engine ruote --workflow billing --actions start,abort"
REQUIRED = {
    "issue": f"{ISSUE} --for 1d",
    "delegate": "delegate held --as principals/clerk --to accountant",
    "revoke": "revoke --as principals/manager",
    "holders": "holders --as principals/manager",
    "org_retire_key": "org retire-key clerk --org acme",
    "org_lost_key": "org lost-key clerk --org acme",
    "provider_replace_keys": "provider replace-keys --provider .",
}


async def test_an_option_whose_first_value_must_not_be_lost_cannot_be_repeated(run):
    for command, options in ONLY_ONCE.items():
        for option, advice in options.items():
            refusal = await run.json(f"{REQUIRED[command]} {option} start {option}=abort", 2)

            assert refusal["message"] == f"{option} is given more than once, so nothing was done. {advice}"


async def test_any_other_option_is_overridden_and_a_value_is_not_taken_for_an_option(run):
    issued = await run.json(
        f"{ISSUE} --for 1d --for 2d --to accountant --only-instance --approvers --approval-for abort --approvers clerk"
    )

    assert (issued["claims"]["exp"] - issued["claims"]["iat"], issued["claims"]["sub"]) == (2 * 86_400, "accountant")


async def test_a_point_that_could_separate_thousands_is_refused_in_a_total_and_noted_in_a_condition(run):
    issue = f"{ISSUE} --for 1d --approval-for start --approvers accountant"
    for flag, whole, decimal in (
        ("--budget 'amount <= 50.000'", "50000", "50"),
        ("--unless 'total amount <= 1.234'", "1234", "1.2340"),
        ("--unless 'amount <= 100.500 per month'", "100500", "100.5"),
    ):
        message = (await run.json(f"{issue} {flag}", 2))["message"]
        assert message.endswith(f"thousands, write {whole}. If it is a decimal point, write {decimal}")

    clear = " ".join(f"--budget 'amount <= {bound}'" for bound in ("1.2340", "0.125", "1000.125", "50.00"))
    result = await run(f"{issue} {clear} --if 'amount >= 50.000' --json")

    assert result.stderr.count("separates thousands") == 1
    assert "reads 50.000 as a decimal" in result.stderr
    assert float(json.loads(result.stdout)["claims"]["caveats"][0]["at_least"]) == 50
