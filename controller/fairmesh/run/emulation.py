"""Runs a scenario on an emulated mesh, carries out its events, and measures what it delivers."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from typing import Any, Literal

from fairmesh.control import actions
from fairmesh.emulation.deliveries import DeliveryChange, Playback
from fairmesh.emulation.netns.mesh import LagMonitor, PacketMesh
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.emulation.random_streams import seed_of_run
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.plan import Plan
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.model.scenario import Event, Scenario
from fairmesh.planning.planner import check_policy
from fairmesh.results.result import KEPT_EVENTS, MAX_EVENTS, RunReport
from fairmesh.results.trace import Record, Subscriber, run_start
from fairmesh.results.wording import lateness_note, notes_on, packet_notes
from fairmesh.run.air_scenario import air_notes, check_air
from fairmesh.run.backend import Backend
from fairmesh.run.console import Console
from fairmesh.run.events import check_added, check_signal_events, checked_swaps, policy_after, too_late_note
from fairmesh.run.loopback import RealBackend
from fairmesh.run.meters import DeliveryMeter, Sampler
from fairmesh.run.skipping import Skipper, can_repeat
from fairmesh.run.testbed import Mover, NodeOverrides, Testbed, declared_settings
from fairmesh.run.virtual import VirtualBackend
from fairmesh_agent.common.errors import InputError

Clock = Literal["real", "virtual"]

MAX_DURATION_S = 1e6
"""Beyond this, floating-point times are too coarse for the nanosecond to which the medium judges collisions."""

_PROGRESS_PERIOD_S = 0.5


class Emulation:
    """Subscribe to `trace`, then call `run` once. It shares nothing with other emulations.

    Routers and links are sampled every `interval_s`, by default once a frame, and `series` keeps those rows in the
    result. `keep_time_limit` holds a virtual run's planner to the policy's limit, at the cost of repeatability.
    With `netns` the mesh carries the packets of real programs instead of the scenario's traffic, one run at a time.
    `air` changes links' deliveries as `link` events do, but is not recorded. `air_source` names it in a note.
    With `air_scenario`, frames arrive as its `radio` and `signals` allow, while the controller knows only `scenario`.
    Without `skip`, a virtual run works through every slot, even where nothing can change. Only its speed differs.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        duration_s: float,
        clock: Clock = "virtual",
        seed: int = 0,
        run: int = 0,
        *,
        interval_s: float | None = None,
        series: bool = False,
        keep_time_limit: bool = False,
        overrides: NodeOverrides | None = None,
        netns: NetnsOptions | None = None,
        air: Iterable[DeliveryChange] = (),
        air_source: str | None = None,
        air_scenario: Scenario | None = None,
        skip: bool = True,
    ) -> None:
        if not 0 < duration_s <= MAX_DURATION_S:
            raise InputError(f"the duration must be above 0 and at most {MAX_DURATION_S:,.0f} s, not {duration_s:g}")
        slot_s = policy.slot_us / 1e6
        self._interval_s = policy.slots * policy.slot_us / 1e6 if interval_s is None else interval_s
        if not slot_s <= self._interval_s < math.inf:
            raise InputError(f"the interval must be finite and at least a slot ({slot_s:g} s), not {interval_s:g}")
        if run < 0:
            raise InputError(f"the run number must be at least 0, not {run}")
        for place, cause in scenario_faults(scenario):
            raise InputError(f"scenario {scenario.name!r}, {place}: {cause}")
        check_policy(policy)
        policies = [policy, *checked_swaps(scenario.events, policy)]
        if air_scenario:
            check_air(scenario, air_scenario)
        check_signal_events(scenario, air_scenario or scenario)
        notes = list(air_notes(scenario, air_scenario)) if air_scenario else []
        if netns:
            if clock != "real":
                raise InputError("--netns needs --clock real, since real programs keep real time")
            scenario, air_scenario = netns.scaled(scenario), air_scenario and netns.scaled(air_scenario)
        self._air = air_scenario
        self._scenario, self._policy, self._duration_s = scenario, policy, duration_s
        self._clock, self._seed, self._run = clock, seed, run
        draws = seed_of_run(seed, run)
        backend = RealBackend if clock == "real" else VirtualBackend
        self._backend: Backend = backend(scenario, policy, draws, self._on_controller_event)
        self._backend.keep_time_limit = keep_time_limit
        self._timeline = self._backend.timeline
        settings = declared_settings(scenario.network, max(policies, key=lambda one: one.slot_us))
        self._fits_lease = settings[0].check_fits
        # A user's own radios and sensors may do anything in any slot.
        skip &= (
            clock == "virtual" and can_repeat(scenario) and not (overrides and (overrides.radios or overrides.sensors))
        )
        self._testbed = testbed = Testbed(
            scenario, policy, draws, self._backend, overrides, netns, settings, air_scenario, skip
        )
        self._has_own_sources = bool(overrides and overrides.sources)
        """A script may change these at any time, so their traffic is never carried late."""
        self.skipper = Skipper(self._backend, testbed.medium) if skip else None
        self.trace, self.packets = testbed.trace, testbed.packets
        self._medium, self._traffic = testbed.medium, testbed.traffic
        self._meter = DeliveryMeter(self._timeline, testbed.count_delivered_mbit)
        self._sampler = Sampler(self._traffic, self._medium.deliveries.tallies, self.trace)
        self._events = deque[Record](maxlen=MAX_EVENTS)
        self.trace.subscribe(self._events.append, *KEPT_EVENTS)
        self._mover = Mover(testbed, self._backend)
        self._rows: dict[str, list[Record]] = {"node.sample": [], "link.sample": []}
        if series:
            self.trace.subscribe(lambda record: self._rows[record.pop("event")].append(record), *self._rows)
        self._intervals = 0
        """How many have been sampled."""
        self._added: list[Event] = []
        self._upcoming_swaps = [event for event in scenario.events if event.do == "policy"]
        self._pending_changes: list[dict[str, Any]] = []
        """Changes of policy that the controller is still planning for."""
        self._incidents: dict[str, None] = dict.fromkeys(notes)
        """Notes on what went wrong or was changed by hand, each once and in order."""
        if air_source:
            self._incidents[f"the air followed {air_source}, so the scenario alone does not repeat this run"] = None
        self._playback = Playback(air, self._medium.deliveries)
        self._silences = Counter[str | None]()
        """How often a running agent was found silent, by reason, or free to send (None)."""

    @property
    def endpoint(self) -> str | None:
        """Where operators reach the controller of a real-clock run, from `run.start` on."""
        return self._backend.endpoint

    @property
    def plan(self) -> Plan | None:
        return self._testbed.plan

    @property
    def delivered_mbit(self) -> Mapping[str, float]:
        """What has reached the gateways from each router so far."""
        self._medium.catch_up()
        return self._traffic.delivered_mbit

    @property
    def now_s(self) -> float:
        return self._timeline.now_s

    def at(self, at_s: float, callback: Callable[[], object]) -> None:
        """Call back at that time of the run, or at once if it has passed. The samples up to then come first."""

        def call() -> None:
            self._medium.catch_up()
            self._sample()
            callback()

        if at_s < self._duration_s:
            self._timeline.at(at_s, call)

    def add_event(self, event: Event, plugins: LocalPlugins) -> None:
        """Add an event during the run. Its time must not have passed."""
        check_added(event, self._air or self._scenario, bool(self._scenario.primary_users))
        if event.do == "policy":
            self._testbed.use_plugins(plugins)
            policy = self._testbed.policy
            for changes in self._pending_changes:
                policy = policy.changed(changes)
            check_policy(policy := policy_after(event, policy, self._upcoming_swaps))
            self._fits_lease(policy)
            self._upcoming_swaps.append(event)
        if event.at_s < self._duration_s:
            self._added.append(event)
            self._timeline.at(event.at_s, self._carry_out, event)
        elif event.at_s == self.now_s:
            self._incidents[too_late_note(event)] = None

    def subscribe(self, subscriber: Subscriber, sources: tuple[str, ...]) -> None:
        self.trace.subscribe(subscriber, *sources)

    def end_interval_at(self, at_s: float) -> None:
        """Also sample routers and links at this slot boundary, so that no interval spans it."""
        self._timeline.at(at_s + self._policy.slot_us / 2e6, self._sample, round(at_s, 9))

    def console(self) -> Console:
        """Make the dashboard's handle for watching and changing the run. Call it once, before `run`."""
        if not isinstance(self._backend, RealBackend):
            raise InputError("--http needs --clock real, since nobody can watch a virtual run")
        return Console(self._backend, self._testbed, self._duration_s, self._carry_out, self._incidents.setdefault)

    def run(self) -> RunReport:
        end_s = self._duration_s
        self._schedule()
        with ExitStack() as stack:
            stack.enter_context(closing(self._testbed))
            if self.packets:
                self._open_packets(stack.enter_context(closing(self.packets)))
            stack.enter_context(closing(self._backend))
            self._switch_on()
            self._backend.run_until(end_s)
            self._stop_skipping()
            self._testbed.finish(end_s)
            self._traffic.run_uplinks(end_s)
            self._sampler.sample(end_s)
            return self._report(end_s)

    def _report(self, end_s: float) -> RunReport:
        self.trace.emit(end_s, "run.end")
        if self._pending_changes:
            self._incidents["the run ended before a change of policy had yielded a plan"] = None
        periods = self._meter.periods(end_s)
        late_fraction = self._backend.late_s / (end_s * len(self._scenario.nodes))
        near_time_limit = self._clock == "virtual" and not self._backend.repeatable
        notes = list(notes_on(periods, self._incidents, self._silences, near_time_limit))
        packets = None
        if self.packets:
            packets = self.packets.report(self.plan)
            notes += [*self.packets.notes(), *packet_notes(packets, self._traffic.sent_mbit)]
        if lateness := lateness_note(late_fraction, packets, end_s):
            notes.append(lateness)
        return RunReport(
            scenario=self._scenario.model_copy(update={"events": (*self._scenario.events, *self._added)}),
            policy=self._policy.model_dump(),
            measured=True,
            clock=self._clock,
            seed=self._seed,
            duration_s=end_s,
            periods=periods,
            mean_mbps={node: mbit / end_s for node, mbit in self.delivered_mbit.items()},
            sent_mbit=self._traffic.sent_mbit,
            dropped_mbit=self._traffic.dropped_mbit,
            queued_mbit=self._traffic.queued_mbit(),
            collisions=self._medium.collisions,
            longest_exposure_s=self._medium.longest_exposure_s,
            late_fraction=late_fraction,
            notes=tuple(notes),
            kept_up=not lateness,
            packets=packets,
            run=self._run,
            repeatable=self._backend.repeatable,
            totals=self._sampler.totals(end_s),
            nodes=tuple(self._rows["node.sample"]),
            links=tuple(self._rows["link.sample"]),
            events=tuple(self._events),
            air=self._air,
        )

    def _open_packets(self, packets: PacketMesh) -> None:
        self._backend.packet_shells = packets.open(self._medium)
        slot_s, nodes = self._policy.slot_us / 1e6, len(self._scenario.nodes)
        self._timeline.every(slot_s, packets.update_wire, first_s=slot_s / 2)
        pace = LagMonitor(self.trace, lambda: max(self._backend.late_s / nodes, packets.behind_s))
        self.trace.subscribe(lambda record: pace.check(record["t"]), "run.progress")

    def _schedule(self) -> None:
        timeline, slot_s = self._timeline, self._policy.slot_us / 1e6
        self._testbed.schedule_primary_users(self._duration_s)
        self.trace.subscribe(self._note_disturbance, "scenario.event", "primary_user.arrive")
        for event in self._scenario.events:
            if event.at_s < self._duration_s:
                timeline.at(event.at_s, self._carry_out, event)
        # These run in the middle of a slot, when no agent is waiting for the machine.
        timeline.every(slot_s, self._settle, first_s=slot_s / 2)
        timeline.every(_PROGRESS_PERIOD_S, self._report_progress, first_s=_PROGRESS_PERIOD_S + slot_s / 2)
        timeline.every(self._interval_s, self._sample, first_s=self._interval_s + slot_s / 2)

    def _settle(self) -> None:
        now_s = self._timeline.now_s
        self._medium.advance(now_s)
        if self._playback.is_due(now_s) or self._has_own_sources:
            self._medium.catch_up()
            self._playback.play_until(now_s)
        if self.skipper:
            self.skipper.try_to_skip()

    def _stop_skipping(self) -> None:
        if self.skipper:
            self.skipper.wake()

    def _sample(self, also_s: float | None = None) -> None:
        """Sample an interval half a slot after its end, when its last turn is surely over, or for an earlier call."""
        now_s = self._timeline.now_s
        while (end_s := round((self._intervals + 1) * self._interval_s, 9)) <= round(now_s, 9):
            self._intervals += 1
            self._sample_until(end_s)
        if also_s is not None:
            self._sample_until(also_s)

    def _sample_until(self, end_s: float) -> None:
        self._medium.settle(self._timeline.now_s)
        self._traffic.run_uplinks(end_s)
        self._sampler.sample(end_s)

    def _switch_on(self) -> None:
        self._testbed.controller_up()
        timing = {"duration_s": self._duration_s, "interval_s": self._interval_s}
        start = run_start(self._scenario, self._policy, self._clock, seed=self._seed, run=self._run, **timing)
        if self._air:
            start["air"] = self._air.model_dump(mode="json", exclude_defaults=True)
        self.trace.emit(0.0, "run.start", **start)
        for node in self._scenario.nodes:
            self._testbed.node_up(node.id)

    def _carry_out(self, event: Event) -> None:
        now_s, testbed, network = self._timeline.now_s, self._testbed, self._backend.network
        self._stop_skipping()
        self.trace.emit(now_s, "scenario.event", **event.model_dump(exclude={"at_s"}, exclude_none=True))
        match event.do, event.node:
            case "policy", _:
                self._upcoming_swaps.remove(event)
                self._ask_for_policy(event.policy_changes)
            case "move", str(node):
                pending, self._pending_changes = self._pending_changes, []
                self._mover.move(event, node)
                for changes in pending:
                    self._ask_for_policy(changes)
            case "node_down", str(node):
                self._mover.node_down(node)
            case "node_up", str(node):
                self._mover.node_up(node)
            case "partition", str(node):
                network.partition(node)
            case "heal", str(node):
                network.heal(node)
            case "link", _ if event.a and event.b:
                self._medium.settle(now_s)
                if event.delivery is not None:
                    self._medium.deliveries.change(event.a, event.b, event.channel, event.delivery)
                if event.dbm is not None:
                    self._medium.change_signal(event.a, event.b, event.channel, event.dbm, now_s)
            case "controller_down", _:
                self._pending_changes.clear()
                testbed.controller_down()
            case "controller_up", _:
                testbed.controller_up()

    def _ask_for_policy(self, changes: dict[str, Any]) -> None:
        self._pending_changes.append(changes)
        if not self._testbed.set_policy(changes):
            self._note_refusal("the controller was down")

    def _note_disturbance(self, record: Record) -> None:
        if record.get("cells") or record.get("do") in ("node_down", "partition", "controller_down", "move", "link"):
            self._meter.disturb()

    def _on_controller_event(self, event: actions.ControllerEvent) -> None:
        if isinstance(event, actions.MeshMeasured) and not self.trace.wants(event.name):
            return  # its figures are worked out on demand
        now_s, details = self._backend.now_s(), event.details()
        if isinstance(event, actions.PlanActive):
            self._testbed.plan_began(event.plan)
            slot_s = event.plan.frame.slot_us / 1e6
            self._meter.plan_began(event.epoch, event.plan, math.floor(now_s / slot_s + 1e-6) * slot_s)
            details |= event.figures()
        elif isinstance(event, actions.ControllerResumed) and self.plan and event.epoch:
            self._timeline.at(now_s + event.wait_s, self._restart_measuring, event.epoch, self.plan)
        elif isinstance(event, actions.PolicyChanged):
            del self._pending_changes[:1]
        elif isinstance(event, actions.PlanningFailed):
            # A refused policy change leaves no planning error behind, and is no reason to stop.
            controller = self._testbed.controller
            if not controller or controller.status(now_s)["planning_error"] != event.reason:
                self._note_refusal(event.reason, event.job)
                return
            if self.plan is None:
                raise event.error
            self._incidents[f"planning failed during the run: {event.reason}"] = None
        self.trace.emit(now_s, event.name, **details)

    def _restart_measuring(self, epoch: int, plan: Plan) -> None:
        """Leave an outage out of the figures of a resumed plan, which is not announced again."""
        if plan is self.plan and self._testbed.controller:
            slot_s = plan.frame.slot_us / 1e6
            self._meter.plan_began(epoch, plan, math.floor(self._timeline.now_s / slot_s) * slot_s)

    def _note_refusal(self, reason: str, job: int | None = None) -> None:
        del self._pending_changes[:1]
        self._incidents[f"a change of policy was refused: {reason}"] = None
        self.trace.emit(self._backend.now_s(), "policy.refused", reason=reason, job=job)

    def _report_progress(self) -> None:
        self._silences.update(core.silent for core in self._testbed.agents.values())
        total_mbit = round(self._testbed.total_delivered_mbit(), 6)
        collisions = self._medium.collisions
        self.trace.emit(self._timeline.now_s, "run.progress", delivered_mbit=total_mbit, collisions=collisions)
