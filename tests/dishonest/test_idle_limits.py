"""A limit that cannot apply to any granted action draws a warning when it is signed."""

import json
import shlex
import warnings

import pytest
from typer.testing import CliRunner

import perpro
from perpro import (
    Budget,
    Condition,
    FourEyes,
    IneffectiveCaveat,
    OnlyInstances,
    OwnInstances,
    SealingKey,
    SigningKey,
    Uses,
)
from perpro_cli.main import app

KEY, SEALING = SigningKey.generate(), SealingKey.generate()
TARGET = {"engine": "ruote", "workflow": "billing"}


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


def at_most(bound, **options):
    return Condition("amount", at_most=bound, **options)


def approval(*actions, approvers=("accountant",), **options):
    return FourEyes(actions, approvers, **options)


def issue(actions, *caveats, subject="clerk", **options):
    terms = {"actions": actions.split(","), "valid_for": "1h", "caveats": caveats, **TARGET, **options}
    return perpro.issue(KEY, issuer="manager", subject=subject, **terms)


def told(sign):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sign()
    assert {(one.category, one.filename) for one in caught} <= {(IneffectiveCaveat, __file__)}
    return [str(one.message) for one in caught]


@pytest.mark.parametrize("form", ["", "--json"])
async def test_a_limit_that_create_need_not_meet_is_told_with_a_remedy_that_works(fed, monkeypatch, form):
    monkeypatch.chdir(fed.folder)
    fed.edit_trust({"engines": {"ruote": {"workflows": {"billing": {"actions": ["create"]}}}}})
    sidecar = await fed.start_sidecar()
    line = "issue --as principals/manager --to clerk --engine ruote --workflow billing --for 1h --actions create"

    async def outcome(more):
        result = CliRunner().invoke(app, shlex.split(f"{line} --if 'amount <= 100' {more} {form}"))
        voucher = perpro.Voucher(json.loads(result.stdout)["voucher"] if form else result.stdout.strip())
        asked = {"action": "create", "variables": {"total": 500}, **TARGET}
        return result.stderr, (await sidecar.verify(fed.credentials("clerk"), voucher, **asked)).reason

    said, reason = await outcome("")
    assert ("Note: The limit" in said, "(--required-for create)" in said, reason) == (True, True, None)
    said, reason = await outcome("--required-for create")
    assert ("Note:" in said, reason) == (False, "caveat_failed")


EUR, USD = Condition("currency", equals="EUR"), Condition("currency", equals="USD")
EITHER, MONTHLY = Condition("currency", one_of=["EUR", "USD"]), Budget("amount", 100, per="month")


