"""Tell a JSON file that is meant as a scenario, mistakes and all, from another tool's lists of nodes and links."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from fairmesh.formats.readers.axes import guess_unit_of_nodes
from fairmesh.formats.readers.graphs.values import LINK_WORDS, NODE_WORDS, as_list, as_object, spelling
from fairmesh.model.scenario import Channel, Link, Node, Scenario

_SAMPLE = 200
_MAX_COMPARED = 50
_ONLY_OURS = {"measured_links", "hears", "primary_users", "mesh_network", "max_unlisted_nodes", "ideal"}
_ONLY_OUR_NODES = {"queue_mbit", "max_round_trip_s", "abilities", "hush", "sensing"}
_MODELS: dict[str, type[BaseModel]] = {"nodes": Node, "links": Link}


def is_meant_as_scenario(data: object) -> bool:
    """Keys of our own settle it. Failing those, another tool's habits speak against it, and a misspelt key for it."""
    if not isinstance(data, dict):
        return False
    nodes, links = (_sample(data.get(key)) for key in _MODELS)
    if _has_our_marks(data, nodes):
        return True
    if _has_other_habits(data, nodes, links):
        return False
    unknown = dict(_unknown(data))
    if not unknown or (data.get("version") == 1 and "nodes" in data):
        return True
    return any(_is_misspelt(key, value, model) for (model, key), value in list(unknown.items())[:_MAX_COMPARED])


def _sample(entries: object) -> list[Mapping[str, Any]]:
    return [entry for entry in as_list(entries)[:_SAMPLE] if isinstance(entry, dict)]


def _has_our_marks(data: dict[str, Any], nodes: list[Mapping[str, Any]]) -> bool:
    with_units = {key for key in Channel.model_fields if "_" in key}
    return bool(
        data.keys() & _ONLY_OURS
        or "scenario" in str(data.get("$schema"))
        or any(node.keys() & _ONLY_OUR_NODES for node in nodes)
        or any("do" in event for event in _sample(data.get("events")))
        or any(channel.keys() & {"id", *with_units} for channel in _sample(data.get("channels")))
    )


def _has_other_habits(data: dict[str, Any], nodes: list[Mapping[str, Any]], links: list[Mapping[str, Any]]) -> bool:
    if any(data.get(key) and not sample for key, sample in (("nodes", nodes), ("links", links))):
        return True
    names = [entry[key] for entry in nodes + links for key in ("id", "a", "b") if key in entry]
    return (
        any(not isinstance(name, str) for name in names)
        or any(isinstance(node.get(axis), str) for node in nodes for axis in "xyz")
        or any(spelling(key) in NODE_WORDS for node in nodes for key in node.keys() - Node.model_fields.keys())
        or any(spelling(key) in LINK_WORDS for link in links for key in link.keys() - Link.model_fields.keys())
        or ("version" not in data and guess_unit_of_nodes(nodes).unit == "degrees")
        or any(not isinstance(channel, dict) for channel in as_list(data.get("channels")))
        or any(isinstance(data.get(key), str) for key in ("network", "radio", "origin"))
    )


def _unknown(data: dict[str, Any]) -> Iterator[tuple[tuple[type[BaseModel], str], object]]:
    yield from (((Scenario, key), data[key]) for key in data if key not in Scenario.model_fields and key != "$schema")
    for part, model in _MODELS.items():
        known = model.model_fields
        for entry in as_list(data.get(part)):
            yield from (((model, key), value) for key, value in as_object(entry).items() if key not in known)


def _is_misspelt(key: str, value: object, model: type[BaseModel]) -> bool:
    """Whether the key is nearly one of ours, or one without its unit, and its value would fit there."""
    key = key.lower()[:_MAX_COMPARED]
    alike = [name for name in model.model_fields if name[0] == key[:1]]
    for name in [name for name in alike if name.startswith(f"{key}_")] + get_close_matches(key, alike, cutoff=0.75):
        kind: Any = model.model_fields[name].annotation
        try:
            TypeAdapter(kind).validate_python(value[:1] if isinstance(value, list) else value)
        except ValidationError:
            continue
        return True
    return False
