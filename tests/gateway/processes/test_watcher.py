"""What the gateway finds out with nobody asking, and what that costs the engine."""

import asyncio
import time

import pytest
from aiohttp import web

from perpro_gateway.adapters.contract import Adapter
from perpro_gateway.adapters.ruote.adapter import Ruote
from perpro_gateway.processes.watcher import Watcher
from perpro_gateway.store.schedule import Schedule, now_ms
from tests.contract.ruote_kit import Kit
from tests.federation import eventually
from tests.gateway.driving import Job, step, tree
from tests.gateway.receiving import at, start_receiver
from tests.proxy import start_proxy

INTERVAL = 0.1
DAY_MS = 86_400_000


class Site:
    """Ruote behind a proxy, with processes that have waited at the first of two tasks for a day."""

    async def begin(self, fed):
        self.fed, self.kit, self.receiver = fed, Kit(fed), await start_receiver(fed)
        fed.engines, fed.webhook_interval = ["ruote"], INTERVAL
        await fed.start_engine("ruote")
        await fed.start_sidecar()
        self.proxy = await start_proxy(fed)
        return self

    async def waiting(self, count, *, observed=False):
        """The gateway is left stopped."""
        jobs = [await Job(self.fed).start(definition=tree(step("one"), step("two"))) for _ in range(count)]
        for job in jobs:
            await job.task()
            await job.progress()
            if observed:
                await self.fed.client("clerk").observe(self.fed.issue("clerk"), job.id, self.receiver.url)
        await self.until("SELECT count(*) FROM observers WHERE changes > changes_told", 0)
        await self.until(
            "SELECT count(*) FROM activations WHERE mark IS NULL AND id IN (SELECT activation_id FROM observers)", 0
        )
        await self.fed.stop("gateway")
        still = f"is_urgent = FALSE, stirred_at_ms = {now_ms() - DAY_MS}, look_at_ms = {now_ms() + DAY_MS}"
        await self.fed.alter("gateway", f"UPDATE activations SET {still}")
        return jobs

    async def start(self, name="gateway", **changes):
        await self.fed.start_gateway(name, **{"engines": self.proxy.engines, **changes})

    async def finish(self, job, **fields):
        await self.kit.proceed(job.ref, "one")
        await self.kit.proceed(job.ref, "two", **fields)

    async def until(self, query, value):
        async def look():
            return self.fed.sql("gateway", query) == [(value,)]

        await eventually(look)

    async def is_released_as(self, job, state):
        await self.until(f"SELECT state FROM activations WHERE released AND id = '{job.id}'", state)

    def requests(self, part=""):
        return [path for _, path, _, _ in self.proxy.seen if part in path]

    async def after_news(self, count):
        wanted = len(self.requests("participant_name")) + count

        async def look():
            return len(self.requests("participant_name")) >= wanted

        await eventually(look)


@pytest.fixture
async def site(fed):
    return await Site().begin(fed)


@pytest.fixture
def news_alone(monkeypatch):
    """So that no round or routine look can find what the news should."""

    async def nothing(self):
        pass

    return lambda: monkeypatch.setattr(Watcher, "do_routine", nothing)


on_sqlite = pytest.mark.parametrize("store", ["sqlite"], indirect=True)


async def test_three_replicas_ask_no_more_than_one_would_and_never_about_one_that_waits(site):
    jobs, rate = await site.waiting(6, observed=True), 4
    site.proxy.seen.clear()
    began = time.monotonic()

    for name in ("gateway", "second", "third"):
        await site.start(name, sweep_rate=rate)
    await site.after_news(8)

    news, glances, elapsed = site.requests("participant_name"), site.requests("wfid="), time.monotonic() - began
    assert len(news) <= elapsed / INTERVAL + 1
    assert 1 <= len(glances) <= rate * elapsed + 2
    assert set(site.requests()) == {*news, *glances, *site.requests("/errors?")}
    assert all(job.ref in glance for job in jobs for glance in glances)
    assert len(site.receiver.posts) == len(jobs)


async def test_the_news_brings_each_result_to_the_record_and_the_observer_also_after_an_outage(site, news_alone):
    during_outage, later, waiting = await site.waiting(3, observed=True)
    news_alone()
    await site.finish(during_outage, total=1)

    await site.start()
    await site.start("second")
    await site.is_released_as(during_outage, "completed")
    await site.finish(later, total=2)
    await site.is_released_as(later, "completed")

    await site.until("SELECT count(*) FROM observers WHERE ended = 'finished'", 2)
    ends = [(one["id"], one["variables"]) for one in site.receiver.reports if one["state"] == "completed"]
    assert sorted(ends) == [(during_outage.id, {"total": 1}), (later.id, {"total": 2})]
    assert await waiting.state() == "active"


