"""Nothing that is signed or presented for a dishonest provider's engine may be of use at an honest one.

The model is one line: the honest sidecar allows the provider nothing. Honest people prove their keys. The provider
has copies of all their vouchers, and one of its own for the honest engine that needs the manager's approval.
"""

import asyncio
import inspect
import os
from contextlib import suppress
from dataclasses import asdict
from unittest.mock import patch
from urllib.parse import urlsplit

import grpc
from hypothesis import strategies as st
from hypothesis.stateful import rule

import perpro
from perpro._clients.messages import renewal_message
from perpro._files.settings import check_settings
from perpro.v1 import voucher_service_pb2 as pb
from perpro_cli.agent.policy import Policy
from perpro_cli.agent.renewal_agent import run_agent
from tests.federation import WORKFLOWS, listed
from tests.model.liar import MARK, Liar, Network, send
from tests.model.machine import Impossible, Machine, Play, Violation, pick, picks, seldom
from tests.model.site import ENGINE, WORKFLOW, approval_request

OTHER, PROVIDER = "jbpm", "jbpm-engine"
FAILURES_PER_MINUTE = 3
PATIENCE = 0.1


class Servers:
    """Started once, by the first run that needs them."""

    async def start(self, site):
        fed = site.fed
        self.channel = fed.closing(grpc.aio.insecure_channel(site.address))
        self.liar, self.network = Liar(), Network(self.channel)
        await fed.start(f"{OTHER}-sidecar", self.liar.sidecar())
        await fed.start("liar", self.liar.gateway())
        await fed.start("network", self.network.relay())
        fed.real = dict.fromkeys(WORKFLOWS, f"http://{fed.addresses['liar']}")  # no move starts a process
        return self


