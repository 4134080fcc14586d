"""Runs one seed's storm, and judges from outside the controller whether the mesh stayed safe and recovered."""

import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fairmesh.control import actions
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import load_plugins
from fairmesh.results.trace import Record, run_start
from fairmesh.run.faults.backend import StormBackend
from fairmesh.run.faults.injector import FaultInjector
from fairmesh.run.faults.storm import STORM_S, draw_storm
from fairmesh.run.meters import frames_to_fill
from fairmesh.run.testbed import Testbed, declared_settings
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.common.text import listed
from fairmesh_agent.runtime.core import LEASE_ENDED

MAX_EXPOSURE_S = 0.1

_SETTLE_PERIOD_S = 0.02
_CHECK_PERIOD_S = 0.1
_OPTIMUM_TOLERANCE = 1e-3
_DELIVERED_SHARE = 0.95
_RECOVERY_LEASES, _RECOVERY_S = 4, 6.0
"""The time allowed for recovery is the sum of the two."""


@dataclass(frozen=True)
class TrialOutcome:
    seed: int
    failures: tuple[str, ...]
    collisions: int
    longest_exposure_s: float
    recovery_s: float | None
    """The time from the end of the faults until the mesh was on its optimal plan and stayed there."""
    counts: Counter[str]


class Trial:
    """Subscribe to `trace`, then call `run` once."""

    def __init__(self, seed: int, summed_power: bool = False) -> None:
        self.storm = storm = draw_storm(seed, summed_power)
        scenario, policy = storm.scenario, storm.policy
        self._seed = seed
        self._give_up_s = STORM_S + _RECOVERY_LEASES * storm.lease_s + _RECOVERY_S
        self._counts = Counter[str]()
        self._failures: dict[str, str] = {}
        """The first failure of each kind."""
        self._backend = StormBackend(storm, seed, self._on_controller_event, self._counts, self._fail)
        self._timeline = self._backend.timeline
        controller, agents = declared_settings(scenario.network, policy, storm.lease_s)
        settings = (controller, replace(agents, hold_off_s=storm.hold_off_s, max_hold_off_s=2 * storm.hold_off_s))
        self._testbed = testbed = Testbed(scenario, policy, seed, self._backend, settings=settings)
        self.trace, self._medium, self._traffic = testbed.trace, testbed.medium, testbed.traffic
        self._faults = FaultInjector(storm, testbed, self._backend, self._counts, self._fail)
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
                if recovery_s is not None:
                    self._await_replies()
                    self._stall_disk()
            except Exception as error:  # a core that raises has failed this seed, and the other seeds still count
                place = traceback.extract_tb(error.__traceback__)[-1]
                self._fail("crash", f"{error!r} in {Path(place.filename).name}, line {place.lineno}")
        end_s = self._timeline.now_s
        self._testbed.finish(end_s)
        self.trace.emit(end_s, "run.end")
        self._count_air("in_all")
        self._counts["simulated_seconds"] = round(end_s)
        self._counts["large_meshes"] = int(self.storm.is_large)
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
        self._testbed.schedule_primary_users(STORM_S)
        timeline.every(_SETTLE_PERIOD_S, lambda: self._medium.settle(timeline.now_s), first_s=_SETTLE_PERIOD_S)
        self._faults.begin()

    def _recover(self) -> float | None:
        """Wait until the mesh is on its optimal plan, stays there until no delayed message is left, and delivers."""
        timeline = self._timeline
        oracle = RecoveryOracle(self._backend.file.scenario, self.storm.scenario.free_channels(STORM_S))
        since_s, problem = None, None
        while timeline.now_s < self._give_up_s:
            timeline.run_until(timeline.now_s + _CHECK_PERIOD_S)
            if problem := next(self._unsettled(oracle), None):
                since_s = None
                continue
            since_s = since_s or timeline.now_s
            if timeline.now_s > self._backend.network.last_arrival_s:
                problem = next(self._undelivered(), None) or next(self._unsettled(oracle), None)
                if not problem:
                    return since_s - STORM_S
                since_s = None
        self._fail("recovery", f"no recovery: {problem}")
        return None

    def _await_replies(self) -> None:
        timeline, operator = self._timeline, self._faults.operator
        while operator.unanswered and timeline.now_s < self._give_up_s:
            timeline.run_until(timeline.now_s + _CHECK_PERIOD_S)
        for command in operator.unanswered:
            self._fail("request", f"{command} was never answered")

    def _stall_disk(self) -> None:
        """Change the policy on a stalled disk. No message is lost any more, so only the disk could end a lease."""
        timeline, controller = self._timeline, self._testbed.controller
        if not controller or not self.storm.last_stall_s:
            return
        self._counts["disk_stalls_after_recovery"] += 1
        self._backend.disk.write_s = self.storm.last_stall_s
        self._faults.operator.ask(
            "set_policy", {"allocator": "mba" if controller.policy.allocator != "mba" else "mmba"}
        )
        end_s = timeline.now_s + self.storm.last_stall_s
        while timeline.now_s < end_s:
            timeline.run_until(timeline.now_s + _SETTLE_PERIOD_S)
            for node in controller.scenario.nodes:
                if self._testbed.agents[node.id].silent == LEASE_ENDED:
                    self._fail("lease", f"the lease of {node.id} lapsed while the disk was stalled")

    def _unsettled(self, oracle: "RecoveryOracle") -> Iterator[str]:
        controller = self._testbed.controller
        assert controller, "it is restarted when the storm ends"
        if not controller.plan:
            yield "no plan is in force"
            return
        for node, agent in self._testbed.agents.items():
            if node not in oracle.free:
                if not agent.silent:
                    yield f"{node} was removed, and is not silent"
                continue
            if agent.silent and oracle.free[node]:
                yield f"{node} is silent: {agent.silent}"
            if not agent.silent and not oracle.free[node]:
                yield f"{node} has no free channel, and is not silent"
            if agent.epoch != controller.epoch:
                yield f"{node} runs plan {agent.epoch}, not {controller.epoch}"
        status = controller.status(self._backend.controller_now_s())
        if status["replan_owed_s"] is not None or (status["planning"] and not self._backend.has_hung_trial):
            yield "the controller is still planning"
        yield from (f"cells of {node['id']} are withheld" for node in status["nodes"] if node["withheld_cells"])
        yield from oracle.shortfalls(controller.plan, controller.policy)

    def _undelivered(self) -> Iterator[str]:
        """Name the routers that deliver too little over two frames, once the queues have filled."""
        timeline, plan = self._timeline, self._testbed.controller and self._testbed.controller.plan
        assert plan, "the mesh has settled"
        frame_s = plan.frame.duration_s
        samples = []
        for frames in (frames_to_fill(plan), 2):
            timeline.run_until(timeline.now_s + frames * frame_s)
            self._medium.settle(timeline.now_s)
            samples.append(self._traffic.delivered_mbit)
        before, after = samples
        for node, mbps in plan.frame.bandwidth_mbps.items():
            delivered_mbps = (after[node] - before[node]) / (2 * frame_s)
            if delivered_mbps < _DELIVERED_SHARE * mbps - 1e-6:
                yield f"{node} delivers {delivered_mbps:.3f} of its {mbps:.3f} Mb/s"

    def _count_air(self, when: str) -> None:
        self._counts[f"radio_seconds_{when}"] = round(self._medium.on_air_s)
        self._counts[f"delivered_mbit_{when}"] = round(sum(self._traffic.delivered_mbit.values()))

    def _on_controller_event(self, event: actions.ControllerEvent) -> None:
        if isinstance(event, actions.PlanActive):
            last = self._testbed.plan
            self._counts["plan_changes"] += bool(last and last.frame.slots != event.plan.frame.slots)
            self._testbed.plan_began(event.plan)
        elif isinstance(event, actions.PolicyChanged):
            self._counts["policy_swaps"] += 1
        elif isinstance(event, actions.PlanningFailed) and not self._faults.operator.is_cancelling:
            self._fail("planning", f"planning failed: {event.reason}")
        self._faults.on_controller_event(event)
        self.trace.emit(self._timeline.now_s, event.name, **event.details())

    def _watch(self, record: Record) -> None:
        if record["event"] == "radio.collision":
            links = " and ".join("-".join(link) for link in record["links"])
            harm = f", which leaves {record['sinr_db']} dB for {record['mbps']} Mb/s" if "sinr_db" in record else ""
            self._fail("collision", f"collision of {links} on channel {record['channel']}{harm}")
        else:
            self._counts["primary_user_arrivals"] += 1
            self._counts["primary_user_arrivals_on_a_channel_in_use"] += record["cells"] > 0

    def _fail(self, kind: str, reason: str) -> None:
        self._failures.setdefault(kind, f"at {self._timeline.now_s:.2f} s, {reason}")


