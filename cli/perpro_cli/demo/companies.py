"""One customer and two providers, in three folders that share nothing but cards."""

import asyncio
import json
import shutil
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import perpro_engines
from perpro._core.credentials import new_secret
from perpro._files.settings import check_settings
from perpro._files.text import write_new
from perpro_cli.demo.company import Company
from perpro_cli.demo.script import Script
from perpro_cli.federation.sample import free_ports
from perpro_cli.federation.supervisor import Service, run_federation
from perpro_engines.server import EngineConfig, run_engine

_SAMPLES = Path(perpro_engines.__file__).with_name("samples")


@dataclass(frozen=True, slots=True)
class Provider:
    company: Company
    engine: str
    workflow: str
    kind: str

    @property
    def name(self) -> str:
        return self.company.name


async def play_companies(root: Path, stack: AsyncExitStack, script: Script, tell: Callable[[str], None]) -> None:
    northwind = Company(root, "northwind", script)
    printco = Provider(Company(root, "printco", script), "print", "billing", "ruote")
    swift = Provider(Company(root, "swift", script), "courier", "delivery", "jbpm")
    providers = (printco, swift)

    script.scene("Setting up: each company makes its own keys, and only cards change hands")
    ours = (await northwind.run("org create org --name northwind.example"))["fingerprint"]
    theirs, services = {}, {}
    for provider, port in zip(providers, free_ports(2), strict=True):
        theirs[provider.name] = await _create(provider, port, stack)
        northwind.send_card_to(provider.company, "org")
        provider.company.send_card_to(northwind, "site")
        admit = f"provider admit northwind.jwt --provider site --workflow {provider.engine}/{provider.workflow}"
        await script.allowed(f"{provider.name} admits Northwind", provider.company.run(f"{admit} --fingerprint {ours}"))
    for provider in providers:
        script.say(f"    {provider.name} starts its services, as `perpro up site` does.")
        services[provider.name] = (
            await stack.enter_async_context(run_federation(provider.company.folder / "site", tell))
        )[1]
        connect = f"org connect {provider.name}.jwt --org org --fingerprint {theirs[provider.name]}"
        await script.allowed(f"Northwind connects {provider.name}", northwind.run(connect))

    script.scene("Joiners: one command by Northwind, and nothing from a provider")
    await _join(northwind, "ann", "--device laptop --owner print/billing --owner courier/delivery", script)
    await _join(northwind, "bob", "", script)
    await _join(northwind, "dan", "", script)

    script.scene("A delegation at each provider")
    for one in providers:
        grant = f"--engine {one.engine} --workflow {one.workflow} --actions start,get --for 14d"
        await northwind.run(f"issue --as ann --to dan {grant} --send")
    script.sees("dan's one inbox has vouchers from", await _collect(northwind, "dan"), ["courier", "print"])
    for one in providers:
        await northwind.run(
            f"delegate dan/{one.engine}.voucher --as dan --to bob --for 2h --out bob/{one.engine}.voucher"
        )
        await script.allowed(f"bob starts a job at {one.name}", _start(northwind, "bob", one))
    await northwind.run("issue --as ann --to bob --engine print --workflow billing --actions get --for 14d --send")
    await _collect(northwind, "bob", "-ann")

    await _a_leaver(northwind, providers, services[swift.name][0], script)
    await _a_lost_key(northwind, script)


