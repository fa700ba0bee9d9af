"""No number is rounded between a caller and an engine."""

from decimal import Decimal

import pytest

from perpro import InputError, ServiceError
from perpro._core.encoding import dump_exact
from tests.gateway.driving import Job

LONG = Decimal("1.123456789012345678")


async def test_a_long_decimal_is_stored_and_shown_digit_for_digit(live):
    job = await Job(live, "jbpm").start({"rate": LONG, "plain": 0.1})
    await job.client.abort(job.voucher, job.id)

    assert (
        '"variables":{"rate":1.123456789012345678,"plain":0.1}'
        in (await live.call("GET", f"/progress/{job.id}", job.voucher)).text
    )
    assert list(map(type, (await job.progress()).variables.values())) == [Decimal, float]


async def test_an_idempotency_key_tells_numbers_apart_that_round_alike(live):
    job = await Job(live, "jbpm").start({"rate": LONG}, idempotency_key="k")

    assert (await job.client.start(job.voucher, {"rate": LONG}, idempotency_key="k")).id == job.id
    for other in (LONG + Decimal("1e-18"), float(LONG), str(LONG)):
        with pytest.raises(ServiceError, match="key_reused"):
            await job.start({"rate": other}, idempotency_key="k")


async def test_a_number_that_would_take_an_engine_a_billion_digits_is_refused(live):
    with pytest.raises(ServiceError, match="absurd exponent"):
        await Job(live, "jbpm").start({"rate": Decimal("1e-999999999")})


@pytest.mark.parametrize("for_people", [False, True])
@pytest.mark.parametrize("value", [["\ud800", LONG], ['"\ud800', LONG], [float("nan")], [Decimal("NaN")], [object()]])
def test_what_is_no_json_is_never_written(value, for_people):
    with pytest.raises(InputError, match="cannot be written as JSON"):
        dump_exact(value, for_people=for_people)