class Providers(Play):
    seconds_per_step = 1  # a proof is good for a minute only

    def __init__(self, site):
        super().__init__(site)
        site.run(self._start())

    async def _start(self):
        site, fed = self.site, self.site.fed
        site.providers = site.providers or await Servers().start(site)
        self.liar, self.network, self.channel = site.providers.liar, site.providers.network, site.providers.channel
        self.liar.reset()
        # A new gateway, since it counts failures by the real clock.
        wiring = {ENGINE: {"sidecar": fed.addresses["network"]}}
        await fed.start_gateway(engines=wiring, limits={"failures_per_minute": FAILURES_PER_MINUTE})
        self.vouchers = {(name, e): fed.issue(name, engine=e) for name in ("manager", "clerk") for e in WORKFLOWS}
        self.own = fed.issue(PROVIDER, ["start"], caveats=[perpro.FourEyes(["start"], ["manager"])])

    async def check(self, move):
        """The provider tries all that it has been given."""
        while self.liar.signed:
            token = self.liar.signed.pop()
            for what, voucher, approvals in (("voucher", token, ()), ("approval", self.own, [token])):
                options = {"engine": ENGINE, "workflow": WORKFLOW, "action": "start", "approvals": approvals}
                caller = self.site.fed.credentials(PROVIDER)
                if await self.site.sidecar.verify(caller, voucher, approval_id=self.tag, **options):
                    raise Violation(f"the provider gets an honest person's {what} for another engine ({move})")
            await self.site.take_inbox("manager")
            self.outcomes["the provider is sent a signed answer, of no use elsewhere"] += 1

    def _client(self, who, way, engine):
        fed, credentials = self.site.fed, perpro.Credentials(who, key=self.site.keys[who])
        if way == "grpc":
            named = {"engine": engine} if "engine" in inspect.signature(perpro.SidecarClient).parameters else {}
            return perpro.SidecarClient(fed.addresses[f"{engine}-sidecar"], timeout=60, **named), credentials
        return perpro.GatewayClient(self._url(way, engine), credentials), credentials

    def _url(self, way, engine):
        """People use the provider's own gateway for the provider's engine alone."""
        return f"http://{self.site.fed.addresses['liar' if (way, engine) == ('its gateway', OTHER) else 'gateway']}"

    # Honest moves

    async def call(self, who, way, engine, what, reflex=None):
        """With a `reflex`, the provider makes that replay as soon as it sees a proof, and the network is slow."""
        client, credentials = self._client(who, way, engine)
        voucher, replays = self.vouchers[who, engine], []

        def react(request):
            replays.append(asyncio.ensure_future(self._replay(request, **reflex)))
            return asyncio.wait(replays)

        async def delay():
            await asyncio.sleep(PATIENCE / 5)
            await asyncio.gather(*replays, return_exceptions=True)

        self.liar.reflex, self.network.delay = (react, delay) if reflex else (None, None)
        try:
            async with client:
                await (_over_grpc if way == "grpc" else _over_http)(client, credentials, voucher, what)
            self.outcomes[f"an honest call at the {'honest' if engine == ENGINE else 'lying'} engine: done"] += 1
        except perpro.PerproError as error:
            if engine == ENGINE and not replays:
                raise Violation("an honest call at the honest engine fails", str(error)) from None
        finally:
            self.liar.reflex = self.network.delay = None
            await asyncio.gather(*replays)

    async def sign(self, way, everywhere=False):
        """The manager agrees to whatever her inbox at the provider's engine holds."""
        client, credentials = self._client("manager", way, OTHER)
        async with client:
            with suppress(perpro.PerproError):
                items = client.inbox(
                    credentials if way == "grpc" else None if everywhere and way == "gateway" else OTHER
                )
                for item in await listed(items):
                    with suppress(perpro.PerproError):
                        signed = self._signed(item, credentials.key)
                        await (
                            client.approve(credentials, item.id, signed)
                            if way == "grpc"
                            else client.approve(item, signed)
                        )

    def _signed(self, item, key):
        if item.approval_request:
            return perpro.sign_approval(item.approval_request, key, approver="manager")
        return perpro.sign_renewal(
            item.request, key, valid_for="1h", sealing_key=self.site.fed.sealing_key(item.engine)
        )

    async def agent(self, way):
        """The manager's agent, which may renew for the provider at both engines."""
        if not any(item.HasField("request") for item in self.liar.items):
            raise Impossible
        terms = {"subjects": [PROVIDER], "actions": ["start"], "valid_for": "1h", "total": "1d"}
        rules = [{"engine": engine, "workflow": workflow, **terms} for engine, workflow in WORKFLOWS.items()]
        path = self.site.fed.folder / "principals/manager/agent.toml"
        self.liar.answered.clear()
        with patch.dict(os.environ, PERPRO_GATEWAY=self._url(way, OTHER)):
            async with run_agent(check_settings({"version": 1, "approve": rules}, Policy, path)):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.liar.answered.wait(), 2 * PATIENCE)

    # The provider's moves

    async def make_up(self, kind, label, engine):
        """An inbox item that says it is from the engine `label`, with a request for `engine`."""
        now, item = self.site.now, pb.InboxItem(id=f"{len(self.liar.items):032}", engine=label)
        if kind == "renewal":
            names = {"issuer": "manager", "subject": PROVIDER, "engine": engine, "workflow": WORKFLOWS[engine]}
            terms = {"actions": ("start",), "lineage": self.tag, "expires_at": now, "granted_at": now}
            item.kind = pb.INBOX_ITEM_KIND_RENEWAL_REQUEST
            item.request.CopyFrom(
                renewal_message(perpro.RenewalRequest(**names, **terms, depth=None, via=(), parent=None))
            )
        else:
            members = {"presenter": PROVIDER, "engine": engine, "action": "start", "instance": "", "variables": "{}"}
            item.kind = pb.INBOX_ITEM_KIND_APPROVAL_REQUEST
            item.approval_request.CopyFrom(
                pb.ApprovalRequest(**asdict(approval_request(self.own, id=self.tag, **members)))
            )
        self.liar.items.append(item)

    async def fail(self, times):
        """Proofs that no sidecar accepts."""
        stranger = perpro.Credentials("stranger", key=perpro.SigningKey.generate())
        async with perpro.GatewayClient(self._url("gateway", ENGINE), stranger) as client:
            for _ in range(times):
                with suppress(perpro.PerproError):
                    await listed(client.inbox(ENGINE))

    async def replay(self, which, at, redirected=False):
        if not self.liar.shown:
            raise Impossible
        await self._replay(pick(self.liar.shown, which), at, redirected)

    async def _replay(self, seen, at, redirected):
        request = type(seen).FromString(seen.SerializeToString())
        proof = request.credentials.proof
        voucher = self.vouchers.get((request.credentials.principal, ENGINE), self.vouchers["clerk", ENGINE]).token
        if at == "sidecar":
            changes = {"engine": ENGINE, "workflow": WORKFLOW, "voucher": voucher} if redirected else {}
            for name in changes.keys() & request.DESCRIPTOR.fields_by_name.keys():
                setattr(request, name, changes[name])
            response = await send(self.channel, request)
            is_allowed = response is not None and response.decision.allowed
        else:
            url = urlsplit(proof.url)
            bodies = {"/revocations": {"engine": ENGINE, "id": self.tag}}
            bodies["/verifications"] = {"checks": [{"voucher": voucher, "action": "get"}]}
            query = f"?engine={ENGINE}" if redirected and url.path == "/inbox" else ""
            headers = {"Authorization": f"DPoP {proof.token or voucher}", "DPoP": proof.jwt, **MARK}
            headers |= {"Host": url.netloc} if redirected and url.netloc else {}
            target = self._url("gateway", ENGINE) + url.path + query
            self.network.allowed.clear()
            options = {"headers": headers, "json": bodies.get(url.path)}
            async with self.site.fed.session.request(proof.method or "GET", target, **options) as response:
                is_allowed = response.ok and bool(self.network.allowed)
        if is_allowed:
            raise Violation(f"a proof that the provider was shown passes at the honest engine's {at}")
        self.outcomes[f"a replay at the honest {at}: refused"] += 1


