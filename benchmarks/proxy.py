"""The gateway's CPU time for a request, beside that of a bare proxy."""

import functools

from benchmarks import generators
from benchmarks.costs import Case, take_turns
from benchmarks.measuring import Run, ratio
from benchmarks.provider import Provider, new_provider
from benchmarks.site import Running, running_module
from perpro import Credentials, headers_for

PAGE, CALLERS = 50, 16


async def _get_with_proofs(
    provider: Provider, gateway: Running, path: str, count: int, callers: int
) -> generators.Sent:
    """All the proofs are made before the first request."""
    voucher, url = provider.voucher, f"http://{gateway.address}{path}"
    subject = voucher.unverified.subject
    credentials = Credentials(subject, key=provider.site.keys[subject])
    headers = [headers_for(credentials, voucher, "GET", url) for _ in range(count)]
    return await generators.get(gateway.address, path, headers, count, callers)


def _cases(provider: Provider, gateway: Running, bare: Running, one: str, count: int, callers: int) -> dict[str, Case]:
    both, log, get = {"gateway": gateway, "sidecar": provider.sidecar}, provider.site.audit_log(), provider.get
    path = f"/activations/{one}"
    return {
        "bare proxy": Case(functools.partial(get, bare, path, count, callers), {"proxy": bare}),
        "GET": Case(functools.partial(get, gateway, path, count, callers), both, log),
        "DPoP": Case(functools.partial(_get_with_proofs, provider, gateway, path, count, callers), both, log),
        "inspection": Case(functools.partial(get, gateway, f"/progress/{one}", count, callers), both, log),
        "list": Case(functools.partial(get, gateway, f"/activations?limit={PAGE}", count // 6, callers), both, log),
    }


def _judge(run: Run, cases: dict[str, Case], how: str) -> None:
    bare, get = cases["bare proxy"].cpu("proxy"), cases["GET"].cpu("gateway")
    run.at_most(f"Gateway CPU, GET / bare proxy, {how}", get, bare, 2)
    run.at_most(f"Gateway CPU, inspection / bare proxy, {how}", cases["inspection"].cpu("gateway"), bare, 3.5)
    run.at_most(f"Gateway CPU, list of {PAGE} / GET, {how}", cases["list"].cpu("gateway"), get, 5)


async def measure(run: Run) -> None:
    async with new_provider() as provider, provider.gateway() as gateway, running_module("empty_server") as empty:
        one, *_ = await provider.start(gateway, PAGE)
        process, *_ = (await provider.ask_engine("/_ruote/processes"))["processes"]
        engine_url = f"http://{provider.engine.address}/_ruote/processes/{process['wfid']}"
        async with running_module("bare_proxy", empty.address, engine_url) as bare:
            many = _cases(provider, gateway, bare, one, max(run.count(480), 96), CALLERS)
            single = _cases(provider, gateway, bare, one, max(run.count(150), 18), 1)
            figures = run.figures["proxy"] = {
                f"{CALLERS} callers": await take_turns(run, f"Beside a bare proxy, {CALLERS} callers", 12, many),
                "one caller": await take_turns(run, "Beside a bare proxy, one caller", 12, single),
            }
        paths = {"GET": f"/activations/{one}", "inspection": f"/progress/{one}"}
        paths |= {f"list of {size}": f"/activations?limit={size}" for size in (5, PAGE)}
        asked = {name: await provider.engine_requests_for(gateway, path) for name, path in paths.items()}
        if len((await provider.read(gateway, paths[f"list of {PAGE}"]))["_embedded"]["activations"]) != PAGE:
            raise SystemExit(f"the list does not hold {PAGE} activations")
    _judge(run, many, f"{CALLERS} callers")
    _judge(run, single, "one caller")
    long, short = asked[f"list of {PAGE}"], asked["list of 5"]
    run.target(f"Engine requests, list of {PAGE} / list of 5", long / short, "<= 1", long <= short, requests=long)
    dpop, secret = many["DPoP"], many["GET"]
    run.at_most(f"Gateway and sidecar CPU, DPoP / secret, {CALLERS} callers", dpop.total_cpu(), secret.total_cpu(), 1.3)
    run.at_most(f"Gateway CPU, DPoP / secret, {CALLERS} callers", dpop.cpu("gateway"), secret.cpu("gateway"), 1.3)
    figures["one caller"]["DPoP / secret, both services"] = ratio(single["DPoP"].total_cpu(), single["GET"].total_cpu())
    figures["engine requests"] = asked
