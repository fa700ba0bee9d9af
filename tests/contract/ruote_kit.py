"""Talking to ruote-kit itself, mock or real."""

import functools
import json

from tests.federation import eventually


def leaf(name, /, **attributes):
    return [name, attributes, []]


async def is_gone(live, job):
    return (await live.native("ruote", "GET", f"/processes/{job.ref}")).status == 404


async def is_released(live):
    """Of the only activation."""
    return live.sql("gateway", "SELECT released FROM activations") == [(1,)]


class Kit:
    def __init__(self, fed):
        self.send = functools.partial(fed.native, "ruote")
        self.launched = []

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for wfid in self.launched:
            await self.send("DELETE", f"/processes/{wfid}?_kill=1")

    async def launch(self, *children, **fields):
        body = {"definition": json.dumps(["define", {"name": "test"}, list(children)]), "fields": fields}
        self.launched.append((await self.send("POST", "/processes", body)).json["launched"])
        return self.launched[-1]

    async def process(self, wfid):
        return (await self.send("GET", f"/processes/{wfid}")).json.get("process")

    async def until(self, wfid, test):
        async def look():
            return test(await self.process(wfid))

        await eventually(look)

    async def workitem(self, wfid, name):
        async def look():
            items = (await self.send("GET", f"/workitems/{wfid}")).json["workitems"]
            return [item for item in items if item["participant_name"] == name]

        return (await eventually(look))[0]

    async def proceed(self, wfid, name, **fields):
        item = await self.workitem(wfid, name)
        await self.send("PUT", f"/workitems/{item['fei']}", {"fields": {**item["fields"], **fields}, "_proceed": "1"})

    async def fields_at(self, wfid, name):
        fields = (await self.workitem(wfid, name))["fields"]
        return {key: value for key, value in fields.items() if key not in ("params", "dispatched_at")}

    async def first_stop(self, wfid):
        """The participant at whom the process first waits, or "error"."""

        async def look():
            items = (await self.send("GET", f"/workitems/{wfid}")).json["workitems"]
            return items[0]["participant_name"] if items else (await self.process(wfid) or {}).get("errors") and "error"

        return await eventually(look)