class RecoveryOracle:
    """Compares the plan in force with one that a fresh planner makes for the final scenario and the true spectrum."""

    def __init__(self, scenario: Scenario, free: FreeChannels) -> None:
        self._scenario = scenario
        self.free = {node.id: free[node.id] & scenario.allowed_channels(node) for node in scenario.nodes}
        self._fresh: tuple[Policy, Plan] | None = None

    def shortfalls(self, plan: Plan, policy: Policy) -> Iterator[str]:
        if not self._fresh or self._fresh[0] != policy:
            self._fresh = (policy, Planner(self._scenario).plan(policy, self.free))
        fresh = self._fresh[1]
        if (plan.allocator, plan.frame.slot_us) != (policy.allocator, policy.slot_us):
            yield "the plan in force is that of an earlier policy"
        if plan.unreachable != fresh.unreachable:
            yield f"the plan leaves out [{listed(plan.unreachable)}], and a fresh one [{listed(fresh.unreachable)}]"
        if plan.status != fresh.status:
            yield f"the plan is {plan.status}, and a fresh one {fresh.status}"
        merit, best = self._merit(plan, policy), self._merit(fresh, policy)
        if not np.allclose(merit, best, rtol=_OPTIMUM_TOLERANCE, atol=1e-6):
            yield f"the plan's merit is {merit}, and a fresh one's {best}"
        yield from plan_faults(self._scenario, plan, self.free)

    def _merit(self, plan: Plan, policy: Policy) -> tuple[float, ...]:
        """Compare plans by merit, since equally good ones may share out differently. No demand in a storm is 0."""
        weights, shares = {node.id: node.weight for node in self._scenario.nodes}, plan.ideal.bandwidth_mbps
        levels = [mbps / weights.get(node, 1.0) for node, mbps in shares.items()]
        return load_plugins(policy)[0].merit(np.array(list(shares.values()) or [0.0]), np.array(levels or [0.0]))