@pytest.mark.parametrize(
    ("actions", "caveats", "words"),
    [
        ("create", [at_most(100)], "Write required_for=['create']"),
        ("create,complete", [at_most(100)], "--required-for create,complete"),
        ("start", [at_most(100, required_for=["complete"])], "--required-for start"),
        ("abort,get", [at_most(100)], "there are none in abort or get"),
        ("start,abort", [at_most(100, required_for=["start", "abort"])], "always denied"),
        ("start", [at_most(100, required_for=["strat"])], "did you mean 'start'?"),
        ("start,complete", [at_most(100, required_for=["start", "Complete"])], "did you mean 'complete'?"),
        ("start", [EUR, USD], "No value passes both"),
        ("start", [at_most(5), Condition("amount", at_least="5.01")], "No value passes both"),
        ("start", [approval("abort")], "from among start"),
        ("create", [approval("start")], "from among create"),
        ("create", [approval("start", unless=[at_most(5)])], "from among create"),
        ("start,abort", [approval("start", "abrot")], "did you mean 'abort'?"),
        ("start,abort", [approval("start", "cancel")], "it grants start, abort"),
        ("abort", [approval("abort", unless=[at_most(5)])], "will always need approval"),
        ("start", [approval("start", unless=[EUR, USD])], "can never hold"),
        ("start", [at_most(100), approval("start", unless=[at_most(100)])], "nobody is ever asked"),
        ("start", [EUR, approval("start", unless=[Condition("currency", one_of=["EUR", "USD"])])], "nobody is ever"),
        ("start", [approval("start", approvers=["clerk"])], "too few to approve"),
        ("start", [approval("start", approvers=["clerk", "accountant"], required=2)], "too few to approve"),
        ("start", [approval("start", approvers=["clerk", "accountant"])], "Take them out"),
        ("start", [OnlyInstances(["one"])], "allows nothing"),
        ("audit", [at_most(100)], "there are none in audit"),
        ("signal,abort", [Uses(3)], "('... for signal,abort')"),
        ("start", [Uses(3, actions=["strat"])], "did you mean 'start'?"),
        ("create,get", [MONTHLY], "Write actions=['create']"),
        ("abort,audit", [MONTHLY], "there are none in abort or audit"),
        ("start,abort", [Budget("amount", 5, actions=["start", "abort"])], "always denied"),
        ("start", [EITHER, MONTHLY], "adds EUR and USD as if"),
        ("start", [EITHER, approval("start", unless=[MONTHLY])], "adds EUR and USD as if"),
        ("start,abort", [approval("abort", unless=[Uses(3)])], "does not count abort"),
        ("abort", [approval("abort", unless=[Budget("amount", 5, actions=["abort"])])], "there are none in abort"),
        ("start,signal", [approval("start", unless=[Uses(3, actions=["start", "singal"])])], "did you mean 'signal'?"),
        ("start", [Budget("amount", 100), approval("start", unless=[MONTHLY])], "nobody is ever asked"),
        ("get,inspect", [OwnInstances()], "can start none"),
        ("start,get", [OwnInstances(), OnlyInstances(["one"])], "can start none"),
    ],
)
def test_each_idle_limit_is_told_once_by_issue_and_by_delegate(actions, caveats, words):
    parent = issue(actions, subject="manager")

    (message,) = told(lambda: issue(actions, *caveats))

    assert words in message
    assert told(lambda: perpro.delegate(parent, KEY, subject="clerk", sealing_key=SEALING, caveats=caveats)) == [
        message
    ]


@pytest.mark.parametrize(
    ("actions", "caveats"),
    [
        ("start,inspect", [at_most(50_000), EUR, approval("start", unless=[at_most(10_000)])]),
        ("start,deploy,abort,create", [at_most(100), Condition("amount", at_least=100)]),
        ("create", [at_most(100, required_for=["create"]), approval("create", unless=[at_most(5)])]),
        ("complete,inspect", [at_most(100)]),
        ("signal", [approval("start")]),
        ("start", [at_most(100, required_for=["start", "complete"]), approval("start", "abort")]),
        ("start", [at_most(100), approval("start", unless=[at_most(100), EUR])]),
        ("start", [Condition("amount", at_least=1), approval("start", unless=[at_most(100)])]),
        ("start", [Condition("bill.sum", at_most="9.5"), Condition("bill.sum", one_of=[9, 10])]),
        ("start,complete", [at_most(100), approval("complete", unless=[at_most(100)])]),
        ("start,inspect", [OnlyInstances(["one"])]),
        ("abort", [approval("abort", approvers=["manager"])]),
        ("start,get,audit", [OwnInstances(), EUR, EITHER, MONTHLY, Uses(3, per="day")]),
        ("complete", [MONTHLY]),
        ("start", [EITHER, Uses(3), approval("start", unless=[EUR, MONTHLY])]),
        ("abort", [Uses(9, actions=["abort"]), approval("abort", unless=[Uses(3, actions=["abort"])])]),
        ("start,abort", [approval("start", "abort", unless=[MONTHLY])]),
        ("start", [MONTHLY, approval("start", unless=[Budget("amount", 100)])]),
        ("start", [Uses(3), approval("start", unless=[MONTHLY])]),
    ],
)
def test_a_sensible_voucher_draws_no_warning(actions, caveats):
    assert told(lambda: issue(actions, *caveats)) == []


def test_an_action_of_the_parent_is_not_taken_for_a_misspelling():
    parent, limit = issue("create,amend"), at_most(100, required_for=["create", "amend"])
    terms = {"subject": "other", "sealing_key": SEALING, "actions": ["create"], "caveats": [limit]}

    assert told(lambda: perpro.delegate(parent, KEY, **terms)) == []


def test_whoever_issues_to_themselves_may_approve_for_those_below():
    own = approval("start", approvers=["manager"])

    assert told(lambda: issue("start", own, subject="manager")) == []
    assert len(told(lambda: issue("start", own, subject="manager", depth=0))) == 1
