"""Applies the hardware that agents announce to a scenario."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

from fairmesh.model.scenario import QuietPeriodSpec, Radio, Scenario


class AnnouncedHardware(BaseModel):
    """One node's hardware. For a field that is None, the scenario's value holds."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    abilities: tuple[Radio, ...] | None = None
    hush: QuietPeriodSpec | None = None


Announced = Mapping[str, AnnouncedHardware]
"""The keys are node ids."""


def with_announced(scenario: Scenario, announced: Announced) -> Scenario:
    if not announced:
        return scenario
    nodes = []
    for node in scenario.nodes:
        if hardware := announced.get(node.id):
            radios = {"abilities": hardware.abilities, "radios": len(hardware.abilities)} if hardware.abilities else {}
            node = node.model_copy(update=radios | {"hush": hardware.hush or node.hush})
        nodes.append(node)
    return scenario.model_copy(update={"nodes": tuple(nodes)})


def announced_to_dict(announced: Announced) -> dict[str, Any]:
    return {node: hardware.model_dump(mode="json") for node, hardware in announced.items()}


def announced_from_dict(data: Mapping[str, Any]) -> Announced:
    return {node: AnnouncedHardware.model_validate(hardware) for node, hardware in data.items()}
