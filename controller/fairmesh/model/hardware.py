"""What agents have announced of their hardware, in a scenario's terms."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

from fairmesh.model.scenario import QuietPeriodSpec, Radio, Scenario


class AnnouncedHardware(BaseModel):
    """What is None stays as the scenario says."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    abilities: tuple[Radio, ...] | None = None
    hush: QuietPeriodSpec | None = None


Announced = Mapping[str, AnnouncedHardware]
"""By node."""


def with_announced(scenario: Scenario, announced: Announced) -> Scenario:
    if not announced:
        return scenario
    nodes = []
    for node in scenario.nodes:
        if own := announced.get(node.id):
            radios = {"abilities": own.abilities, "radios": len(own.abilities)} if own.abilities else {}
            node = node.model_copy(update=radios | {"hush": own.hush or node.hush})
        nodes.append(node)
    return scenario.model_copy(update={"nodes": tuple(nodes)})


def announced_to_dict(announced: Announced) -> dict[str, Any]:
    return {node: own.model_dump(mode="json") for node, own in announced.items()}


def announced_from_dict(data: Mapping[str, Any]) -> Announced:
    return {node: AnnouncedHardware.model_validate(own) for node, own in data.items()}
