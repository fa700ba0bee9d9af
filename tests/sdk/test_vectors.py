"""Runs vectors/v1.json as another implementation would, from the file alone."""

import functools
import json
from decimal import Decimal
from pathlib import Path
from typing import get_args

import pytest

from perpro import Limits, Reason, Revocations, SealingKey, SigningKey, Verifier
from perpro._core.keys import Suite
from perpro._core.trust import Engine, Principal, Trust, Workflow
from tests.sdk.cases import CASES

FILE = json.loads((Path(__file__).parents[2] / "vectors/v1.json").read_text())


@functools.cache
def world(suite):
    given = FILE["suites"][suite]
    key = SealingKey.from_jwk(given["test_only_sealing_key"])
    principals = {
        name: Principal(
            organisation=entry["organisation"],
            keys=tuple(map(SigningKey.from_jwk, entry["keys"])),
            acts_for=frozenset(entry["acts_for"]),
        )
        for name, entry in given["principals"].items()
    }
    engines = {
        name: Engine(
            sealing_keys=(key.public(),),
            workflows={
                workflow: Workflow(owners=frozenset(grant["owners"]), actions=frozenset(grant["actions"]))
                for workflow, grant in workflows.items()
            },
        )
        for name, workflows in given["engines"].items()
    }
    return Trust(principals, engines), key


@pytest.mark.parametrize("vector", FILE["vectors"], ids=lambda vector: vector["name"])
def test_each_vector_gets_its_reason(vector):
    trust, key = world(vector["suite"])

    decision = Verifier(trust, vector["engine"], [key], Limits(**vector["limits"])).verify(
        vector["voucher"],
        **{name: vector[name] for name in ("presenter", "workflow", "action", "now", "instance")},
        variables=json.loads(vector["variables"], parse_float=Decimal),
        revocations=Revocations(vector["revoked"]),
    )

    assert (decision.allowed, decision.reason) == (vector["reason"] is None, vector["reason"])


def test_the_vectors_cover_every_reason_suite_and_case():
    vectors = FILE["vectors"]

    assert {vector["reason"] for vector in vectors} == {None, *Reason} - {Reason.UNAVAILABLE}
    assert {vector["suite"] for vector in vectors if vector["reason"] is None} >= set(get_args(Suite))
    assert {(v["name"], v["reason"]) for v in vectors} >= {(c.name, c.reason) for c in CASES}, "run make vectors"
