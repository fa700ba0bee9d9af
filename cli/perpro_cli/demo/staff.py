"""A provider's own people, who work in their engine's worklist and know nothing of vouchers."""

from pathlib import Path
from typing import Any

import aiohttp

from perpro._files.settings import read_settings
from perpro_cli.demo.waiting import eventually
from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.config import GatewayConfig


class Staff:
    def __init__(self, folder: Path, engine: str) -> None:
        self._settings = read_settings(folder / "gateway.toml", GatewayConfig).engines[engine]

    async def complete(self, task: str, **results: Any) -> None:
        """Wait for the task to show, and complete it."""
        async with aiohttp.ClientSession() as session:
            # The adapter is made only for the engine's credentials, which it puts on `http`.
            http = adapter_for(self._settings.kind)(self._settings, EngineHttp(session, self._settings.url)).http
            attempt = _proceed_workitem if self._settings.kind == "ruote" else _complete_human_task
            await eventually(lambda: attempt(http, task, results))


async def _proceed_workitem(http: EngineHttp, participant: str, results: dict[str, Any]) -> bool:
    for item in (await http.send("GET", "workitems", query={"participant_name": participant})).json()["workitems"]:
        body = {"fields": item["fields"] | results, "_proceed": "1"}
        (await http.send("PUT", "workitems", item["fei"], body=body)).expect(200)
        return True
    return False


async def _complete_human_task(http: EngineHttp, name: str, results: dict[str, Any]) -> bool:
    for instance in (await http.send("GET", "queries", "processes", "instances")).json()["process-instance"]:
        tasks = await http.send("GET", "queries", "tasks", "instances", "process", instance["process-instance-id"])
        for task in tasks.json()["task-summary"]:
            if task["task-name"] == name:
                path = ("containers", task["task-container-id"], "tasks", task["task-id"], "states", "completed")
                (await http.send("PUT", *path, body=results, query={"auto-progress": "true"})).expect(201)
                return True
    return False
