"""Draw each router's bandwidth: by name if the names fit, and otherwise by rank."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from fairmesh.figures.sheet import ROW_CM, SMALL_PT, Sheet, bar_style, line_style, marker_style
from fairmesh.studies.tables import merits

Columns = Mapping[str, Mapping[str, float]]
"""The series to compare: for each legend label, Mb/s by router."""

BANDWIDTH_AXIS = "Bandwidth (Mb/s)"
MERIT_TITLES = {"min_mbps": "Minimum (Mb/s)", "total_mbps": "Total (Mb/s)", "jain": "Jain's index"}

_MAX_NAMED_ROUTERS = 50
_MAX_NARROW_NAME_LENGTH = 28
_MAX_BARS = 24
_LOG_SCALE_RATIO = 10


def draw_bandwidths(columns: Columns, sheet: Sheet) -> None:
    by_node = {node: mbps for column in columns.values() for node, mbps in column.items()}
    routers = sorted(by_node, key=lambda node: round(by_node[node], 3))
    if len(routers) > _MAX_NAMED_ROUTERS:
        sheet.legend(_draw_ranked(sheet.begin(6).add_subplot(), columns))
        return
    as_bars = len(routers) * len(columns) <= _MAX_BARS
    height_cm = max(2, len(routers) * (0.22 * len(columns) + 0.14 if as_bars else ROW_CM))
    wide = any(cell_len(node) > _MAX_NARROW_NAME_LENGTH for node in routers)
    axes = sheet.begin(height_cm + 1.9, wide).add_subplot()
    handles = {}
    for number, (label, mbps) in enumerate(columns.items()):
        rows, values = [r for r, node in enumerate(routers) if node in mbps], [mbps[n] for n in routers if n in mbps]
        if as_bars:
            thickness = 0.8 / len(columns)
            places = [row - 0.4 + (number + 0.5) * thickness for row in rows]
            handles[label] = axes.barh(places, values, thickness, **bar_style(number))
            axes.bar_label(handles[label], [f"{value:z.2f}" for value in values], padding=2, fontsize=SMALL_PT - 0.5)
        else:
            (handles[label],) = axes.plot(values, rows, clip_on=False, **marker_style(number) | {"linestyle": "none"})
    sheet.name_rows(axes, routers, height_cm)
    axes.set(xlabel=BANDWIDTH_AXIS, xlim=(0, 1.18 * max(_values(columns), default=0) or 1))
    axes.grid(axis="x" if as_bars else "both")
    sheet.legend(handles)


def draw_comparison(columns: Columns, sheet: Sheet) -> None:
    """Draw the minimum, total and Jain's index, and below them the ranked routers."""
    bars_cm = 1.2 + 0.36 * len(columns)
    wide = max(map(len, columns)) > 14
    top, bottom = sheet.begin(bars_cm + 5.8, wide).subfigures(2, 1, height_ratios=[bars_cm, 4.6])
    panels = top.subplots(1, len(MERIT_TITLES), sharey=True)
    for axes, (merit, title) in zip(panels, MERIT_TITLES.items(), strict=True):
        values = [merits(mbps.values())[merit] for mbps in columns.values()]
        for row, value in enumerate(values):
            bar = axes.barh(row, value, 0.75, **bar_style(row))
            decimals = 2 if value < 10 else 1 if value < 100 else 0
            axes.bar_label(bar, [f"{value:z.{decimals}f}"], padding=2, fontsize=SMALL_PT)
        axes.set(xlim=(0, 1.6 * max(values) or 1), xticks=[])
        axes.set_title(title, fontsize=7, loc="left")
        axes.spines["bottom"].set_visible(False)
    sheet.name_rows(panels[0], list(columns), bars_cm)
    sheet.legend(_draw_ranked(bottom.add_subplot(), columns))


def scale_bandwidth_axis(axes: Any, x_or_y: str, mbps: Sequence[float]) -> None:
    """Use a log scale if a few large values would flatten the rest. It stays linear near zero, for starved routers."""
    served = [value for value in mbps if value > 1e-6]
    if served and max(served) > _LOG_SCALE_RATIO * (median := statistics.median(served)):
        from matplotlib.ticker import NullLocator

        # The linear part ends at the power of ten at or below the median.
        linear_mbps = float("1e" + f"{median:e}".partition("e")[2])
        getattr(axes, f"set_{x_or_y}scale")("symlog", linthresh=linear_mbps, linscale=0.6)
        axis = getattr(axes, f"{x_or_y}axis")
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
        label, limits = "Bandwidth (Mb/s, log scale)", (-0.1 * linear_mbps, 1.4 * max(served))
    else:
        top = max(served, default=1)
        label, limits = BANDWIDTH_AXIS, (-0.03 * top, 1.05 * top)
    axes.set(**{f"{x_or_y}label": label, f"{x_or_y}lim": limits})


def _draw_ranked(axes: Any, columns: Columns) -> dict[str, Any]:
    handles = {}
    for number, (label, mbps) in enumerate(columns.items()):
        step = max(1, len(mbps) // 8)
        marks = marker_style(number) | {"markevery": (number % step, step)} if mbps else line_style(number)
        (handles[label],) = axes.plot(range(1, len(mbps) + 1), sorted(mbps.values()), drawstyle="steps-mid", **marks)
    scale_bandwidth_axis(axes, "y", _values(columns))
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("Router, worst off first")
    axes.grid()
    return handles


def _values(columns: Columns) -> list[float]:
    return [value for mbps in columns.values() for value in mbps.values()]