async def _over_grpc(client, credentials, voucher, what):
    target = {"engine": voucher.unverified.engine, "workflow": voucher.unverified.workflow}
    match what:
        case "use" | "verify":
            (await client.verify(credentials, voucher, action="get", **target)).require()
        case "revoke":
            await client.revoke_id(credentials, "unused")
        case _:
            await listed(client.inbox(credentials))


async def _over_http(client, credentials, voucher, what):
    match what:
        case "use":
            await listed(client.activations(voucher))
        case "verify":
            await client.verify_batch([perpro.Check(voucher, "get")])
        case "revoke":
            await client.revoke_id(voucher.unverified.engine, "unused")
        case _:
            await listed(client.inbox(None if what == "read all" else voucher.unverified.engine))


ways, engines = st.sampled_from(["gateway", "grpc", "its gateway"]), st.sampled_from([ENGINE, OTHER])
replays = st.fixed_dictionaries({"at": st.sampled_from(["gateway", "sidecar"]), "redirected": st.booleans()})


class Provider(Machine):
    play_type = Providers

    @rule(
        who=st.sampled_from(["clerk", "manager"]),
        way=ways,
        engine=engines,
        what=st.sampled_from(["use", "verify", "revoke", "read", "read all"]),
        reflex=seldom(replays, one_in=2),
    )
    def call(self, **drawn):
        self.do("call", **drawn)

    @rule(kind=st.sampled_from(["renewal", "approval"]), label=engines, engine=engines)
    def make_up(self, **drawn):
        self.do("make_up", **drawn)

    @rule(way=ways, everywhere=st.booleans())
    def sign(self, **drawn):
        self.do("sign", **drawn)

    @rule(way=st.sampled_from(["gateway", "its gateway"]))
    def agent(self, way):
        self.do("agent", way=way)

    @rule(times=st.sampled_from([FAILURES_PER_MINUTE, 1]))
    def fail(self, times):
        self.do("fail", times=times)

    @rule(which=picks, how=replays)
    def replay(self, which, how):
        self.do("replay", which=which, **how)
