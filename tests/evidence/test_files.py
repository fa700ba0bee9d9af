"""A real file, and what happens to it on its way to the checker."""

import copy
import json

import pytest

from perpro import InputError
from perpro._evidence.wording import report_json, report_lines
from tests.evidence import second_verifier
from tests.evidence.dispute import ABORT, HOSTILE, Forgery, claims_of

ODD_VALUES = (None, True, -1, 10**30, "", "é\n.x.y", "e30.e30.AA", [], [[]], {}, {"kty": "RSA", "n": "AA", "e": "AA"})


def places(value, path=()):
    for name, member in value.items() if isinstance(value, dict) else enumerate(value):
        yield (*path, name)
        if isinstance(member, dict | list):
            yield from places(member, (*path, name))


def holder_of(document, path):
    for name in path[:-1]:
        document = document[name]
    return document


def changes_to(value):
    if isinstance(value, str):
        for at in {0, len(value) // 2, max(len(value) - 1, 0)}:
            yield value[:at] + ("B" if value[at : at + 1] == "A" else "A") + value[at + 1 :]
    elif isinstance(value, int):
        yield from (value - 1, str(value), float(value), True)
    elif isinstance(value, dict):
        yield value | {"note": "agreed"}
    else:
        yield value + (value[:1] or ["x"])
        yield from ([*value[:at], value[at + 1], value[at], *value[at + 2 :]] for at in range(len(value) - 1))


def tampered(file):
    yield file | {"note": "agreed"}
    for path in places(file):
        for change in (..., *changes_to(holder_of(file, path)[path[-1]])):
            holder = holder_of(changed := copy.deepcopy(file), path)
            if change is ...:
                del holder[path[-1]]
            else:
                holder[path[-1]] = change
            yield changed


async def test_a_real_file_says_who_authorised_each_act_and_any_change_fails(dispute):
    verdict, text = dispute.judge(dispute.file, receipts=list(dispute.receipts.values()))

    assert verdict == "proven", text
    story = text.replace("@northwind.example", "")
    for sentence in (
        'bob signed a request to start the activation with the values {"amount":24000.000000000000000001,',
        "ann authorised it, as an owner of the workflow, with a voucher to bob.",
        "dan approved this very request.",
        "with a voucher to bob, who passed it on to sam@swift.example.",
        "The voucher did not allow it: it does not grant abort.",
        "The provider says that it was refused (wrong_state)",
        "The provider says that it was done, and that the activation was then aborted.",
        "receipts that you kept for request 1, 3, 4 and 5.",
        "That a limit on a total was kept.",
    ):
        assert sentence in story
    assert "sam" not in story.split("\n2. ")[0].split("\n1. ")[1]
    assert "authorised" not in story.split("\n2. ")[1].split("\n3. ")[0]
    assert [line[0] for line in text.splitlines() if line[:1].isdigit()] == list("12345")
    assert all(line.isprintable() and "  " not in line.strip() for line in text.split("\n"))
    assert report_json(dispute.report(dispute.file))["files"][0]["acts"][2]["values"] == {"note": HOSTILE}
    assert dispute.report(dispute.file, dispute.other, dispute.file).verdict == "proven"

    changed, cards = list(tampered(dispute.file)), [card.token for card in dispute.cards]
    assert len(changed) > 300
    for file in changed:
        assert dispute.report(file).verdict == "failed"
        assert second_verifier.verdict(json.dumps(file), cards) == "failed"


async def test_nonsense_under_a_genuine_seal_is_reported_and_never_raises(dispute):
    forgery = Forgery(dispute)
    forgery.entries[:] = [forgery.entries[0], forgery.entries[2]]
    forgery.entries[0]["signers"]["clerk"] = {"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "A" * 43}]}
    forgery.seal["state"], verdicts = "active", set()
    assert dispute.report(forgery.signed()).verdict == "proven"

    for path in places(forgery.file):
        if path[0] == "entries" and (len(path) < 3 or path[2:] == ("receipt",)):
            continue
        holder, name = holder_of(forgery.file, path), path[-1]
        before = holder[name]
        for holder[name] in ODD_VALUES[len(str(path)) % 2 :: 2] if path != ("version",) else (None, True):
            report = dispute.report(forgery.signed()) if path != ("entries",) else dispute.report({"entries": 1})
            assert all(line.isprintable() for line in report_lines(report))
            verdicts.add(report.verdict)
        holder[name] = before

    assert "failed" in verdicts
    for document, cause in (({"id": 1}, "not an evidence file"), (dispute.file | {"version": 2}, "later version")):
        with pytest.raises(InputError, match=cause):
            dispute.report(document)


async def test_less_is_proven_with_less_pinned(dispute):
    provider, northwind, swift, _ = dispute.cards
    kept = dispute.receipts[ABORT]

    for cards, receipts, gap, proven in (
        ([provider, northwind], [], "No card of swift.example was given", [1, 4, 5]),
        ([provider, swift], [], "Only the provider says that ann@northwind.example was an owner", []),
        ([northwind, swift], [], "anyone could have put this file together", [1, 2, 3, 4, 5]),
        ([northwind, swift], [kept], "not shown that the rosters were made for this provider", [1, 2, 3, 4, 5]),
    ):
        verdict, text = dispute.judge(dispute.file, cards, receipts)
        acts = dispute.report(dispute.file, cards=cards).files[0].acts
        assert (verdict, gap in text) == ("unproven", True), text
        assert [act.number for act in acts if act.verdict == "proven"] == proven
        assert text.count("signed a request") == len(proven)
        assert text.splitlines()[-1].startswith("NOT PROVEN.")

    elsewhere = dispute.other["entries"][0]["receipt"]
    forger = Forgery(dispute)
    forger.key = dispute.provider_key.key
    for receipt, cause in (
        (elsewhere, f"is for another activation, {claims_of(elsewhere)['activation']}"),
        (kept[:-4] + "AAAA", "is forged, damaged or no receipt"),
        (forger.signed()["entries"][0]["receipt"], "a key that is not on the card of billing.example"),
    ):
        report = dispute.report(dispute.file, receipts=[receipt])
        assert (report.verdict, report.files[0].verdict) == ("failed", "proven")
        assert cause in report.faults[0]
