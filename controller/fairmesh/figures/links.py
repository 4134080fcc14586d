"""Draw each link's signal, rates and margin, for a scenario that sums power."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fairmesh.figures.plan import LinkShades, draw_mesh
from fairmesh.figures.sheet import BLUE, ROW_CM, SKY, SMALL_PT, VERMILION, Drawing, Sheet
from fairmesh.interference.budget import LinkBudget, RateBudget, link_budgets
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import RadioModel

_MAPS = {
    "signal": ("signal_dbm", "Signal (dBm)"),
    "rate": ("mean_mbps", "Mean rate on the air (Mb/s)"),
    "margin": ("margin_db", "Margin (dB)"),
}
LINK_FIGURES = ("links", *_MAPS)
_MAX_HEIGHT_CM = 22
_MAX_TICKS = 8
_MIN_LEVEL_TICKS_CM = 14
_DOT_PT = 7.0


def link_drawings(scenario: Scenario, plan: Plan) -> dict[str, Drawing]:
    """There are none unless the scenario sums power, and some link has a cell."""
    if not (scenario.radio and (links := link_budgets(scenario, plan.frame))):
        return {}
    drawings: dict[str, Drawing] = {"links": partial(_draw_rows, scenario.radio, list(links.values()))}
    for name, (key, label) in _MAPS.items():
        # The lowest is drawn last, so that nothing covers it.
        values = sorted(((ends, getattr(link, key)) for ends, link in links.items()), key=lambda item: -item[1])
        drawings[name] = partial(draw_mesh, scenario, plan, shades=LinkShades(label, dict(values)))
    return drawings


def _draw_rows(radio: RadioModel, links: Sequence[LinkBudget], sheet: Sheet) -> None:
    from matplotlib.lines import Line2D

    height_cm = float(np.clip(len(links) * ROW_CM, 2, _MAX_HEIGHT_CM))
    panels = sheet.begin(height_cm + 2, wide=True).subplots(1, 4, sharey=True, width_ratios=(3, 3, 2, 3))
    signal, rate, channel, margin = panels
    rows, dot_pt = range(len(links)), _DOT_PT * min(1, height_cm / ROW_CM / len(links))
    line: dict[str, Any] = {"color": VERMILION, "linewidth": 0.8, "zorder": 3}

    signal.barh(rows, [link.signal_dbm - radio.noise_dbm for link in links], 0.7, radio.noise_dbm, color=SKY)
    signal.set_xlabel("Signal (dBm)")
    signal.set_xlim(left=min(radio.noise_dbm, *(link.signal_dbm for link in links)) - 2)
    handles = {"Noise": signal.axvline(radio.noise_dbm, linestyle=":", **line)}
    margin.barh(rows, [link.margin_db for link in links], 0.7, color=SKY)
    margin.set_xlabel("Margin (dB)")
    handles["Margin asked for"] = margin.axvline(radio.margin_db, linestyle="--", **line)

    _draw_shares(rate, links, lambda use: use.mbps, dot_pt)
    rate.set_xlabel("Rate (Mb/s)")
    _draw_shares(channel, links, lambda use: use.channel, dot_pt)
    channel.set_xlabel("Channel")
    for label, share in (("All its cells", 1), ("A quarter", 0.25)):
        look: dict[str, Any] = {"markersize": dot_pt * share**0.5, "markeredgewidth": 0, "color": BLUE}
        handles[label] = Line2D([], [], marker="o", linestyle="none", **look)
    for axes in panels:
        axes.grid(axis="y" if axes in (rate, channel) else "x", linewidth=0.3)
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labelsize=SMALL_PT)
    if sheet.width_cm() < _MIN_LEVEL_TICKS_CM:
        for axes in (rate, channel):
            axes.tick_params(axis="x", labelrotation=90)
    sheet.name_rows(signal, [f"{link.a} - {link.b}" for link in links], height_cm)
    sheet.legend(handles)


def _draw_shares(axes: Any, links: Sequence[LinkBudget], key: Callable[[RateBudget], float], dot_pt: float) -> None:
    """Give each value of `key` a column, in which a dot's area is that value's share of the link's cells."""
    columns = sorted({key(use) for link in links for use in link.rates})
    dots = []
    for row, link in enumerate(links):
        cells = Counter[float]()
        for use in link.rates:
            cells[key(use)] += use.cells
        dots += [(columns.index(value), row, dot_pt**2 * count / cells.total()) for value, count in cells.items()]
    axes.scatter(*np.transpose(dots), color=BLUE, linewidths=0)
    ticks = range(0, len(columns), 1 + (len(columns) - 1) // _MAX_TICKS)
    axes.set_xticks(ticks, [f"{columns[tick]:g}" for tick in ticks])
    axes.set_xlim(-0.6, len(columns) - 0.4)
