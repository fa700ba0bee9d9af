import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perpro import InputError
from perpro_gateway.adapters.ruote.definitions import checked_definition
from perpro_gateway.adapters.ruote.trees import launch_text, launch_tree, steps_of
from tests.contract.ruote_kit import leaf
from tests.gateway.driving import step, tree

UNSAFE = [
    "/etc/passwd",
    "file:///etc/passwd",
    "|id",
    "Ruote.define { system 'id' }",
    json.dumps(tree(step("x"))),
    "<define><participant ref='x'/></define>",
    None,
    ["sequence", {}, [step("x")]],
    tree(),
    tree("x"),
    tree(["subprocess", {"ref": "/etc/passwd"}, []]),
    tree(["/etc/passwd", {}, []]),
    tree(["read", {"from": "/etc/passwd", "to": "x"}, []]),
    tree(["ref", {"ref": "x"}, []]),
    tree(["registerp", {"name": "x", "class": "Ruote::CodeParticipant"}, []]),
    tree(["listen", {"to": "/.*/"}, []]),
    tree(["apply", {"tree_f": "x"}, []]),
    tree(["define", {"name": "inner"}, [step("x")]]),
    tree(step("/etc/passwd")),
    tree(step("${who}")),
    tree(step("perpro_result")),
    tree(step("x\n")),
    tree(step("x", on_error=["read", {}, []])),
    tree(step("x", on_cancel="/etc/passwd")),
    tree(step("x", filter="x")),
    tree(step("x", forget="true")),
    tree(step("x", task="${r:`id`}")),
    tree(step("x", task="${ruby:`id`}")),
    tree(step("x", task="${'r:`id`}")),
    tree(step("x", task="${${a}:`id`}")),
    tree(step("x", task="${a}${b}")),
    tree(step("x", task="$${a}")),
    tree(["set", {"field": "x", "value": "${dollar}v:perpro_vouchers"}, []]),
    tree(["set", {"field": "x", "field_value": "perpro_vouchers"}, []]),
    tree(["set", {"field": "x"}, []]),
    tree(step("x", **{"if": "${a}v:x"})),
    ["define", {"name": "perpro_vouchers"}, [step("x")]],
    tree(step("x", task="#{`id`}")),
    tree(step("x", task="${v:perpro_vouchers}")),
    tree(step("x", task="$v:perpro_vouchers")),
    tree(step("x", **{"if": "system('id')"})),
    tree(step("x", **{"if": "`id`"})),
    tree(step("x", **{"${r:1}": None})),
    tree(["participant", {"ref": "x"}, [step("y")]]),
    tree(["set", {"variable": "x", "value": "y"}, []]),
    tree(["set", {"v:x": ["Ruote::CodeParticipant", {}]}, []]),
    tree(["set", {"field": "x", "value": [{"${r:1}": 1}]}, []]),
    tree(["set", {"field": "x", "value": "$v:perpro_vouchers"}, []]),
    tree(["set", {"field": "x", "value": {"perpro_decimal": {}}}, []]),
    tree(["set", {"field": "x.y", "value": 1}, []]),
    tree(["set", {"perpro_scratch": 1}, []]),
    tree(leaf("perpro_result")),
    tree(step("x", on_error="perpro_result")),
    tree(step("x", on_error="read")),
    tree(["define", {"name": "a"}, [leaf("a")]], leaf("a")),
    tree(*(["define", {"name": f"a{i}"}, [leaf(f"a{i + 1}")] * 9] for i in range(20)), leaf("a0")),
    tree(["iterator", {"on": [1], "to_field": "__command__"}, [step("x")]]),
    tree(["iterator", {"on": [1], "to": "v:perpro_vouchers"}, [step("x")]]),
    tree(leaf("alice", ref="perpro_result")),
    tree(leaf("echo", text="${v:perpro_vouchers}")),
    tree(step("x", task="$v:perpro_vouchers.0.\u00a0")),
    tree(step("x", **{"if": "${v:perpro_vouchers} is set"})),
    tree(step("x", **{"if": "'${r:1}' == 1"})),
    tree(["set", {"field": "__command__", "value": "break"}, []]),
    tree(["wait", {"for": "${x}"}, []]),
    ["define", {"name": "${r:1}"}, [step("x")]],
    ["define", {"on_terminate": "x"}, [step("x")]],
    tree(*[step("x")] * 999, ["sequence", {}, [step("x")]]),
]


async def test_a_definition_cannot_name_a_file_or_carry_ruby(live):
    voucher = live.issue()

    answers = [await live.call("POST", "/deployments", voucher, json={"definition": unsafe}) for unsafe in UNSAFE]

    assert [unsafe for unsafe, answer in zip(UNSAFE, answers, strict=True) if answer.status != 400] == []
    assert live.sql("gateway", "SELECT * FROM deployments") == []


