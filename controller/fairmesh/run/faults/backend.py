"""A storm's back end: the virtual clock, an unreliable network, and a controller that can die mid-step."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from fairmesh.control.actions import Action, ControllerEvent, PlanningJob, Send
from fairmesh.control.storage.records import HistoryEntry, StoredPlan, StoredState
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.network import ControlNetwork, Direction
from fairmesh.emulation.random_streams import random_stream
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import NetworkFaults
from fairmesh.run.faults.storm import Storm
from fairmesh.run.virtual import VirtualBackend

_DUPLICATE_CHANCE = 0.1
_SLOW_CHANCE = 0.15
_SLOW_S = 0.15
_VERY_LATE_CHANCE = 0.03
_VERY_LATE_LEASES = 1.5


class StormyNetwork(ControlNetwork):
    """Also duplicates and delays messages, and cuts links one way, until `calm` is called."""

    def __init__(
        self, faults: NetworkFaults, seed: int, timeline: Timeline, lease_s: float, counts: Counter[str]
    ) -> None:
        super().__init__(faults, seed, timeline, lambda: timeline.now_s)
        self.cut: set[tuple[str, Direction]] = set()
        self.last_arrival_s = 0.0
        """When the last delayed message arrives."""
        self._stormy = True
        self._random = random_stream(seed, "weather")
        self._lease_s = lease_s
        self._counts = counts
        self._latest_s: dict[tuple[str, Direction], float] = {}

    def calm(self) -> None:
        self._stormy = False
        self._faults = self._faults.model_copy(update={"loss": 0.0})

    def carry(self, host: str, direction: Direction, payload: bytes, arrive: Callable[[bytes], object]) -> None:
        if not self._stormy:
            super().carry(host, direction, payload, arrive)
            return
        random, counts, link = self._random.random, self._counts, (host, direction)
        counts["messages"] += 1
        if (delay_s := self._draw_delay_s(host, direction)) is None:
            counts["messages_lost"] += 1
        elif link in self.cut:
            counts["messages_cut_off"] += 1
        else:
            self._deliver(link, delay_s, payload, arrive)
            if random() < _DUPLICATE_CHANCE:
                counts["messages_duplicated"] += 1
                self._deliver(link, delay_s + random() * _SLOW_S, payload, arrive)

    def _deliver(
        self, link: tuple[str, Direction], delay_s: float, payload: bytes, arrive: Callable[[bytes], object]
    ) -> None:
        random = self._random.random
        if (draw := random()) < _VERY_LATE_CHANCE:
            self._counts["messages_very_late"] += 1
            delay_s += _SLOW_S + random() * _VERY_LATE_LEASES * self._lease_s
        elif draw < _VERY_LATE_CHANCE + _SLOW_CHANCE:
            self._counts["messages_delayed"] += 1
            delay_s += random() * _SLOW_S
        due_s = self._timeline.now_s + delay_s
        self._counts["messages_reordered"] += due_s < self._latest_s.get(link, 0.0)
        self._latest_s[link] = due_s
        self.last_arrival_s = max(self.last_arrival_s, due_s)
        self._timeline.at(due_s, arrive, payload)


_PLANNING_LATENCIES_S = (0.005, 0.03, 0.1, 0.4)


class _Killed(BaseException):
    """Derives from BaseException, so that the core cannot catch it and tidy up."""


class CrashPoint(NamedTuple):
    moment: str
    crash: Callable[[], None]


class StormBackend(VirtualBackend):
    def __init__(
        self, storm: Storm, seed: int, on_event: Callable[[ControllerEvent], None], counts: Counter[str]
    ) -> None:
        super().__init__(storm.scenario, storm.policy, seed, on_event)
        self.network: StormyNetwork = StormyNetwork(storm.scenario.network, seed, self.timeline, storm.lease_s, counts)
        self.crash_point: CrashPoint | None = None
        """The point in its work at which the controller is next killed."""
        self._random = random_stream(seed, "controller")
        self._solved: dict[object, tuple[list[Plan], Plan]] = {}

    def reach(self, moment: str) -> None:
        if self._controller and self.crash_point and self.crash_point.moment == moment:
            self.crash_point.crash()
            raise _Killed

    def _solve(self, job: PlanningJob, on_plan: Callable[[Plan], None]) -> Plan:
        """Cache plans by request, since planning is most of a seed's cost."""
        key = (job.scenario, job.request.policy.model_dump_json(), *job.request.free.items())
        if key not in self._solved:
            found: list[Plan] = []
            self._solved[key] = (found, super()._solve(job, found.append))
        early, last = self._solved[key]
        for plan in early:
            on_plan(plan)
        return last

    def _planning_latency_s(self) -> float:
        return self._random.choice(_PLANNING_LATENCIES_S)

    def _call_controller(self, method: Callable[..., list[Action]], *arguments: object) -> None:
        with suppress(_Killed):
            super()._call_controller(method, *arguments)

    def _actions_to_run(self, actions: list[Action]) -> Iterator[Action]:
        if self.crash_point and self.crash_point.moment == "amid_sends":
            sends = [n for n, action in enumerate(actions) if isinstance(action, Send)]
            # Skip mere answers to a report, which have at most two sends.
            if len(sends) > 2:
                yield from actions[: self._random.choice(sends[1:])]
                self.reach("amid_sends")
        yield from actions


class CrashingStore(Store):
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
