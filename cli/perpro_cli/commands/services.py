"""Commands that run things. Each imports its server itself, so that the others start quickly."""

import asyncio
import shlex
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from perpro._files.settings import read_settings
from perpro._service.process import run_loop
from perpro_cli.federation.sample import write_sample
from perpro_cli.federation.scenarios import SCENARIOS, ScenarioName
from perpro_cli.federation.signals import serve, stop_event
from perpro_cli.terminal.output import DENIED, Json, Output, reporting

Config = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The service's TOML file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The federation's folder.")]
Postgres = Annotated[str | None, typer.Option(metavar="URL", help="Keep all records there, instead of in SQLite.")]

_INTERRUPTED = 130


def demo(
    scenario: Annotated[ScenarioName, typer.Argument(help="Outsourced billing, or reverse factoring.")] = "billing",
    postgres: Postgres = None,
    as_json: Json = False,
) -> None:
    """Start everything on free loopback ports, play a job that crosses three companies, and stop."""
    from perpro_cli.demo.stage import run_demo

    with reporting(as_json) as output:
        went_right = asyncio.run(_until_stopped(run_demo(scenario, postgres, output)))
    if not went_right:
        raise typer.Exit(_INTERRUPTED if went_right is None else DENIED)


def init(
    folder: Folder,
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The gateway's port.")] = 8080,
    scenario: Annotated[ScenarioName, typer.Option(help="Outsourced billing, or reverse factoring.")] = "billing",
    postgres: Postgres = None,
    as_json: Json = False,
) -> None:
    """Write a sample federation: a trust file, keys, secrets and configuration."""
    with reporting(as_json) as output:
        principals = write_sample(folder, SCENARIOS[scenario], port, postgres=postgres)
        output.result(
            {"folder": str(folder), "gateway": f"http://127.0.0.1:{port}", "principals": principals},
            f"Wrote a federation to {folder}, with the principals {', '.join(principals)}.",
            f"Start it with: perpro up {shlex.quote(str(folder))}",
        )


def up(folder: Folder, as_json: Json = False) -> None:
    """Run a federation's gateway, sidecars, mock engines and agents until stopped."""
    with reporting(as_json) as output:
        asyncio.run(_until_stopped(_keep_up(folder, output)))


def sidecar(config: Config) -> None:
    """Run one engine's sidecar."""
    from perpro_sidecar.config import SidecarConfig
    from perpro_sidecar.runtime.server import run_sidecar
    from perpro_sidecar.runtime.workers import run_workers

    with reporting():
        settings = read_settings(config, SidecarConfig)
        run_loop(serve("sidecar", run_sidecar(settings) if settings.workers == 1 else run_workers(settings)))


def gateway(config: Config) -> None:
    """Run the gateway."""
    from perpro_gateway.config import GatewayConfig
    from perpro_gateway.runtime.server import run_gateway

    with reporting():
        run_loop(serve("gateway", run_gateway(read_settings(config, GatewayConfig))))


def engine(config: Config) -> None:
    """Run a mock Ruote or jBPM server."""
    from perpro_engines.server import EngineConfig, run_engine

    with reporting():
        run_loop(serve("engine", run_engine(read_settings(config, EngineConfig))))


def agent(config: Config) -> None:
    """Approve the renewal requests in your inbox that fit a policy, until stopped."""
    from perpro_cli.agent.policy import Policy
    from perpro_cli.agent.renewal_agent import run_agent

    with reporting():
        run_loop(serve("agent", run_agent(read_settings(config, Policy))))


async def _keep_up(folder: Path, output: Output) -> None:
    from perpro_cli.federation.supervisor import run_federation

    async with run_federation(folder, output.note) as (url, services):
        names = [service.name for service in services]
        output.result(
            {"gateway": url, "console": f"{url}/console", "services": names, "logs": str(folder / "logs")},
            f"Running {', '.join(names)}. Their logs are in {folder / 'logs'}.",
            f"The gateway is at {url}, and the console at {url}/console",
            "Stop with Ctrl-C.",
        )
        await asyncio.gather(*(service.keep_running(output.note) for service in services))


async def _until_stopped(work: Coroutine[Any, Any, bool | None]) -> bool | None:
    """The work's result, or None if a signal came first. Either way the work has cleaned up."""
    stopped, task = asyncio.create_task(stop_event().wait()), asyncio.create_task(work)
    await asyncio.wait([stopped, task], return_when=asyncio.FIRST_COMPLETED)
    stopped.cancel()
    task.cancel()
    with suppress(asyncio.CancelledError):
        return await task
    return None
