"""What the adapter learns from Ruote, and in how many requests. No gateway runs, so nothing is released."""

import json
from dataclasses import replace

import aiohttp
import pytest

from perpro import State
from perpro._service.ids import new_id
from perpro_gateway.adapters.contract import Glance, Instance
from perpro_gateway.adapters.engine_http import Answer, EngineHttp
from perpro_gateway.adapters.ruote import Ruote
from tests.contract.ruote_kit import Kit, leaf
from tests.federation import eventually
from tests.gateway.driving import step, tree

WAIT = leaf("wait", **{"for": "1h"})


@pytest.fixture
def engine():
    return "ruote"


class WatchedHttp(EngineHttp):
    """`before` may act ahead of a request, or answer it."""

    def __init__(self, session, url):
        super().__init__(session, url)
        self.asked, self.before = [], None

    async def send(self, method, *path, **options):
        self.asked.append(path[0])
        return (self.before and await self.before(path, options)) or await super().send(method, *path, **options)


class Site:
    def __init__(self, kit, adapter):
        self.kit, self.adapter, self.http = kit, adapter, adapter.http

    async def start(self, *children, **variables):
        ref, _ = await self.adapter.start(name := new_id(), tree(*children), variables, [])
        self.kit.launched.append(ref)
        return Instance(name, ref, State.ACTIVE, {})

    async def reach(self, instance, state):
        async def is_there():
            return await self.adapter.state(replace(instance, state=State.PENDING)) is state

        await eventually(is_there)

    async def timer(self, instance):
        async def timers():
            return (await self.kit.send("GET", f"/schedules/{instance.ref}")).json["schedules"]

        await eventually(timers)

    async def counted(self, question):
        self.http.asked.clear()
        return await question, len(self.http.asked)

    async def look(self, instance):
        (state, report), requests = await self.counted(self.adapter.look(instance))
        return state, {step.name: step.state for step in report.steps}, report.variables, requests


@pytest.fixture
async def site(fed):
    await fed.start_engine("ruote")
    settings = Ruote.Settings(kind="ruote", url=fed.engine_url("ruote"), sidecar="127.0.0.1:1")
    async with aiohttp.ClientSession() as session, Kit(fed) as kit:
        yield Site(kit, Ruote(settings, WatchedHttp(session, settings.url)))


async def test_a_state_takes_one_request_and_a_look_at_one_task_two(site):
    line = await site.start(step("a"), step("b"), n=1)
    branches = await site.start(["concurrence", {}, [step("a"), step("b")]], n=1)
    timer = await site.start(WAIT, n=1)
    await site.kit.proceed(line.ref, "a", n=2)
    for instance, name in ((line, "b"), (branches, "a"), (branches, "b")):
        await site.kit.workitem(instance.ref, name)
    await site.timer(timer)

    assert [await site.counted(site.adapter.state(one)) for one in (line, branches, timer)] == [("active", 1)] * 3
    assert await site.look(line) == ("active", {"a": "completed", "b": "active"}, {"n": 2}, 2)
    assert await site.look(branches) == ("active", {"a": "active", "b": "active"}, {"n": 1}, 3)
    assert await site.look(timer) == ("active", {"wait 1h": "active"}, {"n": 1}, 4)

    await site.adapter.pause(line)
    await site.reach(line, State.PAUSED)
    assert (await site.look(line))[0] == "paused"
    await site.adapter.resume(line)
    await site.kit.proceed(line.ref, "b", n=3)
    await site.reach(line, State.COMPLETED)
    assert await site.adapter.look(line) == ("completed", None)
    assert (await site.adapter.report(line)).variables == {"n": 3}

    unknown = replace(line, ref="20200101-0000-never-launched")
    assert await site.adapter.look(unknown) == ("aborted", None)
    assert await site.adapter.look(replace(unknown, state=State.PENDING)) == ("pending", None)


@pytest.mark.parametrize("ending_before", [2, 3, 4])
async def test_no_step_goes_missing_when_one_ends_between_two_requests(site, ending_before):
    """Before and after, the process has one workitem and as many expressions as lead to the first task."""
    deep = step("a")
    for _ in range(2):
        deep = ["sequence", {}, [deep]]
    instance = await site.start(["concurrence", {}, [["sequence", {}, [deep, step("b")]], WAIT]])
    await site.kit.workitem(instance.ref, "a")
    await site.timer(instance)

    async def end_the_step(path, options):
        if len(site.http.asked) == ending_before:
            await site.kit.proceed(instance.ref, "a")
            await site.kit.workitem(instance.ref, "b")

    site.http.before = end_the_step
    _, steps, _, _ = await site.look(instance)

    assert ("a" in steps, steps["wait 1h"]) == (True, "active")


