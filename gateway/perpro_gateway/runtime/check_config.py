"""Finding the faults of a gateway's configuration without starting it."""

import asyncio
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp

from perpro import InputError
from perpro._files.cards import load_card
from perpro._files.faults import Faults
from perpro._files.settings import read_settings
from perpro._files.text import read_secret
from perpro._service.database_url import check_database
from perpro._service.shared_port import lack_of_workers
from perpro._service.tls import Identity
from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.config import GatewayConfig
from perpro_gateway.processes.engines import read_definition


def check_gateway_file(path: Path) -> None:
    faults = Faults(path)
    asyncio.run(_check(read_settings(path, GatewayConfig), faults))
    faults.raise_any()


async def _check(config: GatewayConfig, faults: Faults) -> None:
    with faults.at("database"):
        check_database(config.database)
    if config.workers > 1 and (lack := lack_of_workers()):
        faults.add("workers", lack)
    segments = urlsplit(config.public_url or "").path.split("/")[1:]
    if "activations" in segments:
        faults.add("public_url", "receipts and evidence cannot be checked under a path with `activations`; rename it")
    if "" in segments:
        faults.add("public_url", "its path has two slashes in a row, which browsers misread in links; take one out")
    if config.tls is not None:
        with faults.at("tls"):
            Identity.load(config.tls, server=True)
    if config.card is not None:
        with faults.at("card"):
            load_card(config.card)
    async with aiohttp.ClientSession() as unused:
        for name, settings in config.engines.items():
            if settings.tls is not None:
                with faults.at(f"engines.{name}.tls"):
                    Identity.load(settings.tls, server=False)
            before = len(faults)
            for key, value in settings:
                if isinstance(value, Path):
                    with faults.at(f"engines.{name}.{key}"):
                        read_secret(value)
            try:
                adapter = adapter_for(settings.kind)(settings, EngineHttp(unused, settings.url))
            except InputError as error:
                if len(faults) == before:  # otherwise it is about a file that has just been named
                    faults.add(f"engines.{name}", error)
                continue
            for workflow, file in settings.definitions.items():
                with faults.at(f"engines.{name}.definitions.{workflow}"):
                    read_definition(file, adapter)
