"""Commands that run one service. Each imports its server itself, so that the others start quickly."""

from pathlib import Path
from typing import Annotated

import typer

from perpro._files.settings import read_settings
from perpro._service.http import require_supported
from perpro._service.process import run_loop
from perpro_cli.federation.signals import serve
from perpro_cli.terminal.output import reporting

Config = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The service's TOML file.")]


def sidecar(config: Config) -> None:
    """Run one engine's sidecar."""
    from perpro_sidecar.config import SidecarConfig
    from perpro_sidecar.runtime.server import run_sidecar
    from perpro_sidecar.runtime.workers import run_workers

    with reporting():
        settings = read_settings(config, SidecarConfig)
        require_supported(settings.listen)
        require_supported(settings.local_listen)
        is_alone = settings.workers == 1
        run_loop(serve("sidecar", run_sidecar(settings) if is_alone else run_workers(settings), traced=is_alone))


def gateway(config: Config) -> None:
    """Run the gateway."""
    from perpro_gateway.config import GatewayConfig
    from perpro_gateway.runtime.server import run_gateway
    from perpro_gateway.runtime.workers import run_workers

    with reporting():
        settings = read_settings(config, GatewayConfig)
        for connected in settings.engines.values():
            require_supported(connected.sidecar)
        is_alone = settings.workers == 1
        run_loop(serve("gateway", run_gateway(settings) if is_alone else run_workers(settings), traced=is_alone))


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
