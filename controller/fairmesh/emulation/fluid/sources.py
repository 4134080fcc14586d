"""Traffic sources. Their random draws depend only on time, not on how often a source is polled."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Literal, Protocol

import numpy as np

from fairmesh.emulation.random_streams import Seed, Span, on_spans, random_stream
from fairmesh.model.scenario import Scenario, TrafficModel

_BIN_S = 0.001
_BINS_AT_ONCE = 1000


class TrafficSource(Protocol):
    def offer_mbit(self, from_s: float, until_s: float) -> float:
        """Return the traffic generated in this time. Each call begins where the last one ended."""


@dataclass(frozen=True)
class Saturating:
    def offer_mbit(self, from_s: float, until_s: float) -> float:
        return math.inf


@dataclass(frozen=True)
class ConstantRate:
    mbps: float

    def offer_mbit(self, from_s: float, until_s: float) -> float:
        return self.mbps * (until_s - from_s)


class Poisson:
    """Arrivals are counted by the millisecond, so that a high rate costs no more than a low one."""

    def __init__(self, mbps: float, packet_bytes: int, random: Random) -> None:
        self._packet_mbit = packet_bytes * 8 / 1e6
        self._mean_of_bin = mbps * _BIN_S / self._packet_mbit
        self._generator = np.random.default_rng(random.getrandbits(128))
        self._first_bin = 0
        self._arrived = [0]
        """The cumulative arrivals at the start of each bin, from `_first_bin` on."""
        self._offered = 0

    def offer_mbit(self, from_s: float, until_s: float) -> float:
        last_bin = int(until_s / _BIN_S + 1e-6)
        while last_bin - self._first_bin >= len(self._arrived):
            self._first_bin += len(self._arrived)
            before, counts = self._arrived[-1], self._generator.poisson(self._mean_of_bin, _BINS_AT_ONCE)
            self._arrived = [before + count for count in counts.cumsum().tolist()]
        before, self._offered = self._offered, self._arrived[last_bin - self._first_bin]
        return (self._offered - before) * self._packet_mbit


class OnOff:
    def __init__(self, mbps: float, spans: Iterator[Span]) -> None:
        self._mbps = mbps
        self._spans = spans
        self._span = next(spans)

    def offer_mbit(self, from_s: float, until_s: float) -> float:
        on_s = 0.0
        while self._span[0] < until_s:
            start_s, end_s = self._span
            on_s += min(end_s, until_s) - max(start_s, from_s)
            if end_s > until_s:
                break
            self._span = next(self._spans)
        return self._mbps * on_s


def default_sources(
    scenario: Scenario, seed: Seed = 0, direction: Literal["up", "down"] = "up"
) -> dict[str, TrafficSource]:
    """Return the routers' sources. Going up all have one, and going down only those that receive traffic."""
    sources: dict[str, TrafficSource] = {}
    for node in scenario.nodes:
        model = node.up if direction == "up" else node.down
        if model.kind is None and model.mbps is None:
            if direction == "down":
                continue
            kind: Literal["saturating", "constant"] = "saturating" if node.demand_mbps is None else "constant"
            model = model.model_copy(update={"kind": kind, "mbps": node.demand_mbps})
        if not node.gateway and (direction == "up" or model.kind != "none"):
            sources[node.id] = _source(model, random_stream(seed, "traffic", node.id, direction))
    return sources


def _source(model: TrafficModel, random: Random) -> TrafficSource:
    mbps = model.mbps or 0.0
    match model.kind:
        case "saturating":
            return Saturating()
        case "poisson":
            return Poisson(mbps, model.packet_bytes, random)
        case "on_off":
            return OnOff(mbps, on_spans(random, model.mean_on_s, model.mean_off_s))
    return ConstantRate(0.0 if model.kind == "none" else mbps)
