"""Draw a run over time: planned and delivered bandwidth, each router's delivery, and channel availability."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from fairmesh.figures.bandwidth import MERIT_TITLES
from fairmesh.figures.history import RunHistory
from fairmesh.figures.sheet import DARK, GREY, ROW_CM, SCALE, SKY, SMALL_PT, Sheet

_TIME_AXIS = "Time (s)"
_LINES = {
    "Delivered": {"color": SKY, "linewidth": 2, "solid_capstyle": "butt"},
    "Planned": {"color": DARK, "linewidth": 0.8, "linestyle": "--"},
}
_MAX_HEIGHT_CM = 14
_MAX_VECTOR_CELLS = 5000


def draw_timeline(run: RunHistory, sheet: Sheet) -> None:
    panels = sheet.begin(7.6).subplots(2, 1, sharex=True)
    summaries: dict[str, Callable[[Collection[float]], float]] = {"total_mbps": sum, "min_mbps": min}
    handles: dict[str, Any] = {}
    for axes, (merit, summary) in zip(panels, summaries.items(), strict=True):
        delivered = [
            (sample.from_s, sample.until_s, summary(served))
            for sample in run.samples
            if (served := run.reachable_mbps(sample))
        ]
        planned = [(plan.from_s, plan.until_s, getattr(plan, merit)) for plan in run.plans]
        for label, steps in {"Delivered": delivered, "Planned": planned}.items():
            if steps:
                (handles[label],) = axes.plot(*_stairs(steps), clip_on=False, **_LINES[label])
        if spans := _unavailable_spans(run):
            look = {"color": GREY, "alpha": 0.25, "linewidth": 0, "transform": axes.get_xaxis_transform()}
            handles["A channel is taken"] = axes.broken_barh(spans, (0, 1), **look)
        top_mbps = max((mbps for *_, mbps in delivered + planned), default=0)
        axes.set(ylabel=MERIT_TITLES[merit], xlim=(0, run.end_s), ylim=(0, 1.08 * top_mbps or 1))
        axes.grid(axis="y")
    panels[1].set_xlabel(_TIME_AXIS)
    sheet.figure.align_ylabels()
    sheet.legend(handles)
    _mark_allocators(run, sheet, panels)


def draw_routers(run: RunHistory, sheet: Sheet) -> None:
    routers = list(dict.fromkeys(node for sample in run.samples for node in sample.mbps))
    mbps = np.array([[sample.mbps.get(node, 0.0) for sample in run.samples] for node in routers])
    order = np.argsort(mbps.mean(axis=1).round(3), kind="stable")
    edges_s = [run.samples[0].from_s, *(sample.until_s for sample in run.samples)]
    top = min(mbps.max(), 2 * np.quantile(mbps, 0.9)) or mbps.max() or 1
    _heat_map(run, sheet, [routers[row] for row in order], edges_s, mbps[order], "Delivered (Mb/s)", top)


def draw_spectrum(run: RunHistory, sheet: Sheet) -> None:
    """Show how many nodes had reported each channel as unavailable."""
    channels = sorted(run.channels)
    edges_s = sorted({0.0, run.end_s, *(at_s for at_s, _, _ in run.losses)})
    column, row = ({key: number for number, key in enumerate(keys)} for keys in (edges_s, channels))
    counts = np.full((len(channels), len(edges_s)), 0)
    for at_s, channel, nodes in run.losses:
        counts[row[channel], column[at_s] :] = nodes
    names = [f"Channel {channel}" for channel in channels]
    bar = _heat_map(run, sheet, names, edges_s, counts[:, :-1], "Nodes that lack it", max(counts.max(), 1), "Greys")
    bar.set_ticks([tick for tick in bar.get_ticks() if tick.is_integer() and tick <= bar.vmax])


def _heat_map(
    run: RunHistory,
    sheet: Sheet,
    names: list[str],
    edges_s: list[float],
    values: Any,
    label: str,
    top: float,
    colour_map: str = SCALE,
) -> Any:
    height_cm = float(np.clip(len(names) * ROW_CM, 3, _MAX_HEIGHT_CM))
    axes = sheet.begin(height_cm + 1.6, wide=max(map(len, names)) > 16).add_subplot()
    rows = np.arange(len(names) + 1) - 0.5
    cells = axes.pcolormesh(
        edges_s, rows, values, cmap=colour_map, vmin=0, vmax=top, rasterized=values.size > _MAX_VECTOR_CELLS
    )
    bar = sheet.figure.colorbar(cells, label=label, pad=0.02, extend="max" if top < values.max() else "neither")
    sheet.name_rows(axes, names, height_cm)
    axes.set(xlabel=_TIME_AXIS, xlim=(0, run.end_s))
    _mark_allocators(run, sheet, [axes])
    return bar


def _mark_allocators(run: RunHistory, sheet: Sheet, panels: Any) -> None:
    """Draw a line at each change of allocator, and write each allocator's name above the panels where it fits."""
    swaps = [plan for n, plan in enumerate(run.plans) if not n or plan.allocator != run.plans[n - 1].allocator]
    for axes in panels:
        place = {"transform": axes.get_xaxis_transform(), "color": GREY, "linewidth": 0.7, "linestyle": ":"}
        axes.vlines([plan.from_s for plan in swaps[1:]], 0, 1, **place)
    names = [sheet.name(plan.allocator) for plan in swaps]
    panels[0].set_title(" ", fontsize=SMALL_PT)
    sheet.settle()
    free_from = 0.0
    for plan, name, until_s in zip(swaps, names, [*(plan.from_s for plan in swaps[1:]), run.end_s], strict=False):
        place = {"transform": panels[0].get_xaxis_transform(), "ha": "center", "va": "bottom"}
        text = panels[0].text((plan.from_s + until_s) / 2, 1.02, name, fontsize=SMALL_PT, **place)
        if (box := text.get_window_extent()).x0 < free_from:
            text.remove()
        else:
            free_from = box.x1 + 2


def _stairs(steps: list[tuple[float, float, float]]) -> tuple[list[float], list[float]]:
    """Join the steps into one line, with gaps where there is no data."""
    times_s: list[float] = []
    values: list[float] = []
    for from_s, until_s, value in steps:
        if times_s and from_s > times_s[-1] + 1e-5:
            times_s.append(from_s)
            values.append(np.nan)
        times_s += [from_s, until_s]
        values += [value, value]
    return times_s, values


def _unavailable_spans(run: RunHistory) -> list[tuple[float, float]]:
    """Return the start and length of each span in which some node lacked a channel."""
    edges_s: list[float] = []
    lacking: dict[int, int] = {}
    for at_s, channel, nodes in run.losses:
        lacking[channel] = nodes
        if any(lacking.values()) != len(edges_s) % 2:
            edges_s.append(at_s)
    edges_s.append(run.end_s)
    return [(from_s, until_s - from_s) for from_s, until_s in zip(edges_s[::2], edges_s[1::2], strict=False)]
