"""Stored counts and signed renewals hold these names, so they can never change."""

import re
from pathlib import Path

from perpro._core.counters import counters_of
from perpro._core.renewal import route_renewal
from perpro._core.verifier import ChainVerifier, read_chain
from tests.minting import NOW
from tests.sdk.cases import W

PAGE = (Path(__file__).parents[2] / "docs/reference/voucher-format.md").read_text()


def test_a_counter_has_the_names_of_the_documented_example():
    own, renewed, key = re.findall(r"\| `([\w-]{43})` \|", PAGE)
    verifier, uses = ChainVerifier(W.trust, "ruote", [W.sealing]), {"type": "uses", "at_most": 3}
    root = W.link("manager", "accountant", jti="r")
    token = W.link("accountant", "clerk", root, jti="c", caveats=[uses])

    def keys(token):
        return [counter.key for counter in counters_of(read_chain(verifier, token, "clerk"))]

    request = route_renewal(verifier, token, read_chain(verifier, token, "clerk"), NOW)

    assert request.caveats == ({**uses, "actions": ["start"], "counter": renewed},)
    assert keys(token) == keys(W.link("manager", "clerk", caveats=request.caveats)) == [key]
    assert keys(W.link("accountant", "clerk", root, caveats=[{**uses, "counter": own}])) == [key]
