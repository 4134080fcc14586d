"""Draw a sweep: each metric's mean and interval by policy, and the distribution over routers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fairmesh.figures.bandwidth import scale_bandwidth_axis
from fairmesh.figures.labels import attribute_label, metric_label
from fairmesh.figures.sheet import SMALL_PT, Sheet, bar_style, line_style, marker_style
from fairmesh.formats.files.cells import number_readings
from fairmesh.studies.read_tables import SweepTable
from fairmesh.studies.tables import Estimate

_MAX_PANELS = 72
_MAX_POLICIES = 24
_PANEL_CM = 4.2

_Estimates = dict[tuple[str, ...], Estimate]
"""Estimates by policy and x value."""


def draw_metrics(table: SweepTable, metrics: Sequence[str], against: str | None, sheet: Sheet) -> None:
    varied = [name for name in table.factors if name != "policy" and len(table.levels(name)) > 1]
    against = against or next((name for name in varied if name != "scenario"), "scenario" if varied else "policy")
    facets = table.facets([name for name in varied if name != against])
    policies, places = table.levels("policy"), table.levels(against)
    numbers = [number_readings(place).get("point") for place in places]
    as_lines = len(places) > 1 and None not in numbers and against not in ("policy", "scenario")
    panels = _panels(table, sheet, len(facets) * len(metrics), 2 if len(metrics) in (2, 4) else 3)
    handles: dict[str, Any] = {}
    for number, axes in enumerate(panels):
        (facet, part), metric = facets[number // len(metrics)], metrics[number % len(metrics)]
        estimates = part.estimates(metric, ("policy", against))
        if as_lines:
            handles |= _lines(axes, estimates, policies, dict(zip(places, numbers, strict=True)))
        else:
            handles |= _bars(axes, estimates, policies, places, against == "policy")
            names = [sheet.name(place, 24) for place in places]
            slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len("".join(names)) > 22 else {}
            axes.set_xticks(range(len(places)), names, **slanted)
        axes.set(
            xlabel=sheet.label(against, attribute_label(against)), ylabel=sheet.label(metric, metric_label(metric))
        )
        axes.set_title(_title(sheet, facet), fontsize=SMALL_PT)
        axes.grid(axis="y")
        if number >= len(metrics):
            axes.sharey(panels[number % len(metrics)])
    for axes, metric in zip(panels, metrics, strict=False):
        axes.autoscale(axis="y")
        axes.set_ylim(0, 1.05 if metric.endswith("jain") or (metric == "loss" and axes.get_ylim()[1] > 1) else None)
    if against != "policy":
        sheet.legend({policy: handles[policy] for policy in policies if policy in handles})


def draw_distribution(table: SweepTable, metric: str, sheet: Sheet) -> None:
    """Draw the cumulative distribution over the routers of all seeds."""
    facets = table.facets([name for name in table.factors if name != "policy" and len(table.levels(name)) > 1])
    everything = [value for values in table.values(metric, ()).values() for value in values]
    handles = {}
    for axes, (facet, part) in zip(_panels(table, sheet, len(facets), 3), facets, strict=True):
        by_policy = part.values(metric, ("policy",))
        for number, policy in enumerate(table.levels("policy")):
            if values := by_policy.get((policy,)):
                mbps, counts = np.unique(values, return_counts=True)
                shares = [0, *100 * np.cumsum(counts) / len(values)]
                (handles[policy],) = axes.step([mbps[0], *mbps], shares, where="post", **line_style(number))
        label = metric_label(metric)
        if metric.endswith("_mbps"):
            scale_bandwidth_axis(axes, "x", everything)
            label = axes.get_xlabel().replace("Bandwidth", label.removesuffix(" (Mb/s)"))
        axes.set(xlabel=sheet.label(metric, label), ylabel="Routers with no more (%)")
        axes.set_title(_title(sheet, facet), fontsize=SMALL_PT)
        axes.grid()
    sheet.legend(handles)


def _panels(table: SweepTable, sheet: Sheet, count: int, max_columns: int) -> list[Any]:
    for found, limit, noun in (
        (count, _MAX_PANELS, "panels"),
        (len(table.levels("policy")), _MAX_POLICIES, "policies"),
    ):
        if found > limit:
            raise table.source.error(
                f"would make a figure of {found} {noun}, and the limit is {limit}; keep fewer of its rows"
            )
    columns = min(count, max_columns, max(1, int(sheet.width_cm(count > 1) / 5)))
    rows = math.ceil(count / columns)
    figure = sheet.begin(rows * _PANEL_CM + 1.2 + 0.15 * len(table.levels("policy")), wide=count > 1)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _lines(axes: Any, estimates: _Estimates, policies: list[str], xs: dict[str, Any]) -> dict[str, Any]:
    handles = {}
    for number, policy in enumerate(policies):
        points = [(xs[place], mean, margin or 0.0) for (p, place), (mean, margin) in estimates.items() if p == policy]
        if points:
            x, y, margins = zip(*sorted(points), strict=True)
            handles[policy] = axes.errorbar(x, y, margins, elinewidth=0.6, capsize=1.5, **marker_style(number))
    if min(xs.values()) > 0 and max(xs.values()) >= 50 * min(xs.values()):
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.xaxis.set_major_formatter("{x:g}")
    if len(xs) <= 6:
        axes.set_xticks(sorted(xs.values()))
    return handles


def _bars(
    axes: Any, estimates: _Estimates, policies: list[str], places: list[str], one_per_place: bool
) -> dict[str, Any]:
    handles = {}
    width = 0.8 if one_per_place else 0.8 / len(policies)
    for (policy, place), (mean, margin) in estimates.items():
        number = policies.index(policy)
        x = places.index(place) + (0 if one_per_place else (number + 0.5) * width - 0.4)
        handles[policy] = axes.bar(x, mean, width, yerr=margin or 0.0, error_kw={"linewidth": 0.7}, **bar_style(number))
    return handles


def _title(sheet: Sheet, facet: dict[str, str]) -> str:
    """A line for each factor that this panel holds fixed."""
    return "\n".join(
        ("" if name == "scenario" else f"{sheet.label(name, attribute_label(name))}: ") + sheet.name(value, 44)
        for name, value in facet.items()
    )
