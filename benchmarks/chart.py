"""Draw docs/background/performance.svg from the last results."""

import json

import matplotlib as mpl
from matplotlib.figure import Figure

from benchmarks.report import DEPTHS, RESULTS, SUITES

_COLOURS = {"rsa4096": "#b2452f", "p256": "#2b6cb0", "default": "#1a7f4b"}


def main() -> None:
    mpl.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "perpro", "font.family": "sans-serif"})
    table = json.loads(RESULTS.read_text())["figures"]["table 2"]
    figure = Figure((7.5, 4.6), layout="constrained")
    axes = figure.subplots()

    def line(milliseconds: list[float], label: str, colour: str, style: str, lift: int = 0) -> None:
        axes.plot(DEPTHS, milliseconds, style, color=colour, markersize=4)
        end = (DEPTHS[-1], milliseconds[-1])
        axes.annotate(label, end, (8, lift), textcoords="offset points", va="center", color=colour)

    def ours(suite: str, kind: str) -> list[float]:
        return [table[suite]["microseconds"][f"{kind} {depth}"]["median"] / 1000 for depth in DEPTHS]

    for suite, colour in _COLOURS.items():
        if paper := table[suite]["paper milliseconds"]:
            line(paper, f"{SUITES[suite]}, in the paper", colour, "o:", 3)
        line(ours(suite, "first sight"), f"{SUITES[suite]}, first sight", colour, "o-", -2)
    line(ours("default", "seen before"), "Default, seen before", "#333333", "o-")
    axes.set(xlabel="Links in the chain", ylabel="Milliseconds to verify (median)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(RESULTS.parents[1] / "docs/background/performance.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
