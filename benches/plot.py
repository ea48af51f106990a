"""Seconds against n, on logarithmic axes."""

from collections.abc import Mapping, Sequence

from harness import ROOT
from matplotlib import rc_context
from matplotlib.figure import Figure

# They stay apart for colour-blind readers, and in grey.
LOOKS = [("#0072b2", "o-"), ("#009e73", "s-"), ("#e69f00", "^-"), ("#24292f", "D--")]


def draw(name: str, title: str, sizes: Sequence[int], series: Mapping[str, Sequence[float]]) -> None:
    figure = Figure(figsize=(7.6, 4.4), layout="constrained")
    axes = figure.subplots()
    for (label, times), (colour, line) in zip(series.items(), LOOKS, strict=True):
        axes.loglog(sizes, times, line, color=colour, markersize=4, label=label)
    axes.set(title=title, xlabel="n", ylabel="CPU seconds")
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.yaxis.set_major_formatter(lambda time, _: f"{time:.5f}".rstrip("0").rstrip("."))
    axes.minorticks_off()
    axes.grid(color="#e6e8eb")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(ROOT / "docs/img" / name, metadata={"Date": None, "Creator": None})