async def _create(provider: Provider, port: int, stack: AsyncExitStack) -> str:
    """Start a mock as the provider's own engine, and set perpro up in front of it. Gives the fingerprint."""
    folder = provider.company.folder
    shutil.copytree(_SAMPLES / provider.workflow, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    settings, path, more = {"kind": provider.kind, "listen": "127.0.0.1:0"}, "/_ruote", ""
    if provider.kind == "jbpm":
        write_new(folder / "password", new_secret(), private=True)
        settings |= {"repository": "repository", "password_file": "password"}
        path, more = "/kie-server/services/rest/server", " --user kieserver --password-file password"
    address = await stack.enter_async_context(
        run_engine(check_settings(settings, EngineConfig, folder / "engine.toml"))
    )
    made = await provider.company.run(
        f"provider create site --name {provider.name}.example --port {port} --engine {provider.engine} "
        f"--kind {provider.kind} --url http://{address}{path} "
        f"--workflow {provider.workflow} --definition {provider.workflow}.json{more}"
    )
    return str(made["fingerprint"])


async def _join(northwind: Company, name: str, options: str, script: Script) -> None:
    await northwind.run(f"org join {name} --name {name} --from org/joining.json")
    added = await northwind.run(f"org add {name} --org org --public-key {name}/key.pub.jwk {options}".strip())
    script.sees(f"{name} is a member at", _up_to_date(added), ["printco.example", "swift.example"])


async def _collect(northwind: Company, name: str, suffix: str = "") -> list[str]:
    """Take each voucher out of the member's inbox. Gives the engines' short names."""
    engines = []
    for item in (await northwind.run(f"inbox --as {name}"))["items"]:
        engines.append(engine := item["engine"].partition("@")[0])
        await northwind.run(f"take {item['id']} --as {name} --out {name}/{engine}{suffix}.voucher")
    return engines


async def _start(northwind: Company, name: str, provider: Provider) -> dict[str, Any]:
    data = json.dumps({"engine": f"{provider.engine}@{provider.name}.example", "workflow": provider.workflow})
    voucher = f"{name}/{provider.engine}.voucher"
    return await northwind.run(f"call POST /activations --as {name} --voucher {voucher} --data '{data}'")


async def _look(northwind: Company, name: str, voucher: str) -> dict[str, Any]:
    return await northwind.run(f"call GET /activations --as {name} --voucher {name}/{voucher}.voucher")


async def _a_leaver(northwind: Company, providers: tuple[Provider, ...], gateway: Service, script: Script) -> None:
    script.scene("A leaver, while Swift's gateway is down")
    await gateway.stop()
    await script.refused("the removal is not called done", "incomplete", northwind.run("org remove dan --org org"))
    await gateway.start()
    script.say("    The gateway is back.")
    removed = await northwind.run("org remove dan --org org")
    script.sees("repeated, the removal holds at", _up_to_date(removed), ["printco.example", "swift.example"])
    for one in providers:
        await script.refused(f"dan calls {one.name}", "bad_credentials", _look(northwind, "dan", one.engine))
        await script.refused("bob uses what dan gave him there", "bad_signature", _look(northwind, "bob", one.engine))


async def _a_lost_key(northwind: Company, script: Script) -> None:
    script.scene("A lost key")
    await script.allowed("bob lists the jobs with a voucher from ann", _look(northwind, "bob", "print-ann"))
    await northwind.run("org lost-key ann --org org --key laptop")
    await script.refused(
        "the finder of ann's laptop tries her key",
        "bad_credentials",
        northwind.run("call GET /me --as ann --provider printco.example"),
    )
    await script.refused("bob uses what that key signed", "bad_signature", _look(northwind, "bob", "print-ann"))
    await asyncio.to_thread(shutil.rmtree, northwind.folder / "ann")
    await northwind.run("org join ann --name ann --from org/joining.json")
    await northwind.run("org add-key ann --org org --public-key ann/key.pub.jwk --device new-laptop")
    await northwind.run("reissue --as ann", typed="y\n")
    script.say("    It shows her the one voucher that the providers have from that key, and she says that it is hers.")
    script.sees("from her new laptop, ann has signed again for", await _collect(northwind, "bob", "-new"), ["print"])
    jobs = await script.allowed("bob lists the jobs with the new voucher", _look(northwind, "bob", "print-new"))
    script.sees("he still finds", [job["workflow"] for job in jobs["_embedded"]["activations"]], ["billing"])


def _up_to_date(result: dict[str, Any]) -> list[str]:
    return [one["provider"] for one in result["providers"] if one["up_to_date"]]
