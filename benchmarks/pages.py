"""What a page of a list costs the gateway among 1,000,000 finished activations, and among 1,000."""

import functools
import shutil

from benchmarks import filling
from benchmarks.costs import Case, take_turns
from benchmarks.measuring import Run
from benchmarks.provider import new_provider

FEW, MANY = 1_000, 1_000_000

_PAGE = 10  # as many as the smaller database has of the rare state
_DAYS = 365


def _paths(middle: int) -> dict[str, str]:
    queries = {
        "plain": "",
        "by a rare state": "&state=aborted",
        "by date": f"&started_after={middle - 30 * filling.DAY}&started_before={middle}",
        "by state and date, oldest first": f"&state=completed&started_after={middle}&sort=oldest",
    }
    return {name: f"/activations?limit={_PAGE}{query}" for name, query in queries.items()}


async def measure(run: Run) -> None:
    async with new_provider() as provider:
        few, many = (provider.site.folder / name for name in ("few.db", "many.db"))
        async with provider.gateway(database=f"sqlite:///{few}") as gateway, provider.client(gateway) as client:
            (original,) = await provider.start(gateway, 1)
            await client.abort(provider.voucher, original)
        shutil.copy(few, many)
        filling.copy_finished(few, original, filling.past_ids(FEW, _DAYS))
        filling.copy_finished(many, original, started := filling.past_ids(size := max(run.count(MANY), FEW), _DAYS))
        paths, cases = _paths((min(started.values()) + max(started.values())) // 2), {}
        del started
        async with (
            provider.gateway(database=f"sqlite:///{few}") as small,
            provider.gateway(database=f"sqlite:///{many}") as large,
        ):
            for name, path in paths.items():
                for among, gateway in {"few": small, "many": large}.items():
                    if len((await provider.read(gateway, path))["_embedded"]["activations"]) != _PAGE:
                        raise SystemExit(f"{path} does not give a full page")
                    get = functools.partial(provider.get, gateway, path, max(run.count(60), 20), 1)
                    cases[f"{name}, among {among}"] = Case(get, {"gateway": gateway}, provider.site.audit_log())
            figures = run.figures["pages"] = await take_turns(run, "Pages among few and many", 12, cases)
        figures["SQLite bytes for a finished activation with no history"] = round(many.stat().st_size / size)
    for name in paths:
        costs = (cases[f"{name}, among {among}"].cpu("gateway") for among in ("many", "few"))
        run.at_most(f"Gateway CPU for a page, among {size:,} / {FEW:,}, {name}", *costs, 1.2)
