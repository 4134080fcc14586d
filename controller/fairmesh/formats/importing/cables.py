"""Make one node of devices that are cabled together, or say what leaving the cables out costs."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.gateways import Islands
from fairmesh.formats.importing.nodes import NodeCatalog
from fairmesh.model.scenario import MAX_RADIOS, Node, Scenario

Cable = tuple[str, str]
_Entry = dict[str, Any]
_Member = TypeVar("_Member", bound=Hashable)

_MAX_SITE_M = 100
"""The longest Ethernet cable. Devices further apart are hardly on one roof."""
_ADVICE = "--cables merge makes one node of devices that are cabled together"


def merge_cabled(data: _Entry, cables: Sequence[Cable], catalog: NodeCatalog, source: Source) -> dict[str, str]:
    """Merge the nodes of a scenario's `data`, and return the new id of each device that lost its own.

    The links are rated by now, so that the measurements of different devices are never averaged.
    """
    renamed = {}
    for first, *others in _groups(catalog.nodes, cables):
        _combine(first, others, catalog)
        for other in others:
            renamed[other] = first
            device = catalog.nodes.pop(other)
            catalog.left_out[other] = f"as a part of {quoted(first)}"
            case = f"{quoted(other)} into {quoted(first)}"
            device.source.merged("devices that are cabled together", [case], of="nodes")

    events = data.get("events")
    for index, event in enumerate(events if isinstance(events, list) else ()):
        if isinstance(event, dict) and (name := str(event.get("node"))) in renamed:
            cause = f"--cables merge makes {quoted(name)} a part of {quoted(renamed[name])}; name that node"
            raise source.error(cause, place=f"events[{index}].node")

    def ends(a: str, b: str) -> Cable:
        return renamed.get(a, a), renamed.get(b, b)

    kept: dict[frozenset[str], _Entry] = {}
    heard = [{"a": a, "b": b, "capacity_mbps": 0} for a, b in data["hears"] if not renamed.keys().isdisjoint((a, b))]
    data["hears"] = [pair for pair in data["hears"] if renamed.keys().isdisjoint(pair)]
    already_heard = set(map(frozenset, data["hears"]))
    for link in (*(data["links"] or ()), *heard):
        a, b = ends(link["a"], link["b"])
        pair, shown = frozenset((a, b)), [f"{quoted(link['a'])}-{quoted(link['b'])}"]
        if a == b:
            source.skipped("radio links between devices that are cabled together", shown, of="links")
            continue
        if pair in kept or (link["capacity_mbps"] == 0 and pair in already_heard):
            source.merged("links of cabled devices to one neighbour, of which the best holds", shown, of="links")
            if pair not in kept or _worth(link) <= _worth(kept[pair]):
                continue
        kept[pair] = link | {"a": a, "b": b}
    data["hears"] += [[link["a"], link["b"]] for link in kept.values() if link["capacity_mbps"] == 0]
    if data["links"] is not None:
        data["links"] = [link for link in kept.values() if link["capacity_mbps"] != 0]
    if renamed and data.get("signals"):
        data["signals"] = _strongest(data["signals"], ends)
    return renamed


def _worth(link: _Entry) -> tuple[float, float]:
    delivery = link.get("delivery", 1)
    share = max(delivery.values(), default=0) if isinstance(delivery, dict) else delivery
    return (math.inf if link["capacity_mbps"] is None else link["capacity_mbps"] * share), share


def _strongest(signals: Iterable[_Entry], ends: Callable[[str, str], Cable]) -> list[_Entry]:
    best = {}
    for signal in sorted(signals, key=lambda one: one["dbm"]):
        sender, receiver = ends(signal["from"], signal["to"])
        if sender != receiver:
            best[sender, receiver, signal.get("channel")] = signal | {"from": sender, "to": receiver}
    return list(best.values())


def _combine(first: str, others: Sequence[str], catalog: NodeCatalog) -> None:
    """Give the first device all that the others have."""
    if not others:
        return
    source, node = catalog.nodes[first].source, catalog.nodes[first].node
    devices = [catalog.nodes[one].node for one in (first, *others)]

    def each(key: str) -> list[Any]:
        return [device.fields.get(key, Node.model_fields[key].default) for device in devices]

    if (radios := sum(each("radios"))) > MAX_RADIOS:
        source.skipped(f"radios of cabled devices beyond a node's {MAX_RADIOS}", [f"{quoted(first)} has {radios}"])
    if any(each("abilities")) and not all(each("abilities")):
        source.skipped("radios' abilities that only some of the cabled devices state", [quoted(first)])
    # A device that is a gateway only by its cable states no uplink, and adds none.
    uplinks_mbps = [mbps for mbps in each("uplink_mbps") if mbps is not None]
    fields = {key: value for device in reversed(devices) for key, value in device.fields.items()}
    node.fields = fields | {
        "radios": min(radios, MAX_RADIOS),
        "weight": sum(each("weight")),
        "demand_mbps": None if None in each("demand_mbps") else sum(each("demand_mbps")),
        "uplink_mbps": sum(uplinks_mbps) or None,
        "channels": None if None in each("channels") else sorted(set().union(*each("channels"))),
        "abilities": [r for of in each("abilities") for r in of][:MAX_RADIOS] if all(each("abilities")) else None,
        "profile": None,
    }
    node.gateway = any(device.gateway for device in devices)
    if placed := [device for device in devices if device.x is not None]:
        node.x, node.y, node.z = placed[0].x, placed[0].y, placed[0].z
        points = [(device.x or 0, device.y or 0) for device in placed]
        if (apart_m := max(math.dist(points[0], point) for point in points)) > _MAX_SITE_M:
            kind = f"cabled devices over {_MAX_SITE_M} m apart stand where the first does"
            source.assumed(kind, [f"{quoted(first)} ({apart_m:,.0f} m)"])


def tell_cut_off(scenario: Scenario, cables: Sequence[Cable], picks_gateways: bool, source: Source) -> None:
    """Note the routers that only a cable, which the scenario lacks, joins to a gateway."""
    if not cables:
        return
    islands = [[scenario.nodes[index] for index in island] for island in Islands(scenario).members]
    island_of = {node.id: number for number, island in enumerate(islands) for node in island}
    is_served = [any(node.gateway for node in island) for island in islands]
    cut_off = [
        quoted(node.id)
        for group in _groups(range(len(islands)), ((island_of[a], island_of[b]) for a, b in cables))
        if any(is_served[number] for number in group) or (picks_gateways and len(group) > 1)
        for number in group
        if not is_served[number]
        for node in islands[number]
    ]
    if cut_off:
        share = f"{len(cut_off)} of {sum(not node.gateway for node in scenario.nodes)} routers"
        fate = (
            "depend on a gateway that auto picks, and that may have no uplink" if picks_gateways else "are unreachable"
        )
        source.notice(f"since cables are left out, {share} {fate} ({examples(cut_off)}); {_ADVICE}")


def _groups(members: Iterable[_Member], pairs: Iterable[tuple[_Member, _Member]]) -> list[list[_Member]]:
    """Group the members that the pairs join. Each group begins with its first member."""
    neighbours = defaultdict(list)
    for a, b in pairs:
        neighbours[a].append(b)
        neighbours[b].append(a)
    groups, seen = [], set()
    for first in members:
        if first not in seen:
            seen.add(first)
            groups.append(group := [first])
            for member in group:
                fresh = [other for other in dict.fromkeys(neighbours[member]) if other not in seen]
                seen.update(fresh)
                group += fresh
    return groups
