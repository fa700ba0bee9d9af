import asyncio
import re
from collections import Counter

import pytest

from perpro import SidecarClient
from perpro_cli.federation.sample import free_ports
from tests.federation import eventually


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


async def test_restarting_either_of_two_sidecars_under_load_fails_no_request(live, launcher):
    home, addresses = live.folder / "engines/ruote", [f"127.0.0.1:{port}" for port in free_ports(2)]
    processes, statuses, voucher = {}, Counter(), live.issue()

    async def start(number):
        text = re.sub(r"listen = .*", f'listen = "{addresses[number]}"', (home / "sidecar.toml").read_text())
        text = text.replace('drain = "0s"', 'drain = "1s"').replace("audit.jsonl", f"{number}.jsonl")
        (home / f"{number}.toml").write_text(text)
        processes[number] = launcher.start("perpro", "sidecar", "--config", str(home / f"{number}.toml"))
        async with SidecarClient(addresses[number]) as client:
            await eventually(client.is_ready, 60)

    async def takes_calls(number):
        log = home / f"{number}.jsonl"
        size = log.stat().st_size

        async def has_grown():
            return log.stat().st_size > size

        await eventually(has_grown)

    async def load():
        while True:
            status = (await live.call("GET", "/activations", voucher)).status
            statuses[status] += 1

    await asyncio.gather(start(0), start(1))
    await live.start_gateway(engines={"ruote": {"sidecar": ",".join(addresses)}})
    workers = [asyncio.create_task(load()) for _ in range(3)]
    for number in (0, 1):
        await takes_calls(number)
        processes[number].terminate()
        await asyncio.to_thread(processes[number].communicate)
        assert processes[number].returncode == 0
        await start(number)
        await takes_calls(number)
    for worker in workers:
        assert worker.cancel()
    await asyncio.gather(*workers, return_exceptions=True)

    assert statuses.keys() == {200}
