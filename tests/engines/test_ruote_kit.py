"""Quirks of the mock that need a held worker or an empty engine. The others are in `tests/contract`."""

import pytest

from tests.contract.ruote_kit import Kit, leaf


@pytest.fixture
async def kit(fed):
    await fed.start_engine("ruote")
    async with Kit(fed) as kit:
        yield kit


async def test_everything_is_queued_and_nothing_is_remembered(kit, held_worker):
    with held_worker():
        wfid = await kit.launch(leaf("alice"))
        before = await kit.send("GET", f"/processes/{wfid}")
    await kit.workitem(wfid, "alice")

    with held_worker():
        paused = await kit.send("PUT", f"/processes/{wfid}", {"state": "paused"})
        await kit.send("DELETE", f"/processes/{wfid}")
        assert paused.json["process"]["root_expression_state"] is None
        assert await kit.process(wfid)
    await kit.until(wfid, lambda process: process is None)

    assert (before.status, before.json["http_error"]) == (
        404,
        {"code": 404, "message": "resource not found", "cause": ""},
    )
    assert (await kit.send("GET", f"/processes/{wfid}")).text == before.text
    assert [
        (await kit.send("GET", path)).status for path in (f"/expressions/{wfid}", f"/errors/{wfid}", "/history")
    ] == [404] * 3
    assert (await kit.send("GET", f"/workitems/{wfid}")).json["workitems"] == []
    assert (await kit.send("DELETE", f"/processes/{wfid}")).json["status"] == "ok"


async def test_paging_never_ends(kit):
    wfids = [await kit.launch(leaf("alice")) for _ in range(3)]
    await kit.workitem(wfids[-1], "alice")

    beyond = (await kit.send("GET", "/processes?skip=10&limit=2")).json

    assert [process["wfid"] for process in beyond["processes"]] == sorted(wfids, reverse=True)[1:]
    assert "next" in [link["rel"] for link in beyond["links"]]