async def test_news_names_a_completion_until_it_is_released_and_a_failure_once(site):
    waiting, done, failing = [await site.start(step("a"), last) for last in (step("b"), leaf("noop"), leaf("error"))]
    # As an earlier release launched it: nothing but the name and the place of the last participant tell its end.
    earlier = Instance("earlier", await site.kit.launch(leaf("noop"), step("perpro_result")), State.ACTIVE, {})
    ours = {one.ref for one in (waiting, done, failing, earlier)}
    await site.reach(earlier, State.COMPLETED)
    first = await site.adapter.news("the cursor of another kind of engine")
    assert ours & set(first.refs) == {earlier.ref}

    for instance in (waiting, done, failing):
        await site.kit.proceed(instance.ref, "a")
    await site.reach(done, State.COMPLETED)
    await site.reach(failing, State.FAILED)
    second = await site.adapter.news(first.cursor)
    assert ours & set(second.refs) == {earlier.ref, done.ref, failing.ref}

    await eventually(lambda: site.adapter.release(replace(done, state=State.COMPLETED)))
    third, requests = await site.counted(site.adapter.news(second.cursor))
    assert (ours & set(third.refs), third.cursor, requests) == ({earlier.ref}, second.cursor, 2)

    await site.reach(later := await site.start(leaf("error")), State.FAILED)
    assert {failing.ref, later.ref} & set((await site.adapter.news(third.cursor)).refs) == {later.ref}

    async def spoil(path, options):
        if path == ("errors",):
            return Answer(500, "")
        text = (await EngineHttp.send(site.http, "GET", *path, **options)).text
        return Answer(200, text.replace('"params"', f'"odd": [NaN, {"9" * 5000}, "\\ud800"], "params"'))

    site.http.before = spoil
    fourth = await site.adapter.news(third.cursor)
    assert (earlier.ref in fourth.refs, fourth.cursor) == (True, third.cursor)


async def test_a_glance_at_200_marks_what_each_waits_for(site):
    still, looping = await site.start(step("a")), await site.start(["repeat", {}, [step("a")]])
    asleep, woken = await site.start(WAIT), await site.start(WAIT)
    unknown = [replace(still, id=f"{n}", ref=f"20200101-0000-shitsuchitsu-shitsuchi{n:03}") for n in range(196)]
    instances = [still, asleep, *unknown, looping, woken]
    for instance in (asleep, woken):
        await site.timer(instance)
    for instance in (still, looping):
        await site.kit.workitem(instance.ref, "a")

    before, requests = await site.counted(site.adapter.glance(instances))
    assert ([one for one in instances if before[one.id].mark], requests) == ([still, asleep, looping, woken], 3)

    await site.adapter.pause(still)
    await site.reach(still, State.PAUSED)
    await site.kit.proceed(looping.ref, "a")
    await site.kit.workitem(looping.ref, "a")
    await site.adapter.abort(woken)
    await site.kit.until(woken.ref, lambda process: process is None)
    after = await site.adapter.glance(instances)
    assert [one for one in instances if after[one.id] != before[one.id]] == [looping, woken]
    assert ({glance.state for glance in after.values()}, after[woken.id]) == ({None}, Glance(None, ""))
    assert await site.counted(site.adapter.glance([still])) == ({still.id: before[still.id]}, 1)

    async def refuse_long_addresses(path, options):
        return len(json.dumps([path, options])) > 2000 and Answer(414, "")

    site.http.before = refuse_long_addresses
    assert await site.adapter.glance(instances) is None


async def test_a_lost_launch_is_sought_among_the_newest_and_no_further_back_than_its_time(site, monkeypatch):
    monkeypatch.setattr("perpro_gateway.adapters.ruote.launches._PAGE_SIZES", (2, 1_000_000))
    instances = [await site.start(step("a")) for _ in range(3)]
    for instance in instances:
        await site.kit.workitem(instance.ref, "a")
    last = min(instances, key=lambda instance: instance.ref)

    async def only_ours(path, options):
        """A real engine has other tests' processes too."""
        listed = [await site.kit.process(ref) for ref in sorted((one.ref for one in instances), reverse=True)]
        return Answer(200, json.dumps({"processes": listed[: options["query"]["limit"]]}))

    assert await site.counted(site.adapter.find(last.id)) == (last.ref, 2)
    site.http.before = only_ours
    assert await site.counted(site.adapter.find(new_id())) == (None, 2)
    assert await site.counted(site.adapter.find(f"{int(new_id()[:14], 16) + 7_200_000_000:014x}{0:018}")) == (None, 1)