def test_the_launched_text_triggers_none_of_ruotes_other_readers():
    task = "Ruote.define <define>x</define> # no. 1"

    text = launch_text(launch_tree(checked_definition(tree(step("x", task=task)), None)), "mark")

    assert not any(trigger in text for trigger in ("Ruote.", "<", ">", "#"))
    assert task in json.dumps(json.loads(text))


@pytest.mark.parametrize(
    ("node", "advice"),
    [
        (leaf("cron"), r"expression 0_1_0 \('cron'\) is not supported: use repeat with wait"),
        (["sequnce", {}, [leaf("a")]], "no bare participant; the expressions are sequence"),
        (leaf("subprocess", ref="other"), "define it directly under the root"),
        (leaf("alice", on_error="retry"), "must be pass, error"),
        (leaf("alice", on_timeout="bob"), "needs a timeout"),
        (["iterator", {"on": "a, b", "to": "x"}, [leaf("a")]], "must be a JSON list"),
        (["iterator", {"on": [1], "to": "x"}, [leaf("a", on_error="rewind")]], "cannot be rewound"),
        (leaf("set", x="a" * 5_000), "as a variable at the start"),
        (leaf("alice", colour="red"), "'colour' is not supported; the attributes are ref, task"),
        (leaf("set", **{"v:x": 1}), "keep values in fields"),
        (leaf("alice", task="Pay ${amount}"), "finds values in its fields"),
        (leaf("alice", unless="${a} == Ann Lee"), "unless cannot be read: 'Lee' is not expected.*in quotes"),
        (leaf("alice", unless="${a} AND ${b}"), "in lower case, as and"),
        (leaf("alice", unless="NOT ${a}"), "in lower case, as not"),
        (leaf("alice", unless="${a} > 2026-01-01"), "in quotes, as '2026-01-01'"),
        (leaf("alice", unless="${a} in (1, 2)"), r"write in \['a', 'b'\]"),
        (leaf("alice", unless="${a} == []"), "or is empty"),
        (leaf("alice", unless=None), "unless is null"),
        (leaf("alice", unless="${a} = 1"), "write one of ==, !="),
        (leaf("alice", unless="urgent"), r"a field written as \$\{name\}"),
        (leaf("alice", unless="${a} == 'x"), "matching quotes"),
        (leaf("alice", unless="(${a}"), "the end is not expected.*closing bracket"),
        (leaf("alice", unless=""), "the end is not expected"),
        (leaf("alice", unless="${a} =~ /x/"), "write == or in"),
        (leaf("alice", unless="${a} in 'abc'"), "in needs a list"),
        (leaf("alice", unless="!${a} == 1"), r"write !\(a == b\)"),
        (leaf("alice", unless="'no. ${a}' == 1"), "on its own"),
        (leaf("alice", unless='${a} == "\\ud800"'), "faulty escape"),
        (leaf("alice", unless="${a} < 'x}'"), "compare it with =="),
        (leaf("alice", unless="(" * 400 + "${a}" + ")" * 400), "write it flatter"),
        (["cursor", {"break_if": " or ".join(["${a} < ${b}"] * 60)}, [leaf("noop")] * 900], "in one sequence"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_says_where_and_what_to_write(node, advice):
    with pytest.raises(InputError, match=advice):
        launch_tree(checked_definition(tree(step("x"), ["sequence", {}, [node]]), None))


# The conditions that release 5c64b0e accepted, with the words that have since got a meaning.
PLACEHOLDER = r"\$\{['\"]?(f:)?[A-Za-z][A-Za-z0-9_-]{0,4}(\.[A-Za-z0-9_-]{1,3}){0,2}\}"
OPERAND = rf"({PLACEHOLDER}|-?\d{{1,30}}(\.\d{{1,30}})?|[A-Z_]\w{{0,4}}|not|is|in|set|null|true|'[\w .,:@-]{{0,9}}')"
TEST = rf"({OPERAND} {{1,2}}(==|!=|<=|>=|<|>) {OPERAND}|{PLACEHOLDER})"


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.from_regex(rf"{TEST}( (and|or) {TEST}){{0,3}}|{PLACEHOLDER} is( not)? set", fullmatch=True))
def test_every_condition_that_could_be_stored_earlier_is_still_accepted(condition):
    launched = launch_tree(checked_definition(tree(step("audit", unless=condition)), None))

    assert [found.name for found in steps_of(launched)] == ["audit"]
