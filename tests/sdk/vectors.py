"""Adds to vectors/v1.json the cases that it lacks. What it has stays, since others test against it.

The chains are minted on jwcrypto, and the expected reasons are written, not computed.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from perpro import Limits, SealingKey, SigningKey
from perpro._core.encoding import dump_exact
from perpro._core.keys import Suite
from tests.minting import NOW, nest
from tests.sdk.cases import CASES, W, case, edited
from tests.sdk.world import World

FILE = Path(__file__).parents[2] / "vectors/v1.json"


def suite_world(suite):
    issuers = {name: SigningKey.generate(suite) for name in ("manager", "accountant", "intern")}
    return World(issuers, SealingKey.generate(suite))


def suite_cases(suite, world):
    return [
        case(f"{suite}: a root", None, world.link("manager", "clerk")),
        case(f"{suite}: three folded links", None, world.chain()),
        case(f"{suite}: three nested links", None, world.chain(seal=nest)),
        case(f"{suite}: edited claims", "bad_signature", edited(world.chain(), actions=["inspect"])),
        case(f"{suite}: a root signed by another", "bad_signature", world.chain(root={"signer": "intern"})),
    ]


def trust_json(world):
    principals = {
        name: {"organisation": p.organisation, "keys": [k.to_jwk() for k in p.keys], "acts_for": sorted(p.acts_for)}
        for name, p in world.trust.principals.items()
    }
    engines = {
        name: {w: {"owners": sorted(g.owners), "actions": sorted(g.actions)} for w, g in engine.workflows.items()}
        for name, engine in world.trust.engines.items()
    }
    return {"test_only_sealing_key": world.sealing.to_jwk(private=True), "principals": principals, "engines": engines}


def vector(suite, given):
    request = {"engine": "ruote", "presenter": "clerk", "workflow": "billing", "action": "inspect", **given.request}
    return {
        "name": given.name,
        "suite": suite,
        "reason": given.reason,
        "now": NOW,
        **request,
        "instance": request.get("instance"),
        "variables": dump_exact(request.get("variables", {})),
        "revoked": request.get("revoked", []),
        "limits": asdict(request.get("limits", Limits())),
        "voucher": given.token,
    }


def add_missing(document):
    """Nobody keeps the signing keys of earlier vectors, so new ones come with keys of their own."""
    known = {one["name"] for one in document["vectors"]}
    for suite in get_args(Suite):
        world = W if suite == "default" else suite_world(suite)
        cases = [*(CASES if suite == "default" else ()), *suite_cases(suite, world)]
        if missing := [given for given in cases if given.name not in known]:
            name = f"{suite}-{1 + sum(one.partition('-')[0] == suite for one in document['suites'])}"
            document["suites"][name] = trust_json(world)
            document["vectors"] += [vector(name, given) for given in missing]
    return document


if __name__ == "__main__":
    FILE.write_text(json.dumps(add_missing(json.loads(FILE.read_text())), indent=1) + "\n")
