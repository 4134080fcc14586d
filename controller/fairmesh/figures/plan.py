"""Draw a plan's links and routers on a map."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from fairmesh.figures.bandwidth import BANDWIDTH_AXIS
from fairmesh.figures.layout import lay_out
from fairmesh.figures.sheet import DARK, GREY, PALE, SCALE, SMALL_PT, VERMILION, Sheet
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario

_Points = Mapping[str, tuple[float, float]]

_ZERO_MBPS = 1e-6
_MAX_NAMED = 60
_FEW = 12
_MAX_IDLE_LINKS = 5000
_KM_FROM_M = 5000
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))


class LinkShades(NamedTuple):
    """A figure of each link, by its ends in alphabetical order."""

    label: str
    values: Mapping[tuple[str, str], float]


def draw_mesh(scenario: Scenario, plan: Plan, sheet: Sheet, shades: LinkShades | None = None) -> None:
    """Routers are shaded by their bandwidth, unless links are given `shades`."""
    layout, count = lay_out(scenario), len(scenario.nodes)
    to_scale = len(layout.guessed) < count
    span = np.ptp(list(layout.points.values()), axis=0)
    unit, unit_m = ("km", 1000) if to_scale and span.max() > _KM_FROM_M else ("m", 1)
    points = {node: (x / unit_m, y / unit_m) for node, (x, y) in layout.points.items()}
    wide = count > 30 or max(map(len, points)) > 20
    map_cm = (sheet.width_cm(wide) - 3) * float(np.clip((span[1] + 1) / (span[0] + 1), 0.55, 0.9))
    axes = sheet.begin(map_cm + 2.4, wide).add_subplot()
    dot_pt = float(np.clip(8 * map_cm / count**0.5, 2, 7))
    handles = _draw_nodes(axes, scenario, plan, points, dot_pt, shaded=not shades)
    handles |= _draw_links(axes, scenario, plan, points, dot_pt, shades)
    # Pad the data limits, since an equal aspect ratio can use up ordinary margins.
    axes.update_datalim(axes.dataLim.padded(max(axes.dataLim.size) * (0.07 if count <= _MAX_NAMED else 0.02)).corners())
    axes.margins(0.02)
    axes.set_aspect("equal", adjustable="datalim")
    if to_scale:
        axes.set(xlabel=f"East ({unit})", ylabel=f"North ({unit})")
        axes.locator_params(nbins=6)
        handles |= _draw_primary_users(axes, scenario, unit_m)
    else:
        axes.set_axis_off()
    if layout.guessed and to_scale:
        ring = {"markersize": dot_pt + 3, "markerfacecolor": "none", "color": GREY, "markeredgewidth": 0.5}
        places = np.transpose([points[node] for node in sorted(layout.guessed)])
        (handles["Position guessed"],) = axes.plot(*places, "D", **ring)
    sheet.legend(handles)
    gateways = [node.id for node in scenario.nodes if node.gateway]
    named = dict.fromkeys([*gateways, *points] if count <= _MAX_NAMED else gateways if len(gateways) <= _FEW else ())
    _name_nodes(sheet, axes, points, named, dot_pt, [(flow.source, flow.target) for flow in plan.frame.flows])


def _draw_nodes(
    axes: Any, scenario: Scenario, plan: Plan, points: _Points, dot_pt: float, shaded: bool
) -> dict[str, Any]:
    handles = {}
    mbps = plan.frame.bandwidth_mbps
    served = [node for node in mbps if mbps[node] > _ZERO_MBPS]
    if served and shaded:
        values = [mbps[node] for node in served]
        # A few routers beside a gateway can get so much that all others would have one colour.
        top = min(max(values), 2 * float(np.quantile(values, 0.9)))
        style = {"cmap": SCALE, "vmin": 0, "vmax": top, "edgecolors": "black", "linewidths": dot_pt / 18, "zorder": 3}
        dots = axes.scatter(*np.transpose([points[node] for node in served]), dot_pt**2, values, **style)
        extend = "max" if top < max(values) else "neither"
        axes.figure.colorbar(dots, label=BANDWIDTH_AXIS, shrink=0.8, aspect=30, pad=0.02, extend=extend)
    no_demand = {node.id for node in scenario.nodes if node.demand_mbps == 0}
    idle = [node for node in mbps if mbps[node] <= _ZERO_MBPS]
    for label, nodes, marker, fill in (
        ("Gateway", [node.id for node in scenario.nodes if node.gateway], "s", "black"),
        ("Router", [] if shaded else served, "o", PALE),
        ("Starved", [node for node in idle if node not in no_demand], "X", VERMILION),
        ("No demand", [node for node in idle if node in no_demand], "o", "white"),
        ("Unreachable", plan.unreachable, "v", "white"),
    ):
        if nodes:
            style = {"markerfacecolor": fill, "markeredgecolor": "black", "markeredgewidth": 0.4, "zorder": 4}
            places = np.transpose([points[node] for node in nodes])
            (handles[label],) = axes.plot(*places, marker, markersize=max(dot_pt, 4), **style)
    return handles


def _draw_links(
    axes: Any, scenario: Scenario, plan: Plan, points: _Points, dot_pt: float, shades: LinkShades | None
) -> dict[str, Any]:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    load_mbps = defaultdict[tuple[str, ...], float](float)
    for source, target, mbps in plan.frame.flows:
        if mbps > _ZERO_MBPS:
            load_mbps[tuple(sorted((source, target)))] += mbps
    handles = {}
    ids = [node.id for node in scenario.nodes]
    possible = {
        tuple(sorted((ids[a], ids[b]))) for kind in InterferenceModel(scenario).channel_classes for a, b in kind.links
    }
    if 0 < len(idle := sorted(possible.difference(shades.values if shades else load_mbps))) <= _MAX_IDLE_LINKS:
        style: dict[str, Any] = {"color": PALE, "linewidth": 0.4}
        axes.add_collection(LineCollection([[points[end] for end in ends] for ends in idle], zorder=1, **style))
        handles["Idle link"] = Line2D([], [], **style)
    if shades:
        lines = [[points[end] for end in ends] for ends in shades.values]
        # The dark edge keeps the scale's lightest end visible on white paper.
        axes.add_collection(LineCollection(lines, linewidths=0.3 * dot_pt + 0.9, color=DARK))
        shaded = LineCollection(lines, linewidths=0.3 * dot_pt + 0.4, array=[*shades.values.values()], cmap=SCALE)
        axes.figure.colorbar(axes.add_collection(shaded), label=shades.label, shrink=0.8, aspect=30, pad=0.02)
    elif load_mbps:
        max_mbps = max(load_mbps.values())

        def width_pt(mbps: float) -> float:
            return 0.4 + 0.45 * dot_pt * mbps / max_mbps

        lines = [[points[end] for end in ends] for ends in load_mbps]
        axes.add_collection(LineCollection(lines, linewidths=[*map(width_pt, load_mbps.values())], color=DARK))
        for mbps in (float(f"{max_mbps / 5:.1g}"), float(f"{max_mbps:.2g}")):
            handles[f"{mbps:g} Mb/s"] = Line2D([], [], color=DARK, linewidth=width_pt(mbps), solid_capstyle="butt")
    return handles


def _draw_primary_users(axes: Any, scenario: Scenario, unit_m: float) -> dict[str, Any]:
    """Draw the primary users that the plan had to avoid. Distant ones do not widen the map."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Circle

    style: dict[str, Any] = {"color": VERMILION, "marker": "^", "markersize": 5, "linestyle": "--", "linewidth": 0.6}
    reach_m = {channel.id: channel.interference_range_m or 0 for channel in scenario.channels}
    users = [user for user in scenario.primary_users if user.is_active(0)]
    near = axes.dataLim.padded(0.12 * max(axes.dataLim.size))
    if len(users) > _FEW:  # their circles would hide the mesh
        style |= {"markersize": 3, "linestyle": "none"}
    for user in users:
        x, y, radius = (metres / unit_m for metres in (user.x, user.y, user.range_m or reach_m[user.channel]))
        (axes.add_line if near.contains(x, y) else axes.add_artist)(Line2D([x], [y], **style))
        if len(users) <= _FEW:
            axes.add_artist(Circle((x, y), radius, fill=False, color=VERMILION, ls="--", linewidth=0.5, alpha=0.5))
            place = {"xytext": (4, -2), "textcoords": "offset points", "in_layout": False}
            axes.annotate(f"ch {user.channel}", (x, y), color=VERMILION, fontsize=SMALL_PT, **place)
    return {"Primary user": Line2D([], [], **style)} if users else {}


