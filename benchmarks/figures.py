"""The figures of the paper benchmark. Each function saves one, and returns the Markdown that shows it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def curves(panels: Mapping[str, Mapping[str, Sequence[Any]]], path: Path) -> str:
    """PSNR above and F below, against time. A curve is a list of (seconds, PSNR, F)."""
    figure = Figure(figsize=(max(6, 4.5 * len(panels)), 7), layout="constrained")
    grid = figure.subplots(2, len(panels), squeeze=False, sharex=True, sharey="row")
    for column, (title, methods) in zip(grid.T, panels.items(), strict=True):
        for method, points in methods.items():
            seconds, *values = zip(*points, strict=True)
            for axes, series in zip(column, values, strict=True):
                axes.plot(seconds, series, label=method, linestyle="--" if "vm" in method else "-")
        column[0].set_title(title, parse_math=False)
        column[0].set(ylabel="PSNR (dB)")
        column[1].set(xlabel="seconds", ylabel="F")
        column[0].legend()
    figure.savefig(path)
    return f"![PSNR and F against time]({path.name})\n"


def memory(sides: Sequence[int], peaks: Mapping[int, Sequence[float]], path: Path) -> str:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for side, values in zip(sides, zip(*peaks.values(), strict=True), strict=True):
        axes.loglog(list(peaks), values, "o-", label=f"{side}²")
    axes.minorticks_off()
    axes.set_xticks(list(peaks), [str(count) for count in peaks])
    axes.set(xlabel="blocks", ylabel="peak memory of one gradient (MB)")
    axes.legend()
    figure.savefig(path)
    return f"![Peak memory against the number of blocks]({path.name})\n"
