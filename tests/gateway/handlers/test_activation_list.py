from datetime import UTC, datetime, timedelta, timezone
from urllib.parse import quote

import pytest

from perpro import InputError, OnlyInstances, OwnInstances, ServiceError, State
from perpro._service.ids import time_of
from perpro_gateway.http.filters import Filter
from perpro_gateway.processes.glances import Glances
from tests.federation import listed
from tests.gateway.crowds import FIRST_START, crowd, id_of
from tests.gateway.driving import Job

ONE_DATABASE = pytest.mark.parametrize("store", [None])
NINE = int(datetime(2027, 1, 3, 9, tzinfo=UTC).timestamp())


async def pages_of(live, path, voucher):
    pages = []
    while path:
        page = (await live.call("GET", path, voucher)).json
        pages.append([item["id"] for item in page["_embedded"]["activations"]])
        path = page["_links"].get("next", {}).get("href")
    return pages


def test_times_are_read_as_people_type_them():
    meanings = {
        "2027-01-03": NINE - 9 * 3_600,
        "2027-01-03T09:00:00Z": NINE,
        "2027-01-03t09:00:00.000z": NINE,
        "2027-01-03T09:00:00.0000001Z": NINE + 1,
        "2027-01-03T08:59:60Z": NINE,
        " 2027-01-03 9:00 ": NINE,
        "2027-01-03 09:00 UTC": NINE,
        "2027-01-03T10:00:00+01:00": NINE,
        "2027-01-03T10:00:00 01:00": NINE,
        "2027-01-03 14:30  0530": NINE,
        "2027-01-03 04:00 -05": NINE,
        "0001-01-01T00:00+01:00": -62_135_600_400,
        str(NINE): NINE,
    }
    assert {text: Filter.of({"started_after": text}).started_after for text in meanings} == meanings
    for text in ("", "2027", "20270103", f"{NINE}000", "03/01/2027", "2027-02-30", "2027-01-03T09:00+24:00", "today"):
        with pytest.raises(InputError, match=r"started_before: .* is not a time"):
            Filter.of({"started_before": text})


async def test_filters_and_order_hold_from_page_to_page_and_follow_each_change_of_state(live):
    client, root = live.client("clerk"), live.issue("clerk", engine="jbpm")
    own = live.issue("clerk", engine="jbpm", caveats=[OwnInstances()])
    started = [await client.start(voucher) for voucher in (own, root, own, own, root)]
    a, b, c, d, e = (one.id for one in started)
    for one in (a, b, d):
        await client.abort(root, one)
    theirs = await Job(live, "jbpm", "globex-manager").start()
    named = live.issue("clerk", engine="jbpm", caveats=[OnlyInstances([a, e, theirs.id, "no-such"])])

    assert [one.started_at for one in started] == [time_of(one.id) for one in started]
    assert await pages_of(live, "/activations?limit=2", root) == [[e, d], [c, b], [a]]
    assert await pages_of(live, "/activations?limit=2&state=aborted&sort=oldest", root) == [[a, b], [d]]
    assert await pages_of(live, "/activations?limit=2&state=Active&state=aborted,+failed", own) == [[d, c], [a]]
    assert await pages_of(live, "/activations?limit=1&state=aborted", own) == [[d], [a]]
    assert await pages_of(live, "/activations?limit=1&sort=oldest", named) == [[a], [e]]
    assert await listed(client.activations(own, state=State.ACTIVE)) == [await client.get(own, c)]
    assert "filter" not in (await live.call("GET", "/activations", root)).json
    for query, cause in {
        "state=running": "'running' is not a state; give one or more of pending,active,",
        "state=": "'' is not a state",
        "sort=desc": "sort must be newest or oldest",
        "sort=newest&sort=oldest": "sort is given more than once",
        "started_after=2027-01-04&started_before=2027-01-03": "swap them",
        "after=2027-01-03": "For a time, use started_after",
    }.items():
        answer = await live.call("GET", f"/activations?{query}", root)
        assert (answer.problem, cause in answer.json["detail"]) == ((400, "bad_request"), True), answer.text


@ONE_DATABASE
async def test_dates_are_exact_also_where_an_earlier_release_read_the_clock_after_making_the_id(live):
    job = await Job(live).start()
    for statement in (
        *crowd(1, 6),
        f"UPDATE activations SET tenant = (SELECT tenant FROM activations WHERE id = '{job.id}')",
        f"UPDATE activations SET started_at = started_at + 3 WHERE id = '{id_of(2)}'",
    ):
        await live.alter("gateway", statement)
    fifth = datetime.fromtimestamp(FIRST_START + 5, timezone(timedelta(hours=1)))

    since = await pages_of(live, f"/activations?limit=1&sort=oldest&started_after={fifth.isoformat()}", job.voucher)
    until = await live.call("GET", f"/activations?started_before={quote(fifth.isoformat())}", job.voucher)
    within = job.client.activations(job.voucher, started_after=fifth, started_before=fifth + timedelta(seconds=0.5))

    assert since == [[id_of(2)], [id_of(5)], [id_of(6)], [job.id]]
    assert [item["id"] for item in until.json["_embedded"]["activations"]] == [id_of(4), id_of(3), id_of(1)]
    assert until.json["filter"] == {"started_before": FIRST_START + 5}
    assert [one.id for one in await listed(within)] == [id_of(5), id_of(2)]


@ONE_DATABASE
async def test_one_that_has_left_the_state_is_left_out_and_the_list_goes_on(live, monkeypatch):
    jobs = [await Job(live, "jbpm").start() for _ in range(7)]
    ids, asked = [job.id for job in jobs], []

    async def present_states(glances, seen):
        asked.extend([[one.id for one in seen]] if seen else [])
        return {one.id: State.ACTIVE if ids.index(one.id) in (0, 1, 4) else State.FAILED for one in seen}

    await jobs[1].client.abort(jobs[1].voucher, ids[1])
    monkeypatch.setattr(Glances, "present_states", present_states)
    pages = await pages_of(live, "/activations?state=active&limit=2", jobs[0].voucher)

    assert pages == [[], [ids[4]], [ids[0]]]
    assert asked == [[ids[6], ids[5]], [ids[4], ids[3]], [ids[2], ids[0]]]
    assert await pages_of(live, "/activations?state=aborted", jobs[0].voucher) == [[ids[1]]]
    assert len(asked) == 3


@ONE_DATABASE
async def test_a_gateway_that_ignores_filters_is_found_out(live, monkeypatch):
    job = await Job(live, "jbpm").start()
    monkeypatch.setattr(Filter, "of", lambda query: Filter(None, None, None, None))

    assert len(await listed(job.client.activations(job.voucher, sort="newest"))) == 1
    for name, value in {"state": ["aborted"], "started_before": datetime.now(UTC), "sort": "oldest"}.items():
        with pytest.raises(ServiceError, match=f"earlier release, which ignores {name}"):
            await anext(job.client.activations(job.voucher, **{name: value}))
    with pytest.raises(InputError, match="started_after must be a datetime with a time zone"):
        job.client.activations(job.voucher, started_after=datetime.now(UTC).replace(tzinfo=None))
