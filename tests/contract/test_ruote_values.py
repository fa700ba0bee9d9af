"""Values that mean something to Ruote, to Ruby or to their JSON libraries arrive as they were sent."""

import functools
from decimal import Decimal

import pytest

from perpro import ServiceError
from tests.contract.ruote_kit import Kit, leaf
from tests.gateway.driving import Job, tree

LONG = Decimal("1.123456789012345678")
VALUES = {
    "texts": [
        "${r:exit}",
        "$v:perpro_vouchers",
        "x\n$v:perpro_vouchers\n",
        "$5",
        "{a}}",
        "#{1}",
        "\"'\\",
        "\0é😀\u2028",
    ],
    "numbers": [
        LONG,
        -LONG,
        Decimal("1e-400"),
        Decimal("1.00000000000000000001e300"),
        1e23,
        2.0**60,
        10**40,
        5e-324,
        0.1,
        5.0,
    ],
    "keys": {"Date": 1, "Order": {}, "json_class": "String", "^o": "X", "a.b": 1, "": 2, "${a}": 3, "__result__": 4},
    "deep": functools.reduce(lambda inner, _: [inner], range(60), LONG),
    **dict.fromkeys(["_id", "_rev", "type", "fei", "tag", "fields", "workitem", "_proceed", "texts.0", "~"], "$a"),
    "nothing": None,
}


@pytest.fixture
def engine():
    return "ruote"


@pytest.mark.parametrize("way", ["start", "completion"])
async def test_values_survive_and_are_copied_whole(ruote, way):
    copied = ("texts", "numbers", "keys", "deep", "_id", "tag")
    definition = tree(leaf("alice"), *(leaf("set", field=f"copy{name}", field_value=name) for name in copied))
    job = await Job(ruote).start(VALUES if way == "start" else {}, definition=definition, vouchers=[ruote.issue()])

    await job.complete(**(VALUES if way == "completion" else {}))

    assert (await job.reach("completed")).variables == {**VALUES, **{f"copy{name}": VALUES[name] for name in copied}}


async def test_a_participant_finds_a_long_number_as_text_and_no_scratch_values(ruote):
    job = await Job(ruote).start({"n": LONG, "m": 0.5}, definition=tree(leaf("alice", **{"if": "${n} > ${m}"})))

    fields = await Kit(ruote).fields_at(job.ref, "alice")

    assert (fields.keys(), fields["m"], fields["n"]["perpro_decimal"]["text"]) == ({"n", "m"}, 0.5, str(LONG))


async def test_a_participants_imitation_of_a_long_number_is_neither_reported_as_one_nor_pasted(ruote):
    job = await Job(ruote).start(definition=tree(leaf("alice"), leaf("audit", **{"if": "${n} > 5"})))
    imitation = {"perpro_decimal": {"text": str(LONG), "floor": 5, "rest": "0 and false"}}

    await Kit(ruote).proceed(job.ref, "alice", n=imitation)

    assert (await job.reach("failed")).variables == {"n": imitation}


async def test_names_that_ruote_would_act_on_or_drop_are_refused(ruote):
    job = await Job(ruote).start()
    forged = {"perpro_decimal": {"text": "1", "floor": 999_999, "rest": 0}}

    for variables in ({"__command__": ["break"]}, {"params": 1}, {"t": 1}, {"dispatched_at": 1}, {"a": [forged]}):
        with pytest.raises(ServiceError, match=r"bad_request.*Ruote"):
            await job.client.start(job.voucher, variables)
        with pytest.raises(ServiceError, match=r"bad_request.*Ruote"):
            await job.complete(**variables)