def _name_nodes(
    sheet: Sheet, axes: Any, points: _Points, named: Collection[str], dot_pt: float, links: list[tuple[str, str]]
) -> None:
    """Put each name on the side where it covers least. On a crowded map, omit names that fit nowhere."""
    from matplotlib.transforms import Bbox

    names = {node: sheet.name(node) for node in named}
    sheet.settle()
    radius = dot_pt / 2 * sheet.figure.dpi / 72
    taken = [Bbox([centre - radius, centre + radius]) for centre in axes.transData.transform(list(points.values()))]
    taken += [text.get_window_extent() for text in axes.texts]
    along = [np.linspace(points[a], points[b], 30) for a, b in links]
    on_links = axes.transData.transform(np.reshape(along, (-1, 2)))
    backing = {"boxstyle": "square,pad=0.05", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    for node, name in names.items():
        text = axes.annotate(name, points[node], (0, 0), textcoords="offset points", fontsize=SMALL_PT, bbox=backing)
        choices = []
        for side in _SIDES:
            box = _place_label(text, side, dot_pt)
            outside = max(0, axes.bbox.x0 - box.x0, box.x1 - axes.bbox.x1, axes.bbox.y0 - box.y0, box.y1 - axes.bbox.y1)
            cost = box.count_overlaps(taken) + outside / 10 + min(0.9, box.count_contains(on_links) / 20)
            choices.append((cost, side))
            if not cost:
                break
        clashes, side = min(choices, key=lambda choice: choice[0])
        if clashes >= 1 and len(points) > _FEW:
            text.remove()
        else:
            text.set_zorder(5)
            taken.append(_place_label(text, side, dot_pt))


def _place_label(text: Any, side: tuple[int, int], dot_pt: float) -> Any:
    across, up = side
    text.xyann = (across * (dot_pt / 2 + 1.5), up * (dot_pt / 2 + 1.5))
    text.set(ha=("center", "left", "right")[across], va=("center", "bottom", "top")[up])
    return text.get_window_extent()
