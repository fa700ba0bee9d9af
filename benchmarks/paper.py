"""Tables 1 and 2 of Heydari Beni et al., measured here. Their "delegations" are links, as our depth is."""

import functools

from benchmarks.gateway import inspecting
from benchmarks.measuring import Run, spreads
from benchmarks.site import DEPTH, new_site
from benchmarks.verifying import decider
from perpro._core.keys import Suite
from perpro._core.verifier import ChainVerifier, read_chain
from perpro_gateway.guard.facts import CANDIDATE_LINKS
from perpro_sidecar.rights.verification import granted_links

RUNS = 150

# In milliseconds, at depths 1 to 6.
TABLE_1 = {
    "inspection": [5.27] * DEPTH,
    "filtering": [0.27, 0.27, 0.39, 0.99, 1.16, 2.99],
    "total": [33.82, 78.56, 123.02, 170.52, 220.65, 282.73],
}
TABLE_2: dict[Suite, list[float] | None] = {
    "default": None,
    "p256": [27.63, 28.89, 30.31, 32.87, 36.79, 42.68],
    "p384": [33.28, 35.30, 40.29, 46.50, 53.82, 64.07],
    "p521": [35.19, 39.30, 46.77, 56.21, 66.26, 81.92],
    "rsa2048": [24.48, 32.61, 39.02, 47.13, 57.45, 72.30],
    "rsa4096": [28.28, 73.02, 117.36, 164.26, 214.22, 274.47],
}


async def table_1(run: Run) -> None:
    with new_site("rsa4096") as site:
        async with inspecting(site, cache_size=0) as forgetful, inspecting(site) as warm:
            cases = {"inspection": functools.partial(warm.get, {"Accept": "application/json"}, warm.engine_url)}
            for depth, voucher in enumerate(site.chain(), 1):
                chain = read_chain(
                    ChainVerifier(site.trust, "ruote", [site.sealing]), voucher.token, voucher.unverified.subject
                )
                cases[f"filtering {depth}"] = functools.partial(granted_links, CANDIDATE_LINKS, chain)
                cases[f"first sight {depth}"] = functools.partial(forgetful.get, warm.headers(voucher))
                cases[f"seen before {depth}"] = functools.partial(warm.get, warm.headers(voucher))
                await cases[f"seen before {depth}"]()
            times = await run.interleave("The paper's table 1", RUNS, cases)
    run.figures["table 1"] = {"microseconds": spreads(times), "paper milliseconds": TABLE_1}


async def table_2(run: Run) -> None:
    figures = run.figures["table 2"] = {}
    for suite, published in TABLE_2.items():
        with new_site(suite) as site:
            chain, cases, forgetful, warm = site.chain(), {}, site.verifier(cache_size=0), site.verifier()
            for depth, voucher in enumerate(chain, 1):
                decide = decider(site, voucher)
                cases[f"first sight {depth}"] = functools.partial(decide, forgetful, voucher.token)
                cases[f"seen before {depth}"] = functools.partial(decide, warm, voucher.token)
                decide(warm, voucher.token)
            times = await run.interleave(f"The paper's table 2, {suite}", RUNS, cases)
        sizes = [len(voucher.token) for voucher in chain]
        figures[suite] = {"microseconds": spreads(times), "bytes": sizes, "paper milliseconds": published}
