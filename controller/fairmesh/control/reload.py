"""What differs between two versions of a scenario, and what must survive an edit."""

import json
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address, IPv4Network
from itertools import chain
from typing import Any, NamedTuple

from fairmesh.model.addresses import addresses, node_range, unused_addresses
from fairmesh.model.scenario import Node, Scenario

_ONLY_EMULATED = ("primary_users", "events", "network")
_LISTS = {"nodes": "node", "channels": "channel", "links": "link", "measured_links": "measured link", "hears": "hears"}


class Change(NamedTuple):
    kind: str
    """node, channel, link, measured link, hears, signal, or the name of another top-level key."""
    id: str
    change: str
    """added, removed or changed."""
    details: str = ""

    def __str__(self) -> str:
        subject = " ".join(filter(None, (self.change, self.kind, self.id)))
        return f"{subject}: {self.details}" if self.details else subject


def compare(old: Scenario, new: Scenario) -> list[Change]:
    """Every difference that a controller could act on or show. The order of a list is not one."""
    before, after = old.model_dump(mode="json"), new.model_dump(mode="json")
    changes: list[Change] = []
    if (old.links is None) != (new.links is None):
        how = "only those listed" if new.links is not None else "by signal" if new.radio else "by range"
        changes.append(Change("links", "", "changed", f"now {how}"))
    for key, kind in _LISTS.items():
        changes += _compare_items(kind, _by_id(before.pop(key)), _by_id(after.pop(key)))
    changes += _compare_items("signal", _by_direction(before.pop("signals")), _by_direction(after.pop("signals")))
    if old.radio and new.radio:
        changes += _compare_items("radio", {(): _radio(before.pop("radio"))}, {(): _radio(after.pop("radio"))})
    for key in (key for key in after if before[key] != after[key]):
        details = "only an emulation uses this" if key in _ONLY_EMULATED else _from_to(before[key], after[key])
        changes.append(Change(key, "", "changed", details))
    return changes


def _by_id(items: list[Any] | None) -> dict[tuple[str, ...], dict[str, Any]]:
    found: dict[tuple[str, ...], dict[str, Any]] = {}
    for item in items or ():
        if isinstance(item, list):
            found[tuple(sorted(item))] = {}
        else:
            found[(str(item.pop("id")),) if "id" in item else tuple(sorted((item.pop("a"), item.pop("b"))))] = item
    return found


def _by_direction(signals: list[dict[str, Any]]) -> dict[tuple[str, ...], dict[str, Any]]:
    found: dict[tuple[str, ...], dict[str, Any]] = {}
    for signal in signals:
        on = "" if signal["channel"] is None else f" on channel {signal['channel']}"
        found[(f"{signal['from']} to {signal['to']}{on}",)] = {"dbm": signal["dbm"]}
    return found


def _radio(radio: dict[str, Any]) -> dict[str, Any]:
    return radio | {"rates": sorted((rate["mbps"], rate["sinr_db"]) for rate in radio["rates"])}


def _compare_items(kind: str, old: Mapping[Any, dict[str, Any]], new: Mapping[Any, dict[str, Any]]) -> Iterator[Change]:
    for key, fields in new.items():
        if key not in old:
            yield Change(kind, " - ".join(key), "added")
            continue
        values = {name: (old[key].get(name), fields.get(name)) for name in fields | old[key]}
        if details := [f"{name} {_from_to(was, now)}" for name, (was, now) in values.items() if was != now]:
            yield Change(kind, " - ".join(key), "changed", ", ".join(details))
    yield from (Change(kind, " - ".join(key), "removed") for key in old if key not in new)


def _from_to(old: object, new: object) -> str:
    return " → ".join("unset" if value is None else json.dumps(value, ensure_ascii=False)[:200] for value in (old, new))


def keep_addresses(scenario: Scenario, held: Mapping[str, str]) -> Scenario:
    """The scenario with the IPv4 addresses that its nodes hold, unless it gives them or their addresses to others.

    Addresses otherwise follow the order of the nodes, so removing one would renumber all that come after it.
    """
    if not held or all(held.get(node) == str(address) for node, address in addresses(scenario).items()):
        return scenario
    given = {node.id: IPv4Address(node.address) for node in scenario.nodes if node.address}
    nodes = _addressed(scenario.nodes, scenario, held, given)
    return scenario.model_copy(update={"nodes": nodes})


def keep_unlisted(nodes: tuple[Node, ...], scenario: Scenario) -> tuple[Node, ...]:
    """The unlisted nodes that the scenario still has room for, with new addresses where it now uses theirs."""
    listed = addresses(scenario)
    kept = tuple(node for node in nodes if node.id not in listed)[: scenario.max_unlisted_nodes]
    return _addressed(kept, scenario, {node.id: node.address for node in kept if node.address}, listed)


def _addressed(
    nodes: tuple[Node, ...], scenario: Scenario, held: Mapping[str, str], given: Mapping[str, IPv4Address]
) -> tuple[Node, ...]:
    usable, taken = node_range(IPv4Network(scenario.mesh_network)), set(given.values())
    known = {node: IPv4Address(text) for node, text in held.items()}
    chosen = {node: at for node, at in known.items() if at not in taken and int(at) in usable} | dict(given)
    in_use = taken | {chosen[node.id] for node in nodes if node.id in chosen}
    # Packets for a node that has just left may still be on their way, so its address is reused last.
    unused = chain(unused_addresses(scenario, in_use | set(known.values())), sorted(set(chosen.values()) - in_use))
    return tuple(node.model_copy(update={"address": str(chosen.get(node.id) or next(unused))}) for node in nodes)
