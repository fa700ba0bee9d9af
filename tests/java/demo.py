"""`make demo-real`: the billing case of `perpro demo`, with a real KIE Server for each jBPM engine."""

import asyncio
import sys
from contextlib import ExitStack, asynccontextmanager

import rtoml
import tomlkit
import typer

from perpro import InputError, ServiceError
from perpro_cli.commands.federation import _until_stopped
from perpro_cli.demo.billing import play_billing
from perpro_cli.demo.stage import run_demo
from perpro_cli.terminal.output import reporting
from tests import kie_server
from tests.java.handler_server import build_handler, replace_mock

WORKFLOWS = {"jbpm": "accounting", "courier": "delivery"}
INTERRUPTED = 130
DEPLOYMENT_SECONDS = 120


@asynccontextmanager
async def kie_servers(folder, script):
    script.say("Starting a real KIE Server for Acme, and one for the courier. Ruote stays a mock...")
    gateway = rtoml.load(folder / "gateway.toml")
    for engine in WORKFLOWS:
        gateway["engines"][engine]["timeout"] = kie_server.GATEWAY_TIMEOUT
    (folder / "gateway.toml").write_text(tomlkit.dumps(gateway))
    with ExitStack() as stack:
        servers = [replace_mock(folder, engine) for engine in WORKFLOWS]
        for server in servers:
            stack.callback(server.stop)
            server.start(wait=False)
        try:
            await asyncio.gather(*(asyncio.to_thread(server.wait_until_ready) for server in servers))
        except RuntimeError as error:
            raise InputError(str(error)) from None
        yield len(servers)


async def start_once_deployed(gateway, voucher):
    async with asyncio.timeout(DEPLOYMENT_SECONDS):
        while True:
            try:
                return await gateway.start(voucher)
            except ServiceError as error:
                if "still deploying" not in error.message:  # after any other timeout, the engine may have acted
                    raise


async def play(cast, script):
    """A server's first start compiles the KJAR. That would use up the short voucher in the story."""
    manager = cast["manager"]

    async def warm_up(engine, workflow):
        voucher = manager.issue("manager", engine, workflow, ["start", "inspect", "abort"], "1h")
        started = await start_once_deployed(manager.gateway, voucher)
        await manager.gateway.inspect(voucher, started.id)
        await manager.gateway.abort(voucher, started.id)

    for engine, workflow in WORKFLOWS.items():
        await warm_up(engine, workflow)
    await play_billing(cast, script, timer_voucher_lasts="12s")


def main():
    with reporting("--json" in sys.argv[1:]) as output:
        output.note("Building KIE Server and the Java handler. The first time, Maven downloads them...")
        try:
            kie_server.build()
            build_handler()
        except RuntimeError as error:
            raise InputError(str(error)) from None
        demo = run_demo("billing", None, output, real_engines=kie_servers, play=play)
        went_right = asyncio.run(_until_stopped(demo))
    return INTERRUPTED if went_right is None else int(not went_right)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except typer.Exit as reported:
        sys.exit(reported.exit_code)
    except KeyboardInterrupt:  # during the build
        sys.exit(INTERRUPTED)
