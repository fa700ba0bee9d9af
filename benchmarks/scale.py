"""A sidecar with a great deal to know, and one that meets a great many vouchers."""

import functools
import json
import os
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from statistics import median

from benchmarks.load import calling, messages, saturate
from benchmarks.measuring import Run, ratio, spreads
from benchmarks.site import Site, new_site
from perpro import SidecarClient, SigningKey
from perpro._core.credentials import hash_secret, new_secret
from perpro._core.encoding import b64encode
from perpro._core.link import Link
from perpro._issuing import new_voucher_id
from perpro._service.ids import new_id
from perpro_sidecar.store.tables import open_store

PRINCIPALS, REVOCATIONS = 100_000, 1_000_000
VOUCHERS, CACHE = 200_000, 32 << 20


def _enrol(run: Run, site: Site, count: int) -> list[str]:
    """Each with a key file and a secret of their own."""
    names = [f"person-{number}@example.com" for number in range(count)]
    (site.folder / "keys").mkdir()
    sample = SigningKey.generate().to_jwk()
    with (site.folder / "trust.toml").open("a") as trust:
        for name in run.track(names, "Enrolling"):
            key = {**sample, "x": b64encode(os.urandom(32)), "kid": new_voucher_id()[:11]}  # none of them signs
            (site.folder / "keys" / f"{name}.jwk").write_text(json.dumps(key, indent=2))
            trust.write(f'\n[principals."{name}"]\norganisation = "acme"\nkeys = ["keys/{name}.jwk"]\n')
            trust.write(f'secret_hash = "{hash_secret(new_secret())}"\n')
    return names


async def _revoke(site: Site, issuers: list[str], count: int) -> None:
    async with open_store(f"sqlite:///{site.home / 'sidecar.db'}"):
        pass
    kinds = ((new_voucher_id(), None) if n % 100 else (None, 1) for n in range(count))  # some cut off all by an issuer
    rows = ((n + 1, new_id(), issuers[n // 10 % len(issuers)], *kind) for n, kind in enumerate(kinds))
    with closing(sqlite3.connect(site.home / "sidecar.db")) as database, database:
        database.execute("PRAGMA cache_size = -500000")
        database.executemany("INSERT INTO revocations VALUES (?, ?, 'ruote', ?3, ?, NULL, ?, ?3, 0)", rows)
        database.execute("UPDATE revocation_serial SET last = ?", [count])


async def many_principals(run: Run) -> None:
    with new_site() as small, new_site() as large:
        await _revoke(small, list(small.trust.principals), 10)
        names = [*large.trust.principals, *_enrol(run, large, run.count(PRINCIPALS) - len(large.trust.principals))]
        await _revoke(large, names, run.count(REVOCATIONS))
        asked = {site: messages(site, site.chain()[-1:])[0] for site in (small, large)}
        async with small.serving("sidecar") as few, calling(few) as to_few:
            began = time.perf_counter()
            async with (
                large.serving("sidecar") as many,
                calling(many) as to_many,
                SidecarClient(many.address) as client,
            ):
                while not await client.is_ready():
                    pass
                await to_many(asked[large])
                ready = time.perf_counter() - began
                cases = {
                    "ten": functools.partial(to_few, asked[small]),
                    "many": functools.partial(to_many, asked[large]),
                }
                times = await run.interleave("Verify among a million revocations", 5_000, cases)
                megabytes, peak = many.megabytes(), many.peak_megabytes()
                (large.folder / "trust.toml").touch()
                began = time.perf_counter()
                await to_many(asked[large])
                reload = {
                    "seconds": round(time.perf_counter() - began, 2),
                    "peak megabytes": round(many.peak_megabytes()),
                }
    found = ratio(times["many"], times["ten"])
    run.target(
        "A million revocations and 100,000 principals / ten of each",
        found["median"],
        "<= 1.2; <= 500 MB; ready in <= 10 s",
        found["median"] <= 1.2 and peak <= 500 and ready <= 10,
        spread=found,
        megabytes=round(megabytes),
        peak_megabytes=round(peak),
        ready_seconds=round(ready, 2),
    )
    run.figures["many principals"] = {"microseconds": spreads(times), "reloading the trust file": reload}


async def many_vouchers(run: Run) -> None:
    """New leaves on one chain. A link takes the same room wherever in a chain it stands."""
    steps, samples, bound = 20, [], run.count(CACHE)
    with new_site() as site:
        leaf = site.chain()[-1]
        claims, key, (template,) = leaf.unverified, site.keys[leaf.unverified.issuer], messages(site, [leaf])

        def another() -> bytes:
            token = Link.sign(replace(claims, id=new_voucher_id()), key).token
            return template.replace(leaf.token.encode(), token.encode())

        async with site.serving("sidecar", limits={"cache_size": bound}) as sidecar, calling(sidecar) as call:
            await saturate(sidecar, call, [template] * 2_000)
            samples.append(sidecar.megabytes())
            for _ in run.track(range(steps), "200,000 vouchers"):
                await saturate(sidecar, call, (another() for _ in range(run.count(VOUCHERS) // steps)))
                samples.append(sidecar.megabytes())
    grown = (max(samples) - samples[0]) * 1e6 / bound
    late = (median(samples[-steps // 4 :]) - median(samples[steps // 4 + 1 : steps // 2 + 1])) * 1e6 / bound
    run.target(
        "Memory gained over 200,000 vouchers / cache bound",
        grown,
        "<= 1.1 at most; <= 0.05 from the second quarter to the last",
        grown <= 1.1 and late <= 0.05,
        trend=round(late, 3),
    )
    run.figures["many vouchers"] = {"cache bytes": bound, "megabytes": [round(sample, 1) for sample in samples]}
