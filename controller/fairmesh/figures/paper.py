"""Draw the paper's three figures."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fairmesh.figures.bandwidth import MERIT_TITLES
from fairmesh.figures.sheet import PALE, Drawing, Sheet, bar_style, line_style, save_figure
from fairmesh.formats.files.source import OnNotice
from fairmesh.studies.paper import (
    ALLOCATORS,
    METHODS,
    REPORTED_JAIN,
    REPORTED_SHARE_OF_MBA,
    PaperResults,
    reported_mba_total_mbps,
)
from fairmesh.studies.tables import estimate

_LINE_WIDTHS_PT = {"method": 0.6, "optimum": 1.5}
_BAR_WIDTH = 0.27
_PANELS_PER_ROW = 4


def draw_figures(results: PaperResults, folder: Path, on_notice: OnNotice) -> None:
    drawings: dict[str, Drawing] = {
        "sorted-bandwidth": partial(_sorted_bandwidth, results),
        "total": partial(_bars, results, "total_mbps", _reported_total_mbps),
        "jain": partial(_bars, results, "jain", lambda allocator, _: REPORTED_JAIN[allocator]),
    }
    for name, draw in drawings.items():
        for suffix in ("pdf", "png"):
            save_figure(draw, folder / f"{name}.{suffix}", None, on_notice)


def _reported_total_mbps(allocator: str, kind: int) -> float | None:
    mbps = reported_mba_total_mbps(kind)
    return mbps and mbps * REPORTED_SHARE_OF_MBA.get(allocator, 1.0)


def _sorted_bandwidth(results: PaperResults, sheet: Sheet) -> None:
    columns = min(_PANELS_PER_ROW, len(results.kinds))
    rows = math.ceil(len(results.kinds) / columns)
    figure = sheet.begin(4.4 * rows + 1.8, wide=columns > 1)
    handles = {}
    for number, kind in enumerate(results.kinds, start=1):
        axes = figure.add_subplot(rows, columns, number)
        for order, allocator in enumerate(ALLOCATORS):
            for method, title in METHODS.items():
                mbps = results.sorted_mbps(allocator, method, kind)
                style = line_style(order) | {"linewidth": _LINE_WIDTHS_PT[method]}
                (handles[f"{allocator}, {title.lower()}"],) = axes.plot(range(1, len(mbps) + 1), mbps, **style)
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.locator_params(axis="x", integer=True)
        axes.set(title=f"Scenario {kind}", xlabel="Router, worst off first", ylabel="Mean Mb/s", ylim=(-0.1, None))
        axes.grid()
    sheet.legend(handles)


def _bars(results: PaperResults, metric: str, reported: Callable[[str, int], float | None], sheet: Sheet) -> None:
    kinds, places = results.kinds, range(len(results.kinds))
    panels = sheet.begin(6, wide=True).subplots(1, len(ALLOCATORS), sharey=True)
    handles = {}
    for axes, allocator in zip(panels, ALLOCATORS, strict=True):
        heights = [reported(allocator, kind) or 0 for kind in kinds]
        handles["From the paper's reported averages"] = axes.bar(
            [place - _BAR_WIDTH for place in places], heights, _BAR_WIDTH, **bar_style(0) | {"color": PALE}
        )
        for shift, (method, label) in enumerate(METHODS.items()):
            figures = [estimate(results.values(metric, allocator, method, [kind])) for kind in kinds]
            handles[f"{label} (95 % interval)"] = axes.bar(
                [place + shift * _BAR_WIDTH for place in places],
                [mean for mean, _ in figures],
                _BAR_WIDTH,
                yerr=[margin or 0 for _, margin in figures],
                error_kw={"linewidth": 0.7},
                **bar_style(1 - shift),
            )
        axes.set_xticks(places, map(str, kinds))
        axes.set(title=allocator, xlabel="Scenario")
    panels[0].set(ylabel=MERIT_TITLES[metric], ylim=(0, 1.05 if metric == "jain" else None))
    sheet.legend(handles)
