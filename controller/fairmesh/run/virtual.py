"""Runs the controller and the agents on a discrete-event clock, over a simulated control network."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from fairmesh.control.actions import Action, ControllerEvent, PlanningJob, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import NodeClock, Timeline
from fairmesh.emulation.medium import TransmitWindow
from fairmesh.emulation.random_streams import Seed
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.executor import Executor, unhurried
from fairmesh.planning.policies.loading import reread
from fairmesh.run.backend import Backend
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.messages import Grid
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.routine import RoutineCore

PLANNING_LATENCY_S = 0.1
"""The virtual time that the planner takes for each plan, whatever it takes in real time."""

_MAX_RINGS_PER_INSTANT = 10_000
_REPEATABLE_SHARE = 0.4
"""Planning that ends within this share of its time limit was not cut short, so it is repeatable."""


class _Alarm:
    """A timer that can be set again, which cancels its earlier deadline."""

    def __init__(self, timeline: Timeline, ring: Callable[[], None]) -> None:
        self._timeline = timeline
        self._ring = ring
        self._rang_s, self._rings = -math.inf, 0
        self._due_s = math.inf

    def set(self, due_s: float) -> None:
        if due_s != self._due_s:
            self._due_s = due_s
            if due_s < math.inf:
                self._timeline.at(due_s, self._ring_if_due, due_s)

    def _ring_if_due(self, due_s: float) -> None:
        if due_s == self._due_s:
            self._due_s = math.inf
            self._rings = self._rings + 1 if self._timeline.now_s == self._rang_s else 0
            self._rang_s = self._timeline.now_s
            if self._rings > _MAX_RINGS_PER_INSTANT:
                raise FairmeshError("a core keeps asking to be woken at once, so time stands still")
            self._ring()


class AgentHost:
    """Wakes an agent at its deadlines. While it sleeps, those are only its duties: it reports, counts and listens."""

    def __init__(self, core: AgentCore, clock: NodeClock, timeline: Timeline, send: Callable[[bytes], None]) -> None:
        self._core = core
        self._clock = clock
        self._timeline = timeline
        self._send = send
        self._local_s = -math.inf
        self._asleep: tuple[RoutineCore, Callable[[], None]] | None = None
        self._due_s = math.inf
        self._alarm = _Alarm(timeline, self._tick)
        self._send_and_rearm([])

    def receive(self, data: bytes) -> None:
        self._local_s = max(self._local_s, self._clock.local_s(self._timeline.now_s))
        self._send_and_rearm(self._core.receive(data, self._local_s))

    def routine(self) -> tuple[Grid, float] | None:
        """If the agent is in a routine, return its grid and the true time at which it began."""
        core, now_s = self._core, self._clock.local_s(self._timeline.now_s)
        if isinstance(core, RoutineCore) and core.grid and core.routine_until_s() > now_s:
            return core.grid, self._clock.true_s(core.routine_since_s)
        return None

    def sleep(self, on_waking: Callable[[], None]) -> None:
        """Skip slots until `wake`, or until the routine ends, which calls `on_waking`."""
        assert isinstance(self._core, RoutineCore)
        self._core.sleep()
        self._asleep = self._core, on_waking
        self._send_and_rearm([])

    def wake(self) -> None:
        if self._asleep:
            # A window that ends at this instant is over, whatever the rounding.
            self._asleep[0].wake(self._clock.local_s(self._timeline.now_s + TransmitWindow.TOUCH_S))
            self._asleep = None
            self._send_and_rearm([])

    def stop(self) -> None:
        self._core.leave(self._clock.local_s(self._timeline.now_s))
        self._alarm.set(math.inf)

    def _tick(self) -> None:
        # Converting the deadline to simulated time and back may round it down, and it would never come due.
        self._local_s = max(self._local_s, self._due_s)
        self._send_and_rearm(self._core.tick(self._local_s))

    def _send_and_rearm(self, messages: list[bytes]) -> None:
        for data in messages:
            self._send(data)
        self._due_s = self._core.next_deadline_s
        if self._asleep:
            core, on_waking = self._asleep
            if core.is_asleep and (until_s := core.routine_until_s()) > self._local_s:
                self._due_s = min(until_s, core.next_duty_s)
            else:
                self.wake()
                on_waking()
        self._alarm.set(self._clock.true_s(self._due_s))


class VirtualBackend(Backend):
    def __init__(
        self, scenario: Scenario, policy: Policy, seed: Seed, on_event: Callable[[ControllerEvent], None]
    ) -> None:
        super().__init__(scenario, policy, seed, on_event)
        self.repeatable = True
        self._executor = Executor(scenario)
        self._store: Store | None = None
        self._connections = itertools.count()
        self.hosts: dict[str, AgentHost] = {}
        self._controller: ControllerCore | None = None
        self._alarm = _Alarm(self.timeline, self._tick_controller)
        self._controller_local_s = -math.inf

    def now_s(self) -> float:
        return self.timeline.now_s

    def start_agent(self, host: str, core: AgentCore, clock: NodeClock) -> None:
        address = f"{next(self._connections)}:{host}".encode()
        arrive = partial(self._reach_controller, address)
        send = partial(self.network.carry, host, "up", arrive=arrive)
        self.hosts[host] = AgentHost(core, clock, self.timeline, send)

    def stop_agent(self, host: str) -> None:
        self.hosts.pop(host).stop()

    def start_controller(self, core: ControllerCore, store: Store) -> None:
        for save in core.start(self.controller_now_s()):
            core.saved(store.try_save(save), self.controller_now_s())
        self._controller, self._store, self._controller_local_s = core, store, -math.inf
        self._alarm.set(core.next_deadline_s - self.controller_offset_s)

    def stop_controller(self) -> None:
        self._controller = None

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        self._call_controller(ControllerCore.set_policy, changes)

    def run_until(self, end_s: float) -> None:
        self.timeline.run_until(end_s)

    def close(self) -> None:
        self._executor.close()

    def _tick_controller(self) -> None:
        if self._controller:
            self._controller_local_s = max(self._controller_local_s, self._controller.next_deadline_s)
            self._call_controller(ControllerCore.tick)

    def _call_controller(self, method: Callable[..., list[Action]], *arguments: object) -> None:
        if (core := self._controller) is None:
            return
        self._controller_local_s = max(self._controller_local_s, self.controller_now_s())
        for action in self._actions_to_run(method(core, *arguments, self._controller_local_s)):
            self._carry_out(core, action)
        self._alarm.set(core.next_deadline_s - self.controller_offset_s)

    def _carry_out(self, core: ControllerCore, action: Action) -> None:
        if isinstance(action, Send):
            host = action.address.decode().partition(":")[2]
            self.network.carry(host, "down", action.data, partial(self._reach_agent, host))
        elif isinstance(action, Save):
            self._save(action)
        elif isinstance(action, PlanningJob):
            self.timeline.at(self.timeline.now_s + self._planning_latency_s(), self._plan, core, action)
        elif isinstance(action, ControllerEvent):
            self._on_event(action)

    def _actions_to_run(self, actions: list[Action]) -> Iterable[Action]:
        """The fault simulator overrides this, to crash between two actions."""
        return actions

    def _reach_controller(self, address: bytes, data: bytes) -> None:
        self._call_controller(ControllerCore.receive, address, data)

    def _reach_agent(self, host: str, data: bytes) -> None:
        if agent := self.hosts.get(host):
            agent.receive(data)

    def _save(self, save: Save) -> None:
        assert self._store
        self._call_controller(ControllerCore.saved, self._store.try_save(save))

    def _plan(self, core: ControllerCore, job: PlanningJob) -> None:
        if core is not self._controller or not core.is_open(job.id):
            return
        if job.reread_plugins:
            job = job._replace(request=job.request._replace(policy=reread(job.request.policy)))
            self._call_controller(ControllerCore.plugins_read, job.id, job.request.policy.local_plugins)
        early: list[Plan] = []
        last: tuple[object, ...]
        try:
            last = (ControllerCore.plan_ready, job.id, self._solve(job, early.append))
        except FairmeshError as error:
            last = (ControllerCore.plan_failed, job.id, error)
        due_s = self.timeline.now_s
        for answer in [*((ControllerCore.plan_improved, job.id, plan) for plan in early), last]:
            self.timeline.at(due_s, self._call_if_running, core, *answer)
            due_s += self._planning_latency_s()

    def _solve(self, job: PlanningJob, on_plan: Callable[[Plan], None]) -> Plan:
        policy = job.request.policy if self.keep_time_limit else unhurried(job.request.policy)
        self._executor.scenario = job.scenario
        plan = self._executor.plan(job.request._replace(policy=policy), on_plan)
        self.repeatable &= plan.solve_s < _REPEATABLE_SHARE * policy.time_limit_s
        return plan

    def _planning_latency_s(self) -> float:
        return PLANNING_LATENCY_S

    def _call_if_running(self, core: ControllerCore, method: Callable[..., list[Action]], *arguments: object) -> None:
        """What a controller has started is lost when it stops."""
        if core is self._controller:
            self._call_controller(method, *arguments)
