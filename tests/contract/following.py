"""Driving instances through an adapter alone, and reading its news as the gateway does."""

from perpro import State
from perpro._service.ids import new_id
from perpro_gateway.adapters.contract import Instance
from tests.federation import eventually


async def start(adapter, definition, variables=None):
    ref, _ = await adapter.start(name := new_id(), definition, variables or {}, [])
    return Instance(name, ref, State.ACTIVE, {})


async def task_of(adapter, instance, name):
    async def look():
        return [task for task in await adapter.tasks(instance) if task.name == name]

    return (await eventually(look))[0]


async def complete(adapter, instance, *names):
    for name in names:
        assert await adapter.complete(instance, (await task_of(adapter, instance, name)).id, {})


class Reader:
    def __init__(self, adapter, cursor=""):
        self.adapter, self.cursor = adapter, cursor

    async def read(self):
        named = []
        while True:
            news = await self.adapter.news(self.cursor)
            assert len(news.cursor) < 4_096
            self.cursor = news.cursor
            named += news.refs
            if not news.has_more:
                return named

    async def until_named(self, *instances):
        """All that was named on the way."""
        named = set()

        async def has_all():
            named.update(await self.read())
            return named >= {instance.ref for instance in instances}

        await eventually(has_all)
        return named
