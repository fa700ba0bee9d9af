"""Makes this folder's federation and surface.json. Run it with the code of version 0.1.0: see ../README.md."""

import asyncio
import json
import shutil
import sys
import tempfile
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import grpc
import tomlkit
from aiohttp import web

import perpro
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from tests.compatibility.running import free_ports, openapi_of, up
from tests.compatibility.surface import FILE_MODELS, read_surface
from tests.e2e.processes import ROOT, Launcher

HERE = Path(__file__).parent
MODELS = {**FILE_MODELS, "principal": "perpro_cli.profile:ProfileFile", "agent": "perpro_cli.policy:Policy"}
ACTIONS = ["start", "get", "inspect", "pause", "resume", "abort", "complete", "deploy", "undeploy"]
DEFINITION = [
    "define",
    {"name": "billing"},
    [["participant", {"ref": "print", "task": "Print the bills"}, []], ["set", {"field": "billed", "value": True}, []]],
]


def year(number):
    return datetime(number, 1, 1, tzinfo=UTC)


class Company:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        self.sealing_key = perpro.load_sealing_key(folder / "engines/ruote/sealing.pub.jwk")
        self.sidecar = tomllib.loads((folder / "engines/ruote/sidecar.toml").read_text())["listen"]

    def key(self, name):
        return perpro.load_signing_key(self.folder / "principals" / name / "key.jwk")

    def secret(self, name):
        return (self.folder / "principals" / name / "secret").read_text().strip()

    def client(self, name):
        return perpro.GatewayClient(self.url, perpro.Credentials(name, self.secret(name)))

    def issue(self, file, issuer, subject):
        target = {"engine": "ruote", "workflow": "billing", "actions": ACTIONS, "until": year(2126)}
        return self._save(file, perpro.issue(self.key(issuer), issuer=issuer, subject=subject, **target))

    def delegate(self, file, parent, subject, **options):
        key = self.key(parent.unverified.subject)
        return self._save(file, perpro.delegate(parent, key, subject=subject, sealing_key=self.sealing_key, **options))

    def _save(self, file, voucher):
        (self.folder / "vouchers").mkdir(exist_ok=True)
        (self.folder / "vouchers" / f"{file}.voucher").write_text(voucher.token + "\n")
        return voucher


async def until(look):
    async with asyncio.timeout(30):
        while not (found := await look()):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
    return found


async def listed(items):
    return [item async for item in items]


async def finish_billing(gateway, voucher, hook):
    """One activation from start to end, on a deployed definition, with an observer that is told of it."""
    deployment = await gateway.deploy(voucher, DEFINITION)
    activation = await gateway.start(voucher, {"bills": 250, "town": "Zürich"}, idempotency_key="december")
    observer = await gateway.observe(voucher, activation.id, hook)
    (task,) = await until(lambda: listed(gateway.tasks(voucher, activation.id)))
    await gateway.complete(voucher, activation.id, task.id, {"pages": 500})

    async def has_ended():
        return (await listed(gateway.observers(voucher, activation.id)))[0].ended

    assert await until(has_ended) == "finished"
    aborted = await gateway.start(voucher, {"bills": 1})
    await until(lambda: listed(gateway.tasks(voucher, aborted.id)))
    await gateway.abort(voucher, aborted.id)
    return {"deployment": deployment.id, "completed": activation.id, "aborted": aborted.id, "observer": observer.id}


