"""The engine takes the branch that docs/reference/ruote.md promises."""

import os
import random
from decimal import Decimal

import pytest

from perpro._core.encoding import dump_exact, load_exact
from tests.contract.ruote_kit import Kit, leaf
from tests.contract.ruote_meaning import Cases, Fails
from tests.federation import eventually
from tests.gateway.driving import Job, tree

ROUNDS = int(os.environ.get("PERPRO_RUOTE_ROUNDS", "4"))
FAILS = "fails"


@pytest.fixture
def engine():
    return "ruote"


async def outcomes(live, fields, conditions):
    """The branch taken at each condition, up to the first that makes the activation fail."""
    choices = [
        ["if", {"test": text}, [leaf("set", field=f"r{i}", value=taken) for taken in (True, False)]]
        for i, text in enumerate(conditions)
    ]
    job = await Job(live).start(fields, definition=tree(*choices))

    async def has_stopped():
        return await job.state() in ("completed", "failed")

    await eventually(has_stopped, seconds=60, pause=0.1)
    progress = await job.progress()
    left = dict(progress.variables)
    taken = [left.pop(f"r{i}") for i in range(len(conditions)) if f"r{i}" in left]
    assert left == load_exact(dump_exact(fields))
    if progress.state == "failed":
        await job.client.abort(job.voucher, job.id)
    return [*taken, FAILS] if progress.state == "failed" else taken


@pytest.mark.timeout(600)  # a real engine on file storage is slow
@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.slow
async def test_random_conditions_on_hostile_values(ruote, seed):
    chance = random.Random(seed)
    for _ in range(10):
        cases, sound, failing = Cases(chance), [], []
        while len(sound) < 15:
            text, truth = cases.condition()
            try:
                sound.append((text, truth()))
            except Fails:
                failing = [(text, FAILS)]
        expected = sound + failing

        taken = await outcomes(ruote, cases.fields, [text for text, _ in expected])

        assert [(text, outcome) for (text, _), outcome in zip(expected, taken, strict=False)] == expected, cases.fields


async def test_conditions_that_ruote_alone_gets_wrong(ruote):
    fields = {"kind": "x}", "amount": 5000, "tag": "urgent", "user": "not an admin", "code": "1 == 1 or 1", "n": "5"}
    fields |= {"price": Decimal("1000.00000000000000001"), "due": "2026-01-31", "roles": ["clerk", 5], "price2": "$100"}
    expected = {
        "${'kind} == 'gift' or ${amount} > 1000": True,
        "${amount} > 1000 or ${risk} > 5": True,
        "${risk} > 5 or ${amount} > 1000": True,
        "${risk} <= 5": False,
        "${'tag} == 'urgent'": True,
        "${amount} != null": True,
        "${user.admin} is set": False,
        "${code} == 1": False,
        "${price} > 1000": True,
        "${price2}": False,
        "${amount} > 1 or ${risk} and ${risk}": True,
        "${'due} < '2026-02-01'": True,
        "'clerk' in ${roles} and ${n} not in ${roles}": True,
        # The release before accepted these.
        "${n} == 5 and ${'amount} == '5000' and ${'risk} == ''": True,
        "${'tag} == set or not == ${tag} or ${tag} == urgent": True,
        "1 < 2 and a != b and ${roles.-1} == 05": True,
    }

    assert dict(zip(expected, await outcomes(ruote, fields, expected), strict=True)) == expected


@pytest.mark.parametrize("amount", ["5000", "1.0e999", [5000], {"0": 1}, True, ""], ids=repr)
async def test_an_amount_of_another_type_fails_and_skips_no_audit(ruote, amount):
    definition = tree(leaf("audit", **{"if": "${amount} > 1000"}), leaf("pay"))

    job = await Job(ruote).start({"amount": amount}, definition=definition)

    assert (await job.reach("failed")).steps == []
    await job.client.abort(job.voucher, job.id)


async def test_numbers_too_close_to_be_ordered_fail(ruote):
    fields = {name: Decimal("0." + "3" * 50 + digit) for name, digit in zip("aAb", "112", strict=True)}

    assert await outcomes(ruote, fields, ["${a} == ${b}", "${a} <= ${A}", "${a} < ${b}"]) == [False, True, FAILS]


