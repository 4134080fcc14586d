"""Turn a mesh and its plan into the nodes, links and properties that each exporter writes.

`top_mbps` and the `plan_...` properties are only for display. An import restores the scenario from the others.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Cell, Frame, Plan
from fairmesh.model.scenario import Node, Scenario

EXTRAS_KEY = "fairmesh"
"""The key for fields that the exported format has no place for."""

_PLAIN_FIELDS = {"label", "gateway", "radios", "x", "y", "z", "weight", "demand_mbps", "uplink_mbps"}
_MAX_DRAWN_LINKS = 50_000
_DEGREE_DIGITS = 7
"""About a centimetre. Positions are rounded to a millimetre, so more digits would be noise."""
_MBPS_DIGITS = 6

Properties = dict[str, Any]
_Ends = frozenset[str]
Files = dict[Path, str]


@dataclass(frozen=True)
class Export:
    scenario: Scenario
    plan: Plan | None
    """The plan must be valid for the scenario."""
    path: Path
    on_notice: Callable[[str], None]
    upload_share: float | None = None
    """For EMANE and ns-3: the part of each link's time that goes towards the gateways. Unset: 0.5 and 1."""
    power_dbm: int = 20
    air: Scenario | None = None
    """For ns-3: the scenario whose signals the plan meets, if not its own."""

    def notice_lost_delivery(self, reason: str) -> None:
        if self.scenario.measured_links or any(link.delivery != 1 for link in self.scenario.links or ()):
            self.on_notice(f"the links' delivery is left out, since {reason}")

    def notice_lost_signals(self, reason: str) -> None:
        if self.scenario.radio:
            self.on_notice(f"the mesh's radio and signals are left out, since {reason}")

    def beside(self, suffix: str) -> Path:
        """Return the path of a second file, next to the first."""
        return self.path.parent / f"{self.path.stem}{suffix}"


class ShownNode(NamedTuple):
    id: str
    lon_lat: tuple[float, float] | None
    properties: Properties


class ShownLink(NamedTuple):
    source: str
    target: str
    properties: Properties


@dataclass(frozen=True)
class View:
    nodes: list[ShownNode]
    links: list[ShownLink]
    fields: Properties
    """The scenario's fields other than nodes and links."""


def view_of(export: Export) -> View:
    scenario, plan = export.scenario, export.plan
    fields = scenario_to_dict(scenario)
    written_nodes = fields.pop("nodes")
    if (written_links := fields.pop("links", None)) is None:
        fields["links_by_range"] = True
    cells = Counter(cell for slot in plan.frame.slots for cell in slot) if plan else Counter()
    node_results = _plan_at_nodes(plan, cells) if plan else {}
    link_results = _plan_at_links(plan.frame, cells, InterferenceModel(scenario)) if plan else {}

    nodes = [
        ShownNode(node.id, lon_lat, _node_properties(node, written) | node_results.get(node.id, {}))
        for node, written, lon_lat in zip(scenario.nodes, written_nodes, _lon_lats(scenario), strict=True)
    ]
    unused = {"plan_load_mbps": 0.0, "plan_supply_mbps": 0.0, "plan_turns": 0} if plan else {}
    links = [
        link._replace(properties=link.properties | link_results.get(frozenset(link[:2]), unused))
        for link in _links(export, written_links, link_results)
    ]
    return View(nodes, links, fields)


def _node_properties(node: Node, written: Properties) -> Properties:
    plain = node.model_dump(include=_PLAIN_FIELDS, exclude_none=True)
    rest = {key: value for key, value in written.items() if key != "id" and key not in _PLAIN_FIELDS}
    return plain | ({EXTRAS_KEY: rest} if rest else {})


