"""The paper's three kinds of figure. Matplotlib's global state is left alone."""

import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fairmesh.studies.figures_of_merit import estimate
from fairmesh.studies.paper import (
    ALLOCATORS,
    METHODS,
    REPORTED_JAIN,
    REPORTED_SHARE_OF_MBA,
    Findings,
    reported_mba_total_mbps,
)
from fairmesh_agent.errors import FairmeshError

# Colours that the colour-blind can tell apart.
_COLOURS = {"MBA": "#D55E00", "MMBA": "#009E73", "LMMBA": "#0072B2", "method": "#E69F00", "optimum": "#0072B2"}
_REPORTED_COLOUR = "#BBBBBB"
_LINES = {"method": "--", "optimum": "-"}
_BAR_WIDTH = 0.27
_PANELS_A_ROW = 4


def figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise FairmeshError("the figures need Matplotlib: pip install 'fairmesh[plots]'") from None
    return Figure


def draw_figures(findings: Findings, folder: Path) -> None:
    figures = {
        "sorted-bandwidth": _sorted_bandwidth(findings),
        "total": _bars(findings, "total_mbps", "Total bandwidth (Mb/s)", _reported_total_mbps),
        "jain": _bars(findings, "jain", "Jain's index", lambda allocator, _: REPORTED_JAIN[allocator]),
    }
    for name, figure in figures.items():
        for suffix in ("pdf", "png"):
            # Drawn in memory, so that Ctrl-C leaves no half of a file.
            figure.savefig(image := io.BytesIO(), format=suffix, dpi=150)
            (folder / f"{name}.{suffix}").write_bytes(image.getvalue())


def _reported_total_mbps(allocator: str, kind: int) -> float | None:
    mbps = reported_mba_total_mbps(kind)
    return mbps and mbps * REPORTED_SHARE_OF_MBA.get(allocator, 1.0)


def _sorted_bandwidth(findings: Findings) -> Any:
    columns = min(_PANELS_A_ROW, len(findings.kinds))
    rows = math.ceil(len(findings.kinds) / columns)
    figure = figure_class()(figsize=(max(7, 3 * columns), 2.6 * rows + 1), layout="constrained")
    for number, kind in enumerate(findings.kinds, start=1):
        axes = figure.add_subplot(rows, columns, number)
        for allocator in ALLOCATORS:
            for method, title in METHODS.items():
                mbps = findings.sorted_mbps(allocator, method, kind)
                label = f"{allocator}, {title.lower()}"
                axes.plot(range(1, len(mbps) + 1), mbps, _LINES[method], color=_COLOURS[allocator], label=label)
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.locator_params(axis="x", integer=True)
        axes.set(title=f"Scenario {kind}", xlabel="Router, worst off first", ylabel="Mean Mb/s", ylim=(-0.1, None))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _bars(findings: Findings, metric: str, title: str, reported: Callable[[str, int], float | None]) -> Any:
    figure = figure_class()(figsize=(12, 3.6), layout="constrained")
    kinds, places = findings.kinds, range(len(findings.kinds))
    panels = figure.subplots(1, len(ALLOCATORS), sharey=True)
    for axes, allocator in zip(panels, ALLOCATORS, strict=True):
        heights = [reported(allocator, kind) or 0 for kind in kinds]
        label = "From the paper's reported averages"
        axes.bar([place - _BAR_WIDTH for place in places], heights, _BAR_WIDTH, color=_REPORTED_COLOUR, label=label)
        for shift, (method, label) in enumerate(METHODS.items()):
            figures = [estimate(findings.values(metric, allocator, method, [kind])) for kind in kinds]
            axes.bar(
                [place + shift * _BAR_WIDTH for place in places],
                [mean for mean, _ in figures],
                _BAR_WIDTH,
                yerr=[margin or 0 for _, margin in figures],
                error_kw={"linewidth": 0.8},
                color=_COLOURS[method],
                label=f"{label} (95 % interval)",
            )
        axes.set_xticks(places, map(str, kinds))
        axes.set(title=allocator, xlabel="Scenario")
    panels[0].set(ylabel=title, ylim=(0, 1.05 if metric == "jain" else None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