async def test_neither_a_timeout_nor_a_replay_gets_past_a_failed_condition(ruote):
    audit, kit = leaf("audit", **{"if": "${amount} > 1000"}), Kit(ruote)
    timed = await Job(ruote).start(
        {"amount": "x"}, definition=tree(["sequence", {"timeout": "1s"}, [audit]], leaf("pay"))
    )
    replayed = await Job(ruote).start({"amount": "x"}, definition=tree(audit, leaf("pay")))

    async def errors(job, wanted):
        return [e for e in (await kit.send("GET", f"/errors/{job.ref}")).json.get("errors", []) if wanted(e)]

    (first,) = await eventually(lambda: errors(replayed, lambda error: "amount" in error["message"]))
    await kit.send("DELETE", "/errors/{expid}!{subid}!{wfid}".format(**first["fei"]))

    await eventually(lambda: errors(replayed, lambda error: error["fei"] != first["fei"]))
    await eventually(lambda: errors(timed, lambda error: "earlier condition" in error["message"]))
    assert [(await job.state(), await job.steps()) for job in (timed, replayed)] == [("failed", {})] * 2


@pytest.mark.parametrize(
    "attempt",
    [
        lambda audit: ["sequence", {"on_error": "pass"}, [audit]],
        lambda audit: ["concurrence", {"count": 1}, [audit, leaf("other")]],
        lambda audit: ["cursor", {}, [["concurrence", {}, [audit, ["sequence", {}, [leaf("other"), leaf("break")]]]]]],
    ],
    ids=["on_error", "count", "break"],
)
async def test_no_other_way_out_gets_past_a_failed_condition(ruote, attempt):
    audit = ["sequence", {}, [leaf("enter"), leaf("audit", **{"if": "${amount} > 1000"})]]
    job, kit = await Job(ruote).start(definition=tree(["sequence", {}, [attempt(audit)]], leaf("pay"))), Kit(ruote)
    if has_other := "other" in str(attempt(audit)):
        await job.task("other")

    await job.complete("enter", amount="5000")
    await job.reach("failed")
    if has_other:
        await kit.proceed(job.ref, "other")

    async def is_stopped():
        return "earlier condition" in (await kit.send("GET", f"/errors/{job.ref}")).text

    await eventually(is_stopped)
    assert (await job.state(), "pay" in await job.steps()) == ("failed", False)


async def test_a_step_needs_its_if_to_hold_and_its_unless_not_to(ruote):
    pairs = [(wanted, barred) for wanted in ("yes", "no") for barred in ("yes", "no")]
    steps = [leaf("set", **{f"{a}_{b}": 1, "if": f"${{{a}}}", "unless": f"${{{b}}}"}) for a, b in pairs]

    job = await Job(ruote).start({"yes": True, "no": False}, definition=tree(*steps))

    assert (await job.reach("completed")).variables.keys() == {"yes", "no", "yes_no"}


@pytest.mark.parametrize(
    ("name", "rules"),
    [
        ("repeat", {"break_if": "${a} >= 3"}),
        ("repeat", {"break_unless": "${b} < 2"}),
        ("repeat", {"over_if": "${a} == 0"}),
        ("cursor", {"rewind_if": "${a} < 3"}),
        ("cursor", {"rewind_unless": "${a} > 1", "break_if": "${b} == 1"}),
        ("cursor", {"rewind_if": "${a} < 2", "break_unless": "${a} > 5"}),
    ],
    ids=str,
)
async def test_a_loops_rules_are_tried_when_ruote_itself_would_try_them(ruote, name, rules):
    loop = [name, rules, [leaf("inc", field=field) for field in "abc"]]
    fields = {"a": 0, "b": 0, "c": 0}

    job = await Job(ruote).start(fields, definition=tree(loop))

    async with Kit(ruote) as kit:
        assert (await job.reach("completed")).variables == await kit.fields_at(
            await kit.launch(loop, leaf("end"), **fields), "end"
        )
