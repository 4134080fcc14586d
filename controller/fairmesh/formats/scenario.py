"""Build and check a scenario from a parsed file, write it back, and derive the JSON Schema for editors."""

from collections.abc import Collection
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from fairmesh.formats.files.document import Document, validated
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.formats.files.source import Source
from fairmesh.model.consistency import NO_GATEWAY, scenario_faults
from fairmesh.model.links import ends_of
from fairmesh.model.random_mesh import paper_channels
from fairmesh.model.scenario import Channel, Scenario
from fairmesh.model.signal_checks import unused_settings
from fairmesh.model.signals import RATE_TABLES
from fairmesh_agent.common.errors import suggest

SCENARIO_VERSION = 1
AUTO = "auto"
"""As a gateway's name, this asks for one to be picked in each island."""
_PAPER_SCENARIO_OF_DEFAULT_CHANNELS = 5


def build_scenario(document: Document, gateways: Collection[str]) -> Scenario:
    """Build the scenario, and add `gateways` to those that it marks. It may still have no gateway."""
    source = document.source
    if {"ideal", "frame"} <= document.data.keys():
        raise source.error("is a plan, and a scenario is needed here")
    check_entries(document)
    document.check(SCENARIO_VERSION)

    data = {key: value for key, value in document.data.items() if key != "$schema"}
    if data.get("name") is None:
        data["name"] = source.plain_path.stem.encode(errors="replace").decode()
    if data.get("channels") in (None, []):
        data["channels"] = [channel.model_dump() for channel in default_channels()]
        source.notice("names no channels, so it gets the 24 of the paper's scenarios 5-8")
    scenario = _with_named_gateways(validated(Scenario, document, data), gateways, source)
    if any(node.profile for node in scenario.nodes):
        from fairmesh.formats.profiles import ProfileError, with_profiles_read  # Late: it loads the agent's drivers.

        try:
            scenario = with_profiles_read(scenario, source.path.parent)
        except ProfileError as error:
            raise document.error(error.place.path, error.cause) from None

    for place, cause in scenario_faults(scenario):
        if cause != NO_GATEWAY:
            raise document.error(place.path, cause)
    if scenario.primary_users and (unplaced := [quoted(node.id) for node in scenario.nodes if node.x is None]):
        source.notice(f"primary users never reach nodes that have no position: {examples(unplaced)}")
    return scenario


def tell_unused(scenario: Scenario, source: Source) -> None:
    """Note what has no effect. The scenario must be whole, since another file may give what one lacks."""
    for kind, cases in unused_settings(scenario):
        source.assumed(f"no use is made of {kind}", cases)
    if scenario.radio and scenario.links:
        found = set(links_by_signals(scenario))
        weak = (f"{quoted(x.a)}-{quoted(x.b)}" for x in scenario.links if ends_of(x.a, x.b) not in found)
        source.assumed("links whose signal is too weak for any rate carry nothing", weak)


def links_by_signals(scenario: Scenario) -> list[tuple[str, str]]:
    from fairmesh.interference.model import InterferenceModel  # Late: it loads numpy and scipy.

    model = InterferenceModel(scenario)
    return [(a, b) for a, b in model.links() if any(model.link_mbps(a, b, one.id) for one in scenario.channels)]


def check_entries(document: Document) -> None:
    for key, limit in MAX_ENTRIES.items():
        if isinstance(entries := document.data.get(key), list) and len(entries) > limit:
            raise document.source.error(f"has {len(entries):,} {key}, and the limit is {limit:,}")


def default_channels() -> tuple[Channel, ...]:
    return paper_channels(_PAPER_SCENARIO_OF_DEFAULT_CHANNELS)


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """Return the scenario as a file holds it: without nulls or defaults, except `radios` and `gateway`."""
    data = scenario.model_dump(mode="json", exclude_defaults=True)
    for written, node in zip(data["nodes"], scenario.nodes, strict=True):
        written.update(radios=node.radios, gateway=node.gateway)
    return {"version": SCENARIO_VERSION} | data


def _with_named_gateways(scenario: Scenario, names: Collection[str], source: Source) -> Scenario:
    node_ids = {node.id for node in scenario.nodes}
    for name in names:
        if name not in node_ids and name != AUTO:
            if reason := source.left_out.get(name):
                raise source.error(f"node {quoted(name)} is left out {reason}", place="--gateway")
            raise source.error(f"there is no node {quoted(name)}; {suggest(name, node_ids)}", place="--gateway")
    return with_gateways(scenario, set(names))


def with_gateways(scenario: Scenario, node_ids: Collection[str]) -> Scenario:
    nodes = (node.model_copy(update={"gateway": True}) if node.id in node_ids else node for node in scenario.nodes)
    return scenario.model_copy(update={"nodes": tuple(nodes)})


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    schema = Scenario.model_json_schema(schema_generator=_WithoutFieldTitles)
    properties = schema["properties"]
    properties["$schema"] = {"type": "string", "description": "Where an editor finds this schema."}
    for key, limit in MAX_ENTRIES.items():
        properties[key]["maxItems"] = limit
    radio = schema["$defs"]["RadioModel"]["properties"]
    radio["rates"] = {
        "description": radio["rates"].pop("description"),
        "anyOf": [{"enum": list(RATE_TABLES)}, radio["rates"]],
    }
    # A file may omit these, since they are filled in before the model is built.
    schema["required"].remove("channels")
    properties["channels"]["description"] = "Unset: the 24 channels of the paper's scenarios 5-8."
    for key in ("name", "channels"):
        properties[key]["type"] = [properties[key]["type"], "null"]
    return {"$schema": _WithoutFieldTitles.schema_dialect, **schema, "title": "Fairmesh scenario"}