def _lon_lats(scenario: Scenario) -> list[tuple[float, float] | None]:
    if scenario.origin is None:
        return [None] * len(scenario.nodes)
    from pyproj import Proj

    projection = Proj(proj="aeqd", ellps="WGS84", lat_0=scenario.origin.lat, lon_0=scenario.origin.lon)
    points = (None if node.x is None else projection(node.x, node.y, inverse=True) for node in scenario.nodes)
    return [point and (round(point[0], _DEGREE_DIGITS), round(point[1], _DEGREE_DIGITS)) for point in points]


def _links(export: Export, written: list[Properties] | None, used: Iterable[_Ends]) -> Iterator[ShownLink]:
    scenario = export.scenario
    if written is not None:
        for link in written:
            properties = {"capacity_mbps": link["capacity_mbps"]} if "capacity_mbps" in link else {}
            # Under its own name, an import would take it for a measurement of one direction.
            extras = {EXTRAS_KEY: {"delivery": link["delivery"]}} if "delivery" in link else {}
            yield ShownLink(link["a"], link["b"], properties | extras)
        return
    interference = InterferenceModel(scenario)
    top_mbps: dict[tuple[int, int], float] = {}
    for channel_class in interference.channel_classes:
        for ends, mbps in channel_class.links.items():
            top_mbps[ends] = max(mbps, top_mbps.get(ends, 0.0))
    drawn = sorted(top_mbps)
    if len(drawn) > _MAX_DRAWN_LINKS:
        export.on_notice(f"{len(drawn):,} pairs of nodes are in range, so only the links that a plan uses are drawn")
        numbered = ([interference.index[end] for end in ends] for ends in used)
        drawn = sorted((min(ends), max(ends)) for ends in numbered)
    for a, b in drawn:
        yield ShownLink(scenario.nodes[a].id, scenario.nodes[b].id, {"top_mbps": top_mbps[a, b]})


def _plan_at_nodes(plan: Plan, cells: Iterable[Cell]) -> dict[str, Properties]:
    shown = defaultdict[str, Properties](dict)
    for node, mbps in plan.frame.bandwidth_mbps.items():
        shown[node]["plan_bandwidth_mbps"] = round(mbps, _MBPS_DIGITS)
        shown[node]["plan_ideal_mbps"] = round(plan.ideal.bandwidth_mbps[node], _MBPS_DIGITS)
    for node in plan.unreachable:
        shown[node]["plan_unreachable"] = True
    channels = defaultdict(set)
    for cell in cells:
        channels[cell.a].add(cell.channel)
        channels[cell.b].add(cell.channel)
    for node, group in channels.items():
        shown[node]["plan_channels"] = _listed(group)
    return shown


def _plan_at_links(frame: Frame, cells: Counter[Cell], interference: InterferenceModel) -> dict[_Ends, Properties]:
    load_mbps = defaultdict[_Ends, float](float)
    for source, target, mbps in frame.flows:
        load_mbps[frozenset((source, target))] += mbps
    cells_of = defaultdict(list)
    for cell in cells:
        cells_of[frozenset((cell.a, cell.b))].append(cell)
    slot_share = frame.airtime_fraction / len(frame.slots)

    def supply(cell: Cell) -> float:
        return interference.carried_mbps(cell) * interference.deliveries(cell.a, cell.b)[cell.channel]

    return {
        ends: {
            "plan_load_mbps": round(load_mbps[ends], _MBPS_DIGITS),
            "plan_supply_mbps": round(slot_share * sum(cells[cell] * supply(cell) for cell in group), _MBPS_DIGITS),
            "plan_turns": sum(cells[cell] for cell in group),
            "plan_channels": _listed({cell.channel for cell in group}),
        }
        | ({"plan_rates_mbps": _listed_rates(group)} if interference.power else {})
        for ends, group in cells_of.items()
    }


def _listed_rates(cells: list[Cell]) -> str:
    return " ".join(f"{mbps:g}" for mbps in sorted({cell.mbps for cell in cells if cell.mbps}))


def _listed(channels: set[int]) -> str:
    """Join the channels into text, since GraphML, CSV and most map programs have no lists."""
    return " ".join(map(str, sorted(channels)))
