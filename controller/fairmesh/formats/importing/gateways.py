"""The gateways that the user names, or that are picked for them."""

import shlex
from collections.abc import Collection

from fairmesh.formats.files.source import Source, quoted
from fairmesh.formats.importing.choices import AUTO
from fairmesh.formats.importing.islands import Islands
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import suggest

_SUGGESTED = 3


def with_named_gateways(scenario: Scenario, names: Collection[str], source: Source) -> Scenario:
    node_ids = {node.id for node in scenario.nodes}
    for name in names:
        if name not in node_ids and name != AUTO:
            if reason := source.left_out.get(name):
                raise source.error(f"node {quoted(name)} is left out {reason}", place="--gateway")
            raise source.error(f"there is no node {quoted(name)}; {suggest(name, node_ids)}", place="--gateway")
    return _with_gateways(scenario, set(names))


def with_enough_gateways(scenario: Scenario, names: Collection[str], source: Source) -> Scenario:
    """With `auto` among the names, each island gets one. A mesh with none at all is refused, with suggestions."""
    if AUTO in names and all(node.id != AUTO for node in scenario.nodes):
        islands = Islands(scenario)
        sizes = {islands.centre(island): len(island) for island in islands.without_gateway()}
        picked = (f"{quoted(node_id)} ({size} nodes)" for node_id, size in sizes.items() if size > 1)
        source.assumed("gateways picked for islands that had none", picked)
        alone = (quoted(node_id) for node_id, size in sizes.items() if size == 1)
        source.assumed("nodes with no radio link are their own gateways", alone)
        return _with_gateways(scenario, sizes)
    if any(node.gateway for node in scenario.nodes):
        return scenario
    islands = Islands(scenario)
    largest = islands.members[:_SUGGESTED]
    flags = " ".join(f"--gateway {shlex.quote(islands.centre(island))}" for island in largest)
    if len(islands.members) == 1:
        advice = f"name one as in {flags}, which is well placed, or let --gateway auto pick"
    else:
        sizes_shown = ", ".join(str(len(island)) for island in largest)
        advice = (
            f"name some as in {flags}, which are well placed in the largest islands ({sizes_shown} nodes), "
            f"or let --gateway auto pick one for each of the {len(islands.members)} islands"
        )
    among = " among those that are kept" if source.left_out else ""
    raise source.error(f"no node is a gateway{among}; mark one in the file, or {advice}")


def _with_gateways(scenario: Scenario, node_ids: Collection[str]) -> Scenario:
    nodes = (node.model_copy(update={"gateway": True}) if node.id in node_ids else node for node in scenario.nodes)
    return scenario.model_copy(update={"nodes": tuple(nodes)})
