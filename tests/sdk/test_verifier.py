import ast
import inspect
import json
import sys
import time
import types
from dataclasses import replace

import pytest

from perpro import Denied, InputError, Reason, SigningKey, Verifier
from perpro._core import verifier
from perpro._core.chain import Fault
from perpro._core.organisations import OrganisationKey
from perpro._core.trust import Admission
from perpro._files.cards import sign_card
from perpro._files.rosters import open_roster, read_roster
from tests.companies import Company
from tests.minting import HOUR, NOW, claims, fold, sign, unb64
from tests.sdk.cases import CASES, DIRECT, ROOT, W


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_each_chain_gets_its_decision(case):
    decision = W.decide(case.token, **case.request)

    assert W.decide(case.token, seen_before=True, **case.request) == decision
    assert (decision.allowed, bool(decision), decision.reason) == (
        case.reason is None,
        case.reason is None,
        case.reason,
    )


def test_the_cases_cover_every_reason_that_a_verifier_gives():
    assert {case.reason for case in CASES} == {None, *Reason} - {Reason.UNAVAILABLE}


def _checks():
    """Every statement of the verifier that refuses, or calls something that does."""
    for node in ast.walk(ast.parse(inspect.getsource(verifier))):
        text = ast.unparse(node) if isinstance(node, ast.Raise | ast.Expr | ast.Return) else ""
        if text.startswith(
            ("raise Fault", "raise too_large", "raise unreadable", "check_", "_check_", "return 'it", "return f'it")
        ):
            yield pytest.param(node.lineno, id=f"line {node.lineno}: {text[:48]}")


def _verifier_without(line, monkeypatch):
    class Remove(ast.NodeTransformer):
        def visit(self, node):
            is_it = isinstance(node, ast.stmt) and node.lineno == line
            return ast.copy_location(ast.Pass(), node) if is_it else self.generic_visit(node)

    module = types.ModuleType("mutant")
    monkeypatch.setitem(sys.modules, "mutant", module)
    exec(compile(Remove().visit(ast.parse(inspect.getsource(verifier))), "mutant", "exec"), vars(module))  # noqa: S102
    return module


def _refuses_a_leavers_voucher(module):
    """Only a sidecar has rosters, so no case of `Verifier` reaches this check."""
    company = Company(None, sign_card(OrganisationKey("billing.example", SigningKey.generate()), 1))
    company.add("ann", owns=["ruote/billing"]).add("bob")
    token = company.issue("ann", "bob").token
    company.remove("bob", time.time())
    admission = Admission(id="", key=company.key.key.thumbprint, tenant="t", workflows={("ruote", "billing")})
    made = module.ChainVerifier(replace(W.trust, admitted={company.name: admission}), "ruote", [W.sealing])
    made.rosters.put(company.name, read_roster(*open_roster(company.add("bob").roster())))
    try:
        module.read_chain(made, token, company["bob"])
    except Fault as fault:
        return fault.reason is Reason.REVOKED
    return False


def _is_decided_rightly(case, made):
    try:
        found = [W.decide(case.token, verifier=made, seen_before=seen, **case.request) for seen in (False, True)]
    except (AttributeError, KeyError, UnboundLocalError):
        return False
    return [decision.reason for decision in found] == [case.reason] * 2


@pytest.mark.parametrize("line", list(_checks()))
def test_removing_any_one_check_fails_a_case(line, monkeypatch):
    mutant = _verifier_without(line, monkeypatch)

    is_right = all(_is_decided_rightly(case, mutant.Verifier) for case in reversed(CASES))

    assert not (is_right and _refuses_a_leavers_voucher(mutant))


def test_removing_no_check_fails_no_case(monkeypatch):
    unchanged = _verifier_without(-1, monkeypatch)

    assert [case.name for case in CASES if not _is_decided_rightly(case, unchanged.Verifier)] == []
    assert _refuses_a_leavers_voucher(unchanged)


def test_an_allowed_request_names_the_subject_and_the_roots_organisation():
    token = W.link("mallory", "clerk", W.link("manager", "mallory"))

    decision = W.decide(token, presenter="robot").require()

    assert (decision.subject, decision.tenant) == ("clerk", "acme")


def test_a_denial_raises_on_require_and_has_no_tenant():
    decision = W.decide(DIRECT, action="abort")

    with pytest.raises(Denied, match="does not grant 'abort'"):
        decision.require()
    assert decision.tenant is None


@pytest.mark.parametrize("case", [case for case in CASES if case.reason], ids=lambda case: case.name)
def test_a_denial_says_what_to_do_and_names_no_ancestor(case):
    message = W.decide(case.token, **case.request).message
    visible = unb64(case.token.split(".")[1]).decode() + str(case.request) if case.reason != "malformed" else ""

    assert message.count(". ") >= 1
    assert [name for name in ("manager", "accountant", "acme") if name in message and name not in visible] == []


@pytest.mark.parametrize(
    "guess", [{}, {"actions": ["abort"]}, {"exp": NOW + 9 * HOUR}, {"wfi": "payroll"}, {"depth": 9}], ids=str
)
def test_grafting_a_sealed_ancestor_tells_nothing_of_its_claims(guess):
    stolen = json.loads(unb64(W.link("accountant", "mallory", ROOT).split(".")[1]))["parent"]

    def probe(**changes):
        token = sign(claims("mallory", "mallory", parent=stolen, **changes), W.keys["mallory"])
        return W.decide(token, presenter="mallory")

    assert probe(**guess) == probe()
    assert probe().reason == "broken_chain"


def test_json_spliced_into_a_sealed_ancestor_tells_nothing_of_its_claims():
    def probe(ancestor):
        first = fold(W.link("accountant", "intern", ROOT, **ancestor), W.sealing).partition("~")[0]
        token = sign(claims("mallory", "mallory", parent=first + '~AA", "depth": 1, "jti2": "'), W.keys["mallory"])
        return W.decide(token, presenter="mallory")

    assert probe({"depth": 3}) == probe({})
    assert "'parent' must be" in probe({}).message


def test_a_clock_that_is_no_number_is_an_error():
    with pytest.raises(InputError, match="now must be"):
        W.decide(DIRECT, now=float("nan"))


def test_a_public_sealing_key_is_refused_at_once():
    with pytest.raises(InputError, match="private key is needed"):
        Verifier(W.trust, "ruote", [W.sealing.public()])
