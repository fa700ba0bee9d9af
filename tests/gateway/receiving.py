"""An observer's end of the webhooks."""

import asyncio
import json

from aiohttp import web

from perpro._service.http import serving
from tests.federation import eventually


class Receiver:
    """Answers with each of `statuses` in turn, and then with 204."""

    def __init__(self):
        self.posts = []
        self.statuses = []
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def handle(self, request):
        self.posts.append((request.path, request.headers, await request.read()))
        await self.may_answer.wait()
        status = self.statuses.pop(0) if self.statuses else 204
        return web.Response(status=status, headers={"Location": "/elsewhere"})

    @property
    def reports(self):
        return [json.loads(body)["data"] for _, _, body in self.posts]

    async def hears(self, test):
        async def look():
            return [report for report in self.reports if test(report)]

        return (await eventually(look))[0]


def at(name):
    return lambda report: {"name": name, "state": "active"} in report["steps"]


async def start_receiver(fed):
    """For the clerk and the accountant."""
    made, app = Receiver(), web.Application()
    app.router.add_route("*", "/{path:.*}", made.handle)
    await fed.start("receiver", serving(app, "127.0.0.1:0"))
    made.url = f"http://{fed.addresses['receiver']}/hook"
    fed.edit_trust({"principals": {"clerk": {"webhooks": [made.url]}, "accountant": {"webhooks": [made.url + "2"]}}})
    return made
