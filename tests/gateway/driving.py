"""Bringing an activation into a given state."""

import json

from perpro._core.encoding import b64decode
from tests.federation import WORKFLOWS, eventually, listed


def tree(*children):
    return ["define", {"name": "test"}, list(children)]


def step(name, **attributes):
    return ["participant", {"ref": name, **attributes}, []]


def start_body(engine="ruote", **members):
    return {"engine": engine, "workflow": WORKFLOWS[engine], **members}


class Job:
    """An activation, driven by a manager who may do everything."""

    def __init__(self, live, engine="ruote", owner="manager"):
        self.live = live
        self.voucher = live.issue(owner, engine=engine, issuer=owner)
        self.client = live.client(owner)
        self.id = None

    async def start(self, variables=None, *, definition=None, **options):
        if definition is not None:
            await self.client.deploy(self.voucher, definition)
        self.id = (await self.client.start(self.voucher, variables, **options)).id
        return self

    async def state(self):
        return (await self.client.get(self.voucher, self.id)).state

    async def progress(self):
        return await self.client.inspect(self.voucher, self.id)

    async def steps(self):
        return {step.name: step.state for step in (await self.progress()).steps}

    async def reach(self, state):
        async def is_there():
            return await self.state() == state

        await eventually(is_there)
        return await self.progress()

    async def task(self, name=None):
        async def look():
            return [
                task for task in await listed(self.client.tasks(self.voucher, self.id)) if name in (None, task.name)
            ]

        return (await eventually(look))[0]

    async def complete(self, name=None, **variables):
        return await self.client.complete(self.voucher, self.id, (await self.task(name)).id, variables)

    @property
    def ref(self):
        """The engine's own name for it."""
        return self.live.sql("gateway", f"SELECT ref FROM activations WHERE id = '{self.id}'")[0][0]

    async def history(self):
        return await listed(self.client.history(self.voucher, self.id))

    async def outcomes(self):
        return [(entry.action, entry.outcome, entry.reason) for entry in await self.history()]


def claims_of(token):
    return json.loads(b64decode(token.split(".")[1]))
