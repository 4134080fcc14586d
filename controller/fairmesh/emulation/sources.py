"""What each node wants to send."""

import math
from dataclasses import dataclass
from typing import Protocol

from fairmesh.model.scenario import Scenario


class Source(Protocol):
    def offer_mbit(self, from_s: float, until_s: float) -> float:
        """What the node made in this time. Each call begins where the last one ended."""


@dataclass(frozen=True)
class Saturating:
    def offer_mbit(self, from_s: float, until_s: float) -> float:
        return math.inf


@dataclass(frozen=True)
class ConstantRate:
    mbps: float

    def offer_mbit(self, from_s: float, until_s: float) -> float:
        return self.mbps * (until_s - from_s)


def default_sources(scenario: Scenario) -> dict[str, Source]:
    """Every router sends all that it can, or else its demand."""
    return {
        node.id: Saturating() if node.demand_mbps is None else ConstantRate(node.demand_mbps)
        for node in scenario.nodes
        if not node.gateway
    }
