"""Scenario documents. Files of any format become one, so that all formats are completed and checked alike."""

from collections.abc import Collection
from typing import Any

from fairmesh.formats.files.document import Document
from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_ID_LENGTH
from fairmesh.formats.files.source import examples, quoted
from fairmesh.formats.files.validation import validated
from fairmesh.formats.importing.found import FoundLink, FoundMesh, FoundNode
from fairmesh.formats.importing.gateways import with_named_gateways
from fairmesh.model.consistency import NO_GATEWAY, scenario_faults
from fairmesh.model.random_mesh import paper_channels
from fairmesh.model.scenario import Channel, Scenario

SCENARIO_VERSION = 1
_PAPER_SCENARIO_OF_DEFAULT_CHANNELS = 5


def build_scenario(document: Document, gateways: Collection[str]) -> Scenario:
    """The document's scenario, with `gateways` as gateways besides those that it marks. It may have none."""
    source = document.source
    if {"ideal", "frame"} <= document.data.keys():
        raise source.error("is a plan, and a scenario is needed here")
    check_entries(document)
    document.check(SCENARIO_VERSION)

    data = {key: value for key, value in document.data.items() if key != "$schema"}
    if data.get("name") is None:
        data["name"] = source.path.stem.encode(errors="replace").decode()
    if data.get("channels") in (None, []):
        data["channels"] = [channel.model_dump() for channel in default_channels()]
        source.notice("names no channels, so it gets the 24 of the paper's scenarios 5-8")
    scenario = with_named_gateways(validated(Scenario, document, data), gateways, source)
    if any(node.profile for node in scenario.nodes):
        scenario = _with_profiles(scenario, document)

    for index, node in enumerate(scenario.nodes):
        if len(node.id) > MAX_ID_LENGTH:
            raise document.error(("nodes", index, "id"), f"is longer than the limit of {MAX_ID_LENGTH} characters")
    for place, cause in scenario_faults(scenario):
        if cause != NO_GATEWAY:
            raise document.error(place.path, cause)
    if scenario.primary_users and (unplaced := [quoted(node.id) for node in scenario.nodes if node.x is None]):
        source.notice(f"primary users never reach nodes that have no position: {examples(unplaced)}")
    return scenario


def _with_profiles(scenario: Scenario, document: Document) -> Scenario:
    # Late, because it loads the agent's drivers.
    from fairmesh.formats.profiles import ProfileError, with_profiles_read

    try:
        return with_profiles_read(scenario, document.source.path.parent)
    except ProfileError as error:
        raise document.error(error.place.path, error.cause) from None


def check_entries(document: Document) -> None:
    for key, limit in MAX_ENTRIES.items():
        if isinstance(entries := document.data.get(key), list) and len(entries) > limit:
            raise document.source.error(f"has {len(entries):,} {key}, and the limit is {limit:,}")


def default_channels() -> tuple[Channel, ...]:
    return paper_channels(_PAPER_SCENARIO_OF_DEFAULT_CHANNELS)


def found_in_scenario(document: Document) -> FoundMesh:
    """A scenario that is one of several files, and may leave positions, links and gateways to the others."""
    lists_links = document.data.get("links") is not None
    if not lists_links:
        document.data["links"] = []
    scenario = build_scenario(document, ())
    fields = scenario_to_dict(scenario)
    nodes = [
        FoundNode(
            node.id, f"nodes[{i}]", x=node.x, y=node.y, z=node.z, gateway=node.gateway, label=node.label, fields=own
        )
        for i, (node, own) in enumerate(zip(scenario.nodes, fields.pop("nodes"), strict=True))
    ]
    links = [
        FoundLink(link.a, link.b, f"links[{i}]", capacity_mbps=link.capacity_mbps)
        for i, link in enumerate(scenario.links or ())
    ]
    return FoundMesh(nodes, links if lists_links else None, fields=fields)


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """The scenario as a file holds it: with no nulls, and of the defaults only those that people look for."""
    data = scenario.model_dump(mode="json", exclude_defaults=True)
    for written, node in zip(data["nodes"], scenario.nodes, strict=True):
        written.update(radios=node.radios, gateway=node.gateway)
    return {"version": SCENARIO_VERSION} | data