async def use(company, hook):
    """Gives what the users would have noted down."""
    root = company.issue("accountant", "manager", "accountant")
    clerks = company.delegate("clerk", root, "clerk", actions=["get", "inspect"], until=year(2106))
    company.delegate("nested", root, "auditor", actions=["inspect"], nested=True)
    caveats = [perpro.Condition("bills", at_most=1000), perpro.Condition("currency", one_of=["EUR", "CHF"])]
    limited = company.delegate("limited", root, "clerk", actions=["start"], depth=0, caveats=caveats)
    four_eyes = company.delegate("four-eyes", root, "clerk", caveats=[perpro.FourEyes(["start"], ["accountant"])])
    revoked = company.issue("revoked", "manager", "accountant")
    orphan = company.delegate("child-of-revoked", revoked, "clerk")
    company.issue("revoked-with-all", "globex-manager", "clerk")
    company.issue("other-tenant", "globex-manager", "globex-manager")

    async with (
        company.client("manager") as manager,
        company.client("accountant") as accountant,
        company.client("clerk") as clerk,
        company.client("globex-manager") as globex,
        perpro.SidecarClient(company.sidecar) as sidecar,
        grpc.aio.insecure_channel(company.sidecar) as channel,
    ):
        notes = await finish_billing(accountant, root, hook)
        company.delegate("one-instance", root, "clerk", caveats=[perpro.OnlyInstances([notes["completed"]])])
        await accountant.deliver(limited)
        await clerk.renew(clerks)
        await manager.revoke(revoked)
        await globex.revoke_all(subject="clerk", engine="ruote")
        (denial,) = await clerk.verify_batch([perpro.Check(orphan, "inspect")])
        assert denial.reason is perpro.Reason.REVOKED

        target = {"engine": "ruote", "workflow": "billing"}
        asked = await sidecar.verify(
            perpro.Credentials("clerk", company.secret("clerk")),
            four_eyes,
            **target,
            action="start",
            variables={"bills": 7},
            approval_id="order-17",
        )
        credentials = pb.Credentials(principal="accountant", secret=company.secret("accountant"))
        subscribed = await VoucherServiceStub(channel).Subscribe(
            pb.SubscribeRequest(
                credentials=credentials, voucher=root.token, **target, action="inspect", url=hook, resource="report"
            )
        )
        assert subscribed.decision.allowed
    subscription = {"ticket": subscribed.ticket, "secret": subscribed.secret, "url": hook, "resource": "report"}
    return {**notes, "denial": denial.id, "approval_request": asked.approval_request, "subscription": subscription}


async def use_with_receiver(company, port, hook):
    async def accept(request):
        return web.Response()

    runner = web.ServerRunner(web.Server(accept))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", port).start()
        return await use(company, hook)
    finally:
        await runner.cleanup()


def drop_engine(folder, name):
    """Each engine that runs costs the test two more processes."""
    shutil.rmtree(folder / "engines" / name)
    shutil.rmtree(folder / "principals" / f"{name}-engine")
    for path in (folder / "trust.toml", folder / "gateway.toml", *folder.glob("principals/*/principal.toml")):
        document = tomlkit.parse(path.read_text())
        del document["sealing_keys" if path.name == "principal.toml" else "engines"][name]
        document.get("principals", {}).pop(f"{name}-engine", None)
        path.write_text(tomlkit.dumps(document))


def park_engine(folder, name):
    """Keep its files for `check-config`, under names that `perpro up` passes over."""
    for service in ("sidecar", "engine"):
        (folder / f"engines/{name}/{service}.toml").rename(folder / f"engines/{name}/parked-{service}.toml")
    shutil.copy(folder / "gateway.toml", folder / "parked-gateway.toml")
    document = tomlkit.parse((folder / "gateway.toml").read_text())
    del document["engines"][name]
    (folder / "gateway.toml").write_text(tomlkit.dumps(document))


def main(scratch):
    if Path(perpro.__file__).is_relative_to(ROOT):
        sys.exit("This is the working tree's perpro. Put the release's code first on PYTHONPATH.")
    folder = scratch / "federation"
    folder.mkdir()
    launcher, (port, hook_port) = Launcher(folder), free_ports(2)
    launcher.env["XDG_STATE_HOME"] = str(scratch / "state")
    hook = f"http://127.0.0.1:{hook_port}/progress"
    launcher.run("perpro", "init", ".", "--port", str(port)).check_returncode()
    drop_engine(folder, "jbpm")
    park_engine(folder, "courier")
    enrol = (
        f"perpro enrol auditor --trust trust.toml --organisation acme --suite p256 --gateway http://127.0.0.1:{port}"
    )
    launcher.run(*enrol.split(), "--require-dpop").check_returncode()
    trust, table = folder / "trust.toml", "[principals.accountant]\n"
    trust.write_text(trust.read_text().replace(table, f'{table}webhooks = ["{hook}"]\n'))

    with up(launcher) as url:
        notes = asyncio.run(use_with_receiver(Company(folder, url), hook_port, hook))
        surface = read_surface(openapi_of(url), MODELS)

    shutil.rmtree(folder / "logs")
    (folder / "notes.json").write_text(json.dumps(notes, indent=1) + "\n")
    shutil.copytree(folder, HERE / "test-only-federation")
    (HERE / "surface.json").write_text(as_lines(surface) + "\n")


def as_lines(value, indent=""):
    """JSON in which whatever fits on a line has one."""
    if len(text := json.dumps(value)) <= 160 or not isinstance(value, dict):
        return text
    members = (f"{indent} {json.dumps(name)}: {as_lines(inner, indent + ' ')}" for name, inner in value.items())
    return "{\n" + ",\n".join(members) + f"\n{indent}}}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
