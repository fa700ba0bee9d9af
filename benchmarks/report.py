"""The results as tables, in the form that docs/background/performance.md has them."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.measuring import Figures

RESULTS = Path(__file__).with_name("results.json")
SUITES = {
    "default": "Default",
    "p256": "P-256",
    "p384": "P-384",
    "p521": "P-521",
    "rsa2048": "RSA-2048",
    "rsa4096": "RSA-4096",
}
DEPTHS = range(1, 7)


def show(results: Figures) -> None:
    console, figures = Console(markup=False, highlight=False), dict(results["figures"])
    if not console.is_terminal:
        console.width = 200
    if table := figures.pop("table 1", None):
        heads = ("Depth", "Inspection", "Paper", "Filtering", "Paper", "First sight", "Seen before", "Paper")
        console.print(_table("Inspection through the gateway on RSA-4096, ms", heads, _table_1(table)))
    if table := figures.pop("table 2", None):
        heads = ("Suite", "Depth", "First sight", "Seen before", "Paper", "Bytes")
        console.print(_table("Verification, ms", heads, _table_2(table)))
    console.print(_table("Other figures", ("What", "Median (quartiles)"), _flat(figures)))
    rows = map(_target, (*results["targets"], *results["other_targets"]))
    console.print(_table("Targets", ("What", "Measured", "Target", "Met"), rows))


def _table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(*heads, title=title, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(str, row))
    return table


def _target(target: Figures) -> tuple[str, ...]:
    more = [f"{name.replace('_', ' ')} {target[name]}" for name in list(target)[4:] if name != "spread"]
    measured = _spread(target["spread"]) if "spread" in target else str(target["measured"])
    return target["name"], "; ".join([measured, *more]), target["target"], "yes" if target["met"] else "NO"


def _table_1(table: Figures) -> Iterator[tuple[object, ...]]:
    ours, paper = table["microseconds"], table["paper milliseconds"]
    for depth in DEPTHS:
        inspection, filtering, total = (f"{paper[row][depth - 1]:.2f}" for row in ("inspection", "filtering", "total"))
        own = [_ms(ours[f"{row} {depth}"]) for row in ("filtering", "first sight", "seen before")]
        yield depth, _ms(ours["inspection"]), inspection, own[0], filtering, *own[1:], total


def _table_2(table: Figures) -> Iterator[tuple[object, ...]]:
    for suite, found in table.items():
        for depth in DEPTHS:
            paper = f"{found['paper milliseconds'][depth - 1]:.2f}" if found["paper milliseconds"] else ""
            own = (_ms(found["microseconds"][f"{row} {depth}"]) for row in ("first sight", "seen before"))
            yield SUITES[suite], depth, *own, paper, f"{found['bytes'][depth - 1]:,}"


def _flat(figures: Figures, path: str = "") -> Iterator[tuple[str, object]]:
    for name, value in figures.items():
        if isinstance(value, dict) and "median" not in value:
            yield from _flat(value, f"{path}{name}: ")
        else:
            yield path + name, _spread(value) if isinstance(value, dict) else value


def _spread(found: Figures) -> str:
    digits = 0 if found["median"] >= 20 else 1 if found["median"] >= 3 else 2 if found["median"] >= 0.2 else 3
    return "{:,.{n}f} ({:,.{n}f} to {:,.{n}f})".format(found["median"], found["q1"], found["q3"], n=digits)


def _ms(found: Figures) -> str:
    return f"{found['median'] / 1000:.{2 if found['median'] >= 100 else 3}f}"
