"""`POST /activations` with receipts and without, through a gateway, a sidecar and the mock Ruote, each a process."""

import functools
import json
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, asynccontextmanager

from benchmarks.load import calling
from benchmarks.measuring import Run, ratio, spreads
from benchmarks.site import TARGET, Running, Site, new_site
from perpro import Budget, GatewayClient, Voucher
from perpro._clients.messages import credentials_message
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb

_VARIABLES = {"amount": 1_250, "customer": "Example Ltd", "invoice": "2026-0042"}


@asynccontextmanager
async def _gateway(site: Site, engine: Running, sidecar: Running, *, receipts: bool) -> AsyncIterator[Running]:
    """Without the secret it has no record key, and so no history and nothing sealed."""
    wiring = site.settings(site.folder / "gateway.toml")["engines"]["ruote"]
    wiring |= {"url": f"http://{engine.address}/_ruote", "sidecar": sidecar.address}
    if not receipts:
        del wiring["sidecar_secret_file"]
    # The thorough sweep would look at each of these instances while the later ones are timed.
    changes = {"engines": {"ruote": wiring}, "database": f"sqlite:///receipts-{receipts}.db", "sweep_interval": "1h"}
    async with site.serving("gateway", **changes) as gateway:
        yield gateway


async def _decisions(run: Run, site: Site, sidecar: Running, plain: Voucher, counted: Voucher) -> None:
    """The sidecar's part alone. A chain without totals must not pay for the gateway's being ready for them."""
    credentials = credentials_message(site.credentials(plain), "Verify")
    async with calling(sidecar) as call:

        def verify(voucher: Voucher, *, as_gateway: bool) -> Awaitable[None]:
            facts = pb.Facts(variables=json.dumps(_VARIABLES), creates=new_id(), checks_origins=as_gateway)
            asked = {"voucher": voucher.token, "facts": facts, "draw_id": new_id() if as_gateway else "", **TARGET}
            return call(pb.VerifyRequest(credentials=credentials, action="start", **asked).SerializeToString())

        cases = {
            "no totals, asked as before": functools.partial(verify, plain, as_gateway=False),
            "no totals": functools.partial(verify, plain, as_gateway=True),
            "a budget": functools.partial(verify, counted, as_gateway=True),
        }
        await run.interleave("Warming the sidecar", 50, cases)
        times = await run.interleave("Deciding with and without totals", 300, cases, in_a_row=3)
    before, without_totals, _ = times.values()
    run.figures["deciding a start"] = {
        "microseconds": spreads(times),
        "no totals / as before": ratio(without_totals, before),
    }


async def measure(run: Run) -> None:
    with new_site() as site:
        plain, counted = site.chain(3)[-1], site.chain(3, [Budget("amount", 10**12)])[-1]
        async with AsyncExitStack() as stack:
            engine = await stack.enter_async_context(site.serving("engine"))
            sidecar = await stack.enter_async_context(site.serving("sidecar"))
            await _decisions(run, site, sidecar, plain, counted)
            clients = {}
            for receipts in (False, True):
                gateway = await stack.enter_async_context(_gateway(site, engine, sidecar, receipts=receipts))
                client = GatewayClient(f"http://{gateway.address}", site.credentials(plain))
                clients[receipts] = await stack.enter_async_context(client)

            async def start(voucher: Voucher, *, receipts: bool) -> None:
                if ((await clients[receipts].start(voucher, _VARIABLES)).receipt is not None) != receipts:
                    raise SystemExit("a start's receipt is not as its gateway was set up")

            cases = {
                "without receipts": functools.partial(start, plain, receipts=False),
                "with a receipt": functools.partial(start, plain, receipts=True),
                "with a receipt, under a budget": functools.partial(start, counted, receipts=True),
            }
            await run.interleave("Warming the gateways", 50, cases)
            times = await run.interleave("Starting with and without receipts", 600, cases)
    without, with_receipt, under_budget = times.values()
    run.at_most("Start with a receipt / without", with_receipt, without, 1.15)
    run.figures["start"] = {"microseconds": spreads(times), "under a budget / not": ratio(under_budget, with_receipt)}
