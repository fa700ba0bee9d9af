"""A KIE Server with the test processes, driven through its own API."""

import json
from decimal import Decimal

from perpro import Credentials
from perpro._core.credentials import basic_authorization
from tests.federation import eventually
from tests.kie_server import USER

CONTAINERS = {"own": "PER_PROCESS_INSTANCE", "shared": "SINGLETON", "unlocked": "PER_REQUEST"}


async def until(look):
    return await eventually(look, seconds=90, pause=0.1)


class Kie:
    def __init__(self, server, session):
        self.server, self.session = server, session

    async def kie(self, method, path, body=None, status=(200, 201, 204)):
        headers = {"Authorization": basic_authorization(Credentials(USER, self.server.password))}
        headers |= {"Accept": "application/json", "Content-Type": "application/json"}
        async with self.session.request(method, self.server.url + path, json=body, headers=headers) as reply:
            text = await reply.text()
        assert reply.status in status, text
        return json.loads(text or "null", parse_float=Decimal) if reply.ok else text

    async def deploy(self, container):
        strategy = {"itemName": "RuntimeStrategy", "itemValue": CONTAINERS[container], "itemType": "BPM"}
        release = {"group-id": "com.example", "artifact-id": "offer", "version": "2.0.0"}
        await self.kie("PUT", f"/containers/{container}", {"release-id": release, "config-items": [strategy]})

    async def run(self, process, vouchers, container="own", **variables):
        """The path of a new process instance."""
        body = {**variables, "perpro_vouchers": [getattr(voucher, "token", voucher) for voucher in vouchers]}
        number = await self.kie("POST", f"/containers/{container}/processes/{process}/instances", body)
        return f"/containers/{container}/processes/instances/{number}"

    async def variables(self, instance):
        return await self.kie("GET", f"{instance}/variables")

    async def work_item(self, instance):
        return next(iter((await self.kie("GET", f"{instance}/workitems"))["work-item-instance"] or ()), None)

    async def done(self, instance):
        """The variables, once the step is over."""

        async def closed():
            path = f"/queries/processes/instances/{instance.rpartition('/')[2]}/nodes/instances?activeOnly=true"
            return "rest" in [node["node-name"] for node in (await self.kie("GET", path))["node-instance"]]

        await until(closed)
        return await self.variables(instance)

    async def refusal(self, instance):
        async def marked():
            return (await self.work_item(instance))["work-item-params"].get("perpro_refused")

        return await until(marked)

    async def logs(self, text, times=1):
        async def logged():
            return self.server.log.read_text().count(text) >= times

        await until(logged)
