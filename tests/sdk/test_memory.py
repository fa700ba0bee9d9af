import gc
import tracemalloc
from unittest.mock import patch

import pytest

from perpro import Limits, Revocations, Verifier
from perpro._core import direct
from perpro._core.verifier import ChainVerifier, read_chain
from tests.minting import NOW
from tests.sdk.world import World

W = World()
REQUEST = {"presenter": "clerk", "workflow": "billing", "action": "inspect", "now": NOW, "revocations": Revocations()}


def verifier(**limits):
    return Verifier(W.trust, "ruote", [W.sealing], Limits(**limits))


def signatures_checked(made, token):
    with patch.object(direct, "is_signed", wraps=direct.is_signed) as checking:
        assert made.verify(token, **REQUEST)
    return checking.call_count


def test_only_links_that_are_new_have_their_signatures_checked():
    made, root = verifier(), W.link("manager", "accountant")
    middle = W.link("accountant", "intern", root)
    leaf, sibling = W.link("intern", "clerk", middle), W.link("intern", "clerk", middle)
    cousin = W.link("robot", "clerk", W.link("accountant", "robot", root))

    assert [signatures_checked(made, token) for token in (leaf, leaf, sibling, cousin)] == [3, 0, 1, 2]


def test_with_no_room_nothing_is_remembered():
    made, token = verifier(cache_size=0), W.chain()

    assert [signatures_checked(made, token) for _ in range(2)] == [3, 3]


def test_what_is_in_use_stays_while_the_rest_goes():
    made, used, idle = verifier(cache_size=30_000), W.chain(), W.chain()
    signatures_checked(made, idle)
    for _ in range(20):
        signatures_checked(made, used)
        signatures_checked(made, W.chain())

    assert (signatures_checked(made, used), signatures_checked(made, idle)) == (0, 3)


@pytest.mark.parametrize(("kept_elsewhere", "room"), [(0, 40_000), (4_000, 36_000), (1 << 30, 30_000)])
def test_what_is_kept_elsewhere_takes_up_to_a_quarter_of_the_room(kept_elsewhere, room):
    made = ChainVerifier(W.trust, "ruote", [W.sealing], Limits(cache_size=40_000))

    made.memory.make_room_for(kept_elsewhere)
    for _ in range(20):
        read_chain(made, W.chain(), "clerk")

    assert room - 3_000 < made.memory.size <= room


def test_known_ancestors_still_count_towards_the_depth():
    made, deepest = verifier(max_depth=3), W.chain()
    assert made.verify(deepest, **REQUEST)

    assert made.verify(W.link("clerk", "clerk", deepest), **REQUEST).reason == "too_deep"


def test_a_subclass_of_revocations_is_asked():
    class Everything(Revocations):
        def __contains__(self, claims):
            return True

    assert verifier().verify(W.chain(), **{**REQUEST, "revocations": Everything()}).reason == "revoked"


def test_the_trust_of_a_verifier_cannot_be_changed_under_it():
    for table in (W.trust.principals, W.trust.engines, W.trust.engines["ruote"].workflows):
        with pytest.raises(TypeError):
            del table[next(iter(table))]


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"depth": 10**99},
        {"jti": "\N{FOX FACE}" * 256},
        {"actions": ["inspect"] * 256},
        {"caveats": [{"type": "instances", "ids": [f"{n}" for n in range(300)]}]},
        {"caveats": [{"type": "held_by", "principal": "ab"}] * 100},
        {"caveats": [{"x": [[[]], {}] * 200}]},
    ],
    ids=["plain", "a long number", "wide text", "many actions", "many ids", "many caveats", "empty lists"],
)
@pytest.mark.parametrize("times", [1, 2])
def test_the_memory_really_taken_is_within_the_bound(shape, times):
    bound = 600_000 if "caveats" in shape else 60_000
    tokens = [W.link("manager", "clerk", iat=number, **shape) for number in range(12 if "caveats" in shape else 80)]
    verifier().verify(tokens[0], **REQUEST)  # whatever the libraries set up once
    made = verifier(cache_size=bound)
    tracemalloc.start()
    try:
        for token in tokens:
            for _ in range(times):
                made.verify(token, **REQUEST)
        gc.collect()
        taken = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()

    assert bound / 10 < taken <= bound
