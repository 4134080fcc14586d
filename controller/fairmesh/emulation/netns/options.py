"""The options of a run with real packets."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from fairmesh.model.scenario import Node, Scenario
from fairmesh_agent.common.errors import InputError

_Part = TypeVar("_Part", bound=BaseModel)

_MIN_SCALE, _MAX_SCALE = 0.001, 1000.0


@dataclass(frozen=True)
class NetnsOptions:
    rate_scale: float = 1.0
    capture_dir: Path | None = None

    def __post_init__(self) -> None:
        if not _MIN_SCALE <= self.rate_scale <= _MAX_SCALE:
            raise InputError(f"the rate scale must be from {_MIN_SCALE:g} to {_MAX_SCALE:g}, not {self.rate_scale:g}")

    def scaled(self, scenario: Scenario) -> Scenario:
        """Scale the scenario itself, so that plans, results and users' programs agree on every rate."""
        radio = scenario.radio
        return scenario.model_copy(
            update={
                "channels": tuple(self._scale(channel, "capacity_mbps") for channel in scenario.channels),
                "nodes": tuple(self._scale_node(node, radio is not None) for node in scenario.nodes),
                "radio": radio
                and radio.model_copy(update={"rates": tuple(self._scale(r, "mbps") for r in radio.rates)}),
                "links": scenario.links and tuple(self._scale(link, "capacity_mbps") for link in scenario.links),
            }
        )

    def _scale_node(self, node: Node, has_rates: bool) -> Node:
        """Under summed power a radio's rates must still match those of the table."""
        if has_rates and node.abilities:
            abilities = tuple(
                self._scale(one, "rate_mbps").model_copy(
                    update={"rates_mbps": one.rates_mbps and tuple(mbps * self.rate_scale for mbps in one.rates_mbps)}
                )
                for one in node.abilities
            )
            node = node.model_copy(update={"abilities": abilities})
        return self._scale(node, "demand_mbps", "uplink_mbps")

    def _scale(self, part: _Part, *rates: str) -> _Part:
        return part.model_copy(update={key: mbps * self.rate_scale for key in rates if (mbps := getattr(part, key))})