async def test_rounds_find_a_step_and_a_cancel_and_routine_looks_a_pause(site, monkeypatch):
    monkeypatch.setattr("perpro_gateway.processes.watcher._GLANCE", 2)  # so that a round takes several turns
    stepping, cancelled, paused = await site.waiting(3, observed=True)
    await site.fed.alter("gateway", f"DELETE FROM observers WHERE activation_id <> '{stepping.id}'")
    await site.kit.proceed(stepping.ref, "one")
    await site.kit.send("DELETE", f"/processes/{cancelled.ref}")
    await site.kit.send("PUT", f"/processes/{paused.ref}", {"state": "paused"})

    await site.start(sweep_interval="1s", sweep_rate=100)

    await site.receiver.hears(at("two"))
    await site.is_released_as(cancelled, "aborted")
    await site.fed.alter("gateway", f"UPDATE activations SET look_at_ms = 0 WHERE id = '{paused.id}'")
    await site.until(f"SELECT state FROM activations WHERE id = '{paused.id}'", "paused")


@on_sqlite
@pytest.mark.parametrize("fault", ["the adapter has none", "the engine fails at it", "the glance leaves it out"])
async def test_a_completion_is_recorded_without_news(site, monkeypatch, fault):
    (job,) = await site.waiting(1)

    async def refuse_news(request, forward):
        return web.Response(status=500) if "participant_name" in request.query else await forward()

    async def tell_nothing(request, forward):
        return web.json_response({"workitems": []}) if "participant_name" in request.query else await forward()

    async def leave_out(self, instances):
        return {}

    monkeypatch.setattr(Ruote, "glance", leave_out if "glance" in fault else Adapter.glance)
    if "adapter" in fault:
        monkeypatch.setattr(Ruote, "news", Adapter.news)
    site.proxy.tamper = refuse_news if "engine" in fault else tell_nothing
    await site.finish(job, total=3)

    await site.start(sweep_interval="1s")

    await site.is_released_as(job, "completed")
    assert (await job.progress()).variables == {"total": 3}


@on_sqlite
async def test_instances_that_hang_or_fail_and_a_replica_that_is_cut_off_hold_up_no_other(site, news_alone):
    hanging, failing, good = await site.waiting(3)
    news_alone()
    is_mended = asyncio.Event()

    async def tamper(request, forward):
        if hanging.ref in request.path:
            await is_mended.wait()
        return web.Response(text="{}") if failing.ref in request.path and not is_mended.is_set() else await forward()

    await site.finish(hanging)
    await site.finish(failing)
    site.proxy.tamper = tamper
    await site.start("cut off", engines={"ruote": {"url": f"http://{site.fed.reserve()}/_ruote"}})
    await site.start(engines={"ruote": {**site.proxy.engines["ruote"], "timeout": "60s"}}, sweep_interval="1s")

    async def both_were_tried():
        return site.requests(hanging.ref) and site.requests(failing.ref)

    await eventually(both_were_tried)
    await site.fed.stop("cut off")
    await site.finish(good)
    await site.is_released_as(good, "completed")
    assert site.fed.sql("gateway", "SELECT count(*) FROM activations WHERE state = 'active'") == [(2,)]

    is_mended.set()
    await site.until("SELECT count(*) FROM activations WHERE released AND state = 'completed'", 3)


@on_sqlite
async def test_a_clock_that_was_far_ahead_holds_nothing_up(site, news_alone):
    by_news, taken = await site.waiting(2)
    news_alone()
    await site.finish(by_news)
    await site.kit.send("DELETE", f"/processes/{taken.ref}")
    await site.fed.alter("gateway", f"UPDATE turns SET taken_at_ms = {now_ms() + DAY_MS}")
    await site.fed.alter("gateway", f"UPDATE activations SET is_urgent = TRUE WHERE id = '{taken.id}'")

    await site.start()

    await site.is_released_as(by_news, "completed")
    await site.is_released_as(taken, "aborted")


@on_sqlite
async def test_a_report_is_not_lost_when_the_record_changes_during_its_delivery(site, news_alone, monkeypatch):
    (job,) = await site.waiting(1, observed=True)
    news_alone()
    await site.start()

    async def no_looks(self, most, **options):
        return []

    monkeypatch.setattr(Schedule, "take", no_looks)
    site.receiver.may_answer.clear()
    await job.complete("one")
    await eventually(lambda: _has(job, "two"))
    await site.receiver.hears(lambda report: report != site.receiver.reports[0])
    await job.client.pause(job.voucher, job.id)
    await job.reach("paused")
    site.receiver.may_answer.set()

    await site.receiver.hears(lambda report: report["state"] == "paused")


async def _has(job, name):
    return (await job.steps()).get(name) == "active"
