"""The virtual clock, with a stormy network and a controller that can die in the middle of a step."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fairmesh.control.actions import Action, Event, PlanRequest, Send
from fairmesh.emulation.clocks import random_stream
from fairmesh.emulation.simulator.network import StormyNetwork
from fairmesh.emulation.simulator.storm import Storm
from fairmesh.emulation.virtual import VirtualBackend
from fairmesh.model.plan import Plan

_PLANNING_LATENCIES_S = (0.005, 0.03, 0.1, 0.4)


class Trap(NamedTuple):
    moment: str
    spring: Callable[[], None]


class StormBackend(VirtualBackend):
    def __init__(self, storm: Storm, seed: int, on_event: Callable[[Event], None], counts: Counter[str]) -> None:
        super().__init__(storm.scenario, storm.policy, seed, on_event)
        self.network = self.weather = StormyNetwork(storm.scenario.network, seed, self.timeline, storm.lease_s, counts)
        self.trap: Trap | None = None
        """Kills the controller when it next comes to that moment."""
        self._random = random_stream(seed, "controller")
        self._solved: dict[object, tuple[list[Plan], Plan | None]] = {}

    def _solve(self, request: PlanRequest, on_plan: Callable[[Plan], None]) -> Plan | None:
        """Planning is most of a seed's cost, so a request that comes again gets the same plans again."""
        key = (request.policy.model_dump_json(), *request.free.items())
        if key not in self._solved:
            found: list[Plan] = []
            self._solved[key] = (found, super()._solve(request, found.append))
        early, last = self._solved[key]
        for plan in early:
            on_plan(plan)
        return last

    def _planning_latency_s(self) -> float:
        return self._random.choice(_PLANNING_LATENCIES_S)

    def _in_turn(self, actions: list[Action]) -> Iterator[Action]:
        trap = self.trap
        if trap and (last := self._last_step(trap.moment, actions)) is not None:
            yield from actions[:last]
            trap.spring()
        else:
            yield from actions

    def _last_step(self, moment: str, actions: list[Action]) -> int | None:
        sends = [n for n, action in enumerate(actions) if isinstance(action, Send)]
        return self._random.choice(sends[1:]) if len(sends) > 2 else None
