import time
from datetime import UTC, datetime, timedelta

import pytest

import perpro
from perpro import Denied, ExpiryClamped, InputError, Limits, Voucher
from perpro._core.durations import describe_duration, parse_duration
from tests.sdk.world import World

W = World()


def issue(key=W.keys["manager"], **changes):
    rights = {"engine": "ruote", "workflow": "billing", "actions": ["start", "inspect"], "valid_for": "2h"}
    return perpro.issue(key, **{"issuer": "manager", "subject": "clerk", **rights, **changes})


def delegate(parent, **changes):
    return perpro.delegate(parent, W.keys["clerk"], subject="clerk", sealing_key=W.sealing.public(), **changes)


@pytest.mark.parametrize(("valid_for", "seconds"), [("14d", 1_209_600), (timedelta(minutes=5), 300)])
def test_a_root_lasts_as_long_as_asked(valid_for, seconds):
    claims = issue(valid_for=valid_for).unverified

    assert claims.expires_at - claims.issued_at == seconds
    assert claims.parent is None


def test_a_child_inherits_what_is_left_out():
    parent = issue(depth=2)

    child = delegate(parent).unverified

    assert (child.issuer, child.actions, child.depth) == ("clerk", ("start", "inspect"), 1)
    assert child.expires_at == parent.unverified.expires_at
    assert child.id != parent.unverified.id


def test_a_child_is_clamped_to_its_parent_and_the_signer_is_told():
    parent = issue()

    with pytest.warns(ExpiryClamped, match="ends with its parent"):
        child = delegate(parent, valid_for="14d")

    assert child.unverified.expires_at == parent.unverified.expires_at
    assert W.decide(child, now=time.time()).allowed


@pytest.mark.parametrize(
    ("parent", "child", "cause"),
    [
        ({}, {"actions": ["abort"]}, "does not grant abort"),
        ({"depth": 0}, {}, "that many delegations"),
        ({"depth": 2}, {"depth": 2}, "that many delegations"),
    ],
)
def test_a_widening_is_refused_before_it_is_signed(parent, child, cause):
    with pytest.raises(Denied, match=f"rights_exceeded.*{cause}"):
        delegate(issue(**parent), **child)


def test_an_expired_voucher_cannot_be_passed_on():
    with pytest.raises(Denied, match=r"expired.*renewal"):
        delegate(Voucher(W.link("manager", "clerk", iat=1, exp=2)))


def test_a_voucher_that_no_verifier_would_take_is_not_issued():
    with pytest.raises(Denied, match="too_large"):
        issue(actions=[f"{number:0200}" for number in range(250)])
    with pytest.raises(Denied, match="too_deep"):
        delegate(delegate(issue()), limits=Limits(max_depth=2))


def test_a_later_start_is_kept():
    start = datetime.now(UTC) + timedelta(hours=1)
    child = delegate(issue(), not_before=start)

    assert W.decide(child, now=time.time()).reason == "not_yet_valid"
    assert W.decide(child, now=start.timestamp()).allowed


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"actions": "start"}, r"write \['start'\]"),
        ({"actions": []}, "at least one action"),
        ({"subject": ""}, "'sub' must be"),
        ({"subject": "a\x1b[2J"}, "'sub' must be"),
        ({"valid_for": "2"}, "not a duration"),
        ({"valid_for": "0s"}, "at least a second"),
        ({"valid_for": "999999999w"}, "year 10000"),
        ({"depth": -1}, "'depth' must be"),
        ({"not_before": datetime(2030, 1, 1)}, "time zone"),  # noqa: DTZ001
        ({"not_before": datetime(9000, 1, 1, tzinfo=UTC)}, "expire before it starts"),
        ({"key": W.keys["manager"].public()}, "private key is needed"),
        ({"key": W.sealing}, "signing key is needed"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        issue(**changes)


def test_a_signing_key_cannot_seal():
    with pytest.raises(InputError, match="sealing key is needed"):
        perpro.delegate(issue(), W.keys["clerk"], subject="clerk", sealing_key=W.keys["manager"])


def test_printing_shows_no_token_key_or_secret():
    voucher, key = delegate(issue()), W.keys["manager"]

    text = f"{voucher} {voucher.unverified} {key} {perpro.Credentials('a', 'hunter2')}"

    assert voucher.unverified.id in text
    assert not any(secret in text for secret in ("eyJ", "hunter2", key.to_jwk(private=True)["d"]))


@pytest.mark.parametrize(("text", "seconds"), [("90s", 90), ("2h", 7_200), ("1h 30m", 5_400), ("1w1d", 691_200)])
def test_durations_are_read(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "h", "1.5h", "-1h", "1M", "2 hours", "1y"])
def test_an_unclear_duration_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(("seconds", "text"), [(0, "0s"), (0.1, "1s"), (3_600, "1h"), (1_209_599, "13d 23h")])
def test_durations_are_described_in_two_units(seconds, text):
    assert describe_duration(seconds) == text
