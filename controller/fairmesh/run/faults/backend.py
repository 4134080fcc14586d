"""A storm's back end: the virtual clock, an unreliable network and disk, and a controller that can die mid-step."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fairmesh.control.actions import Action, ControllerEvent, PlanningJob, ReadScenario, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.network import ControlNetwork, Direction
from fairmesh.emulation.random_streams import random_stream
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import NetworkFaults
from fairmesh.run.faults.disk import Disk
from fairmesh.run.faults.mesh import ScenarioFile
from fairmesh.run.faults.storm import HUNG_ALLOCATOR, Storm
from fairmesh.run.virtual import VirtualBackend
from fairmesh_agent.protocol.codec import Decoder
from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER, Report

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
_READING_LATENCIES_S = (0.001, 0.01, 0.05)
_OPERATOR = b"operator"
_REPORTS = Decoder[Report](Report, max_bytes=MAX_BYTES_TO_CONTROLLER)


class _Killed(BaseException):
    """Derives from BaseException, so that the core cannot catch it and tidy up."""


class CrashPoint(NamedTuple):
    moment: str
    crash: Callable[[], None]


class StormBackend(VirtualBackend):
    def __init__(
        self,
        storm: Storm,
        seed: int,
        on_event: Callable[[ControllerEvent], None],
        counts: Counter[str],
        fail: Callable[[str, str], None],
    ) -> None:
        super().__init__(storm.scenario, storm.policy, seed, on_event)
        self.network: StormyNetwork = StormyNetwork(storm.scenario.network, seed, self.timeline, storm.lease_s, counts)
        self.crash_point: CrashPoint | None = None
        """The point in its work at which the controller is next killed."""
        self._random = random_stream(seed, "controller")
        self._solved: dict[object, tuple[list[Plan], Plan]] = {}
        self.disk = Disk(self.timeline, random_stream(seed, "disk"), storm.lease_s, counts, self._dies_at)
        self.file = ScenarioFile(storm.scenario)
        self.before_reload: Callable[[], None] = lambda: None
        self._counts, self._fail = counts, fail
        self._on_reply: Callable[[bytes], None] = lambda _: None
        self._hung_job: int | None = None
        self._newest_seq: dict[bytes, int] = {}
        self._unanswered: bytes | None = None

    @property
    def has_hung_trial(self) -> bool:
        return bool(self._controller and self._hung_job and self._controller.is_open(self._hung_job))

    def start_controller(self, core: ControllerCore, store: Store) -> None:
        """A controller that starts on an empty store must wait for its first write, which is never slow here."""
        was_empty, self._hung_job = store.load()[0] is None, None
        super().start_controller(core, store)
        if was_empty:
            self.disk.note_synced(store)

    def serve_operator(self, request: bytes, on_reply: Callable[[bytes], None]) -> None:
        """An operator's messages are never lost. `on_reply` gets every reply from now on."""
        self._on_reply = on_reply
        self._call_controller(ControllerCore.receive, _OPERATOR, request)

    def reload_by_signal(self) -> None:
        assert self._controller
        self._carry_out(self._controller, ReadScenario(None))

    def _dies_at(self, moment: str) -> bool:
        if not (self._controller and self.crash_point and self.crash_point.moment == moment):
            return False
        self.crash_point.crash()
        return True

    def _reach_controller(self, address: bytes, data: bytes) -> None:
        """Check that an agent's newest report is answered at once, since a lost message would hide a late lease."""
        core, report = self._controller, _REPORTS.decode(data)
        if core and report.seq > self._newest_seq.get(address, 0):
            self._newest_seq[address], self._unanswered = report.seq, address
            self._counts["reports_while_the_store_was_behind"] += self.disk.is_behind
        super()._reach_controller(address, data)
        if self._unanswered and core is self._controller:
            self._fail("answer", f"a report of {report.node} was not answered at once")
        self._unanswered = None

    def _carry_out(self, core: ControllerCore, action: Action) -> None:
        if core is not self._controller:
            raise _Killed
        if isinstance(action, Send) and action.address == self._unanswered:
            self._unanswered = None
        if isinstance(action, Send) and action.address == _OPERATOR:
            self._on_reply(action.data)
        elif isinstance(action, ReadScenario):
            self.timeline.at(self.timeline.now_s + self._random.choice(_READING_LATENCIES_S), self._read, core, action)
        elif isinstance(action, PlanningJob) and action.request.policy.allocator == HUNG_ALLOCATOR:
            self._counts["hung_trials"] += 1
            self._hung_job = action.id
        else:
            super()._carry_out(core, action)

    def _read(self, core: ControllerCore, asked: ReadScenario) -> None:
        if core is self._controller:
            self.before_reload()
            self._call_controller(ControllerCore.reload, asked, self.file.scenario, ())

    def _save(self, save: Save) -> None:
        assert self._store
        self.disk.write(self._store, save, partial(self._call_controller, ControllerCore.saved))

    def _solve(self, job: PlanningJob, on_plan: Callable[[Plan], None]) -> Plan:
        """Cache plans by request, since planning is most of a seed's cost."""
        request = job.request
        key = (
            job.scenario,
            request.policy.model_dump_json(),
            request.observed.model_dump_json(),
            *request.free.items(),
        )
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
                self._dies_at("amid_sends")
                raise _Killed
        yield from actions
