"""The virtual clock, with a stormy network and a controller that can die in the middle of a step."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from fairmesh.control.actions import Action, ControllerEvent, Send
from fairmesh.control.storage.records import HistoryEntry, StoredPlan, StoredState
from fairmesh.control.storage.store import Store
from fairmesh.emulation.draws import random_stream
from fairmesh.model.plan import Plan
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.run.faults.network import StormyNetwork
from fairmesh.run.faults.storm import Storm
from fairmesh.run.virtual import VirtualBackend

_PLANNING_LATENCIES_S = (0.005, 0.03, 0.1, 0.4)


class _Killed(BaseException):
    """No Exception, so that the core cannot tidy up."""


class Trap(NamedTuple):
    moment: str
    spring: Callable[[], None]


class StormBackend(VirtualBackend):
    def __init__(
        self, storm: Storm, seed: int, on_event: Callable[[ControllerEvent], None], counts: Counter[str]
    ) -> None:
        super().__init__(storm.scenario, storm.policy, seed, on_event)
        self.network = self.weather = StormyNetwork(storm.scenario.network, seed, self.timeline, storm.lease_s, counts)
        self.trap: Trap | None = None
        """Kills the controller when it next comes to that moment."""
        self._random = random_stream(seed, "controller")
        self._solved: dict[object, tuple[list[Plan], Plan | None]] = {}

    def reach(self, moment: str) -> None:
        if self._controller and self.trap and self.trap.moment == moment:
            self.trap.spring()
            raise _Killed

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

    def _call_controller(self, method: Callable[..., list[Action]], *arguments: object) -> None:
        with suppress(_Killed):
            super()._call_controller(method, *arguments)

    def _in_turn(self, actions: list[Action]) -> Iterator[Action]:
        if self.trap and self.trap.moment == "amid_sends":
            sends = [n for n, action in enumerate(actions) if isinstance(action, Send)]
            # An answer to one report has two at most.
            if len(sends) > 2:
                yield from actions[: self._random.choice(sends[1:])]
                self.reach("amid_sends")
        yield from actions


class TrappedStore(Store):
    def __init__(self, backend: StormBackend) -> None:
        super().__init__()
        self._backend = backend

    def save(
        self, state: StoredState | None, plan: StoredPlan | None, events: Sequence[HistoryEntry], durable: bool = False
    ) -> None:
        # Nothing that is sent depends on the history.
        if state or plan:
            self._backend.reach("before_write")
        super().save(state, plan, events, durable)
        if state or plan:
            self._backend.reach("after_write")
