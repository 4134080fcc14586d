"""One seed: its storm, the calm after it, and the verdict."""

import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from fairmesh.control import actions
from fairmesh.emulation.fluid.sources import default_sources
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.medium import Medium
from fairmesh.emulation.primary_users import PrimaryUserReporter
from fairmesh.model.plan import Plan
from fairmesh.results.recorder import run_start
from fairmesh.results.trace import Record, Trace
from fairmesh.run.faults.faults import Faults
from fairmesh.run.faults.host import StormBackend
from fairmesh.run.faults.recovery import RecoveryOracle, undelivered
from fairmesh.run.faults.storm import STORM_S, draw_storm
from fairmesh.run.testbed import NodeOverrides, Testbed, declared_settings

MAX_EXPOSURE_S = 0.1

_SETTLE_PERIOD_S = 0.02
_GLANCE_S = 0.1
_PATIENCE_LEASES, _PATIENCE_S = 4, 6.0
"""The time allowed for recovery is the sum of the two."""


@dataclass(frozen=True)
class TrialOutcome:
    seed: int
    failures: tuple[str, ...]
    collisions: int
    longest_exposure_s: float
    recovery_s: float | None
    """From the end of the faults until the mesh was on its optimal plan and stayed there."""
    counts: Counter[str]


class Trial:
    """Subscribe to `trace`, then call `run` once."""

    def __init__(self, seed: int) -> None:
        self.storm = storm = draw_storm(seed)
        self.trace = Trace()
        scenario, policy = storm.scenario, storm.policy
        self._seed = seed
        self._counts = Counter[str]()
        self._failures: dict[str, str] = {}
        """The first of each kind."""
        self._plan: Plan | None = None
        self._backend = StormBackend(storm, seed, self._hear_controller, self._counts)
        self._timeline = self._backend.timeline
        self._traffic = FluidTraffic(scenario, default_sources(scenario), policy.slots * policy.slot_us / 1e6)
        self._medium = Medium(scenario, self.trace, self._traffic.carry)
        controller, agents = declared_settings(scenario.network, policy, storm.lease_s)
        settings = (controller, replace(agents, hold_off_s=storm.hold_off_s, max_hold_off_s=2 * storm.hold_off_s))
        self._testbed = Testbed(
            scenario, policy, seed, NodeOverrides(), self._backend, self._medium, self._traffic, settings
        )
        self._faults = Faults(storm, self._testbed, self._backend, self.trace, self._counts, self._fail)
        self._oracle = RecoveryOracle(scenario, scenario.free_channels(STORM_S))
        self.trace.subscribe(self._watch, "radio.collision", "primary_user.arrive")

    def run(self) -> TrialOutcome:
        medium, recovery_s = self._medium, None
        with closing(self._backend), closing(self._testbed):
            try:
                self._begin()
                self._timeline.run_until(STORM_S)
                medium.settle(STORM_S)
                self._count_air("in_storms")
                self._faults.end()
                recovery_s = self._recover()
            except Exception as error:  # a core that raises has failed this seed, and the other seeds still count
                place = traceback.extract_tb(error.__traceback__)[-1]
                self._fail("crash", f"{error!r} in {Path(place.filename).name}, line {place.lineno}")
        end_s = self._timeline.now_s
        medium.silence_all(end_s)
        medium.settle(end_s)
        self.trace.emit(end_s, "run.end")
        self._count_air("in_all")
        self._counts["simulated_seconds"] = round(end_s)
        if medium.longest_exposure_s > MAX_EXPOSURE_S:
            self._failures["exposure"] = f"exposure of {medium.longest_exposure_s * 1000:.0f} ms"
        failures = tuple(self._failures.values())
        return TrialOutcome(
            self._seed, failures, medium.collisions, medium.longest_exposure_s, recovery_s, self._counts
        )

    def _begin(self) -> None:
        storm, timeline = self.storm, self._timeline
        settings = {"seed": self._seed, "lease_s": storm.lease_s, "hold_off_s": storm.hold_off_s}
        start = run_start(storm.scenario, storm.policy, "virtual", **settings)
        del start["mesh"]  # the seed gives it, and a storm's trace is not for replay
        self.trace.emit(0.0, "run.start", **start)
        PrimaryUserReporter(timeline, self._medium, self.trace, lambda: self._plan).schedule(storm.scenario, STORM_S)
        timeline.every(_SETTLE_PERIOD_S, lambda: self._medium.settle(timeline.now_s), first_s=_SETTLE_PERIOD_S)
        self._faults.begin()

    def _recover(self) -> float | None:
        """The mesh must be found on its optimal plan, stay there until no late message is left, and deliver."""
        timeline = self._timeline
        give_up_s = STORM_S + _PATIENCE_LEASES * self.storm.lease_s + _PATIENCE_S
        since_s, problem = None, None
        while timeline.now_s < give_up_s:
            timeline.run_until(timeline.now_s + _GLANCE_S)
            if problem := next(self._unsettled(), None):
                since_s = None
                continue
            since_s = since_s or timeline.now_s
            if timeline.now_s > self._backend.weather.last_straggler_s:
                problem = next(self._measure(), None) or next(self._unsettled(), None)
                if not problem:
                    return since_s - STORM_S
                since_s = None
        self._fail("recovery", f"no recovery: {problem}")
        return None

    def _unsettled(self) -> Iterator[str]:
        controller = self._testbed.controller
        assert controller, "the calm starts it"
        if not controller.plan:
            yield "no plan is in force"
            return
        for node, agent in self._testbed.agents.items():
            if agent.silent:
                yield f"{node} is silent: {agent.silent}"
            if agent.epoch != controller.epoch:
                yield f"{node} runs plan {agent.epoch}, not {controller.epoch}"
        status = controller.status(self._backend.controller_now_s())
        if status["planning"]:
            yield "the controller is still planning"
        yield from (f"cells of {node['id']} are withheld" for node in status["nodes"] if node["withheld_cells"])
        yield from self._oracle.shortfalls(controller.plan, controller.policy)

    def _measure(self) -> Iterator[str]:
        """Over two frames, once traffic has had a frame for each hop."""
        timeline, plan = self._timeline, self._testbed.controller and self._testbed.controller.plan
        assert plan, "the mesh has settled"
        frame_s = plan.frame.duration_s
        hops = max((len(route.path) - 1 for routes in plan.routes.values() for route in routes), default=0)
        samples = []
        for frames in (hops, 2):
            timeline.run_until(timeline.now_s + frames * frame_s)
            self._medium.settle(timeline.now_s)
            samples.append(self._traffic.delivered_mbit)
        before, after = samples
        return undelivered(plan, {node: (after[node] - before[node]) / (2 * frame_s) for node in after})

    def _count_air(self, when: str) -> None:
        self._counts[f"radio_seconds_{when}"] = round(self._medium.on_air_s)
        self._counts[f"delivered_mbit_{when}"] = round(sum(self._traffic.delivered_mbit.values()))

    def _hear_controller(self, event: actions.ControllerEvent) -> None:
        if isinstance(event, actions.PlanActive):
            self._counts["plan_changes"] += bool(self._plan and self._plan.frame.slots != event.plan.frame.slots)
            self._plan = event.plan
            self._traffic.resize_queues(event.plan.frame.duration_s)
        elif isinstance(event, actions.PolicyChanged):
            self._counts["policy_swaps"] += 1
        elif isinstance(event, actions.PlanningFailed):
            self._fail("planning", f"planning failed: {event.reason}")
        self._faults.hear(event)
        self.trace.emit(self._timeline.now_s, event.name, **event.details())

    def _watch(self, record: Record) -> None:
        if record["event"] == "radio.collision":
            links = " and ".join("-".join(link) for link in record["links"])
            self._fail("collision", f"collision of {links} on channel {record['channel']}")
        else:
            self._counts["primary_user_arrivals"] += 1
            self._counts["primary_user_arrivals_on_a_channel_in_use"] += record["cells"] > 0

    def _fail(self, kind: str, reason: str) -> None:
        self._failures.setdefault(kind, f"at {self._timeline.now_s:.2f} s, {reason}")
