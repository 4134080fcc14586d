"""Runs an experiment on a live testbed, as one of its operators. Its records come from polling the controller."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from fairmesh.control.operators.client import Operator
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.model.scenario import Event, NetworkFaults, Scenario, Sensing
from fairmesh.results.display import print_notice
from fairmesh.results.result import MAX_EVENTS, Period, RunReport
from fairmesh.results.trace import LIVE_SOURCES, Record, Subscriber, Trace, run_start
from fairmesh.run.events import checked_swaps, policy_after, too_late_note
from fairmesh.run.live_checks import LivePolicyCheck, check_no_objects
from fairmesh.run.live_events import Status, status_events
from fairmesh.run.live_meter import PATIENCE_PERIODS, LiveMeter
from fairmesh.run.live_traffic import FlowKey, LiveTraffic, orders_of
from fairmesh.run.request import RunRequest
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.messages import TrafficOrder
from fairmesh_agent.runtime.slew import steady_s

_POLL_S = 0.1
_POLL_SHARE = 0.2
"""The largest part of its time that the controller should spend on status requests, which are slow in a large mesh."""
_COUNTS_A_PERIOD = 3
_LONGEST_WAIT_S = 5.0
_DISTURBANCES = ("node.lost", "channels.changed", "alarm.raised")
_SAMPLES = {"node.sample", "link.sample"}
_PLANNED_ONLY = "so no traffic is generated, and all figures are planned ones"


def run_live(
    request: RunRequest, endpoint: str, key: Path | None, interval_s: float | None, on_progress: Callable[[float], None]
) -> RunReport:
    choosers: list[Policy | Event] = [request.policy, *request.scenario.events]
    for chooser in choosers:
        check_no_objects(chooser, request.policy.local_plugins)
    if interval_s is not None and not 0 < interval_s < math.inf:
        raise InputError(f"the interval must be finite and above 0, not {interval_s:g}")
    operator = Operator(endpoint, key=key)
    status = operator.status()
    _check_nodes_match(request.scenario, status, operator.endpoint)
    check = LivePolicyCheck(operator, status["policy"])
    checked_swaps(request.scenario.events, _first_policy(request, status), check.fully)
    return _LiveRun(request, operator, status, check).run(interval_s, on_progress)


def _first_policy(request: RunRequest, status: Status) -> Policy:
    return Policy.model_validate(status["policy"]).changed({"settings": {}, **request.policy_changes})


class _LiveRun:
    def __init__(self, request: RunRequest, operator: Operator, status: Status, check: LivePolicyCheck) -> None:
        self._request, self._operator, self._status, self._check = request, operator, status, check
        self._original_policy: dict[str, Any] = status["policy"]
        self._policy_touched = False
        self._trace = Trace()
        self._events = deque[Record](maxlen=MAX_EVENTS)
        self._trace.subscribe(self._events.append, "alarm.raised", "alarm.cleared")
        self._disturbed_s: list[float] = []
        self._trace.subscribe(lambda record: self._disturbed_s.append(record["t"]), *_DISTURBANCES)
        for subscriber, sources in request.subscribers:
            self._trace.subscribe(subscriber, *sources)
        self._hears_samples = any(_SAMPLES & {*sources} for _, sources in request.subscribers)
        self._policy = _first_policy(request, status)
        """As the swaps so far have asked for it."""
        self._has_ended = False
        self._order = itertools.count()
        self._calls: list[tuple[float, int, Callable[[], object]]] = []
        self._swaps_due: list[tuple[float, int, Event]] = []
        for at_s, callback in request.calls:
            self.at(at_s, callback)
        for event in request.scenario.events:
            if event.do == "policy" and event.at_s < request.duration_s:
                heapq.heappush(self._swaps_due, (event.at_s, next(self._order), event))
        # A swap returns only once its plan is in force, and the watching must go on meanwhile.
        self._swapper = ThreadPoolExecutor(1, "swaps")
        self._swaps = deque[Future[Status]]()
        self._periods: list[Period] = []
        self._notes: list[str] = []
        self._began_s = self._counted_s = 0.0
        # A controller that counts nothing may not tell the addresses either.
        self._addresses = {node["id"]: int(IPv4Address(node.get("address", 0))) for node in status["nodes"]}
        self._orders = orders_of(request, self._addresses)
        self._meter: LiveMeter | None = None

    def run(self, interval_s: float | None, on_progress: Callable[[float], None]) -> RunReport:
        request, traffic = self._request, None
        request.on_start(self)
        with ExitStack() as stack:
            self._meter = meter = self._open_meter()
            if meter and self._orders:  # first, so that a script which is refused has changed nothing
                traffic = stack.enter_context(closing(LiveTraffic(self._operator)))
            for limitation in _limitations(request, self._status):
                self._note(limitation)
            stack.callback(self._restore)
            stack.callback(self._swapper.shutdown, cancel_futures=True)
            policy = self._set_first_policy()
            if traffic:
                stack.callback(traffic.close)  # before the wait for the testbed's own policy
                traffic.start(list(self._orders.values()))
            self._start(policy, interval_s)
            self._watch(on_progress)
        if not self._periods:
            self._note("no plan was in force")
        settings = (policy.model_dump(), "live", request.seed, request.run, request.duration_s)
        report = RunReport(request.scenario, *settings, tuple(self._periods), (), events=tuple(self._events))
        if meter:
            report = meter.measured(report, self._disturbed_s)
            for caveat in _caveats(report, meter, self._orders, traffic.trouble if traffic else None):
                self._note(caveat)
        return replace(report, notes=tuple(self._notes))

    @property
    def now_s(self) -> float:
        return steady_s() - self._began_s

    def at(self, at_s: float, callback: Callable[[], object]) -> None:
        if at_s < self._request.duration_s:
            heapq.heappush(self._calls, (at_s, next(self._order), callback))

    def add_event(self, event: Event, plugins: LocalPlugins) -> None:
        if event.do != "policy":
            raise InputError(f"only an emulation can provide {event.do} events, and this is a live testbed")
        check_no_objects(event, plugins)
        self._check.quickly(policy_after(event, self._policy, (swap for _, _, swap in self._swaps_due)))
        if event.at_s < self._request.duration_s and not self._has_ended:
            heapq.heappush(self._swaps_due, (event.at_s, next(self._order), event))
        elif event.at_s <= self.now_s:
            self._note(too_late_note(event))

    def subscribe(self, subscriber: Subscriber, sources: tuple[str, ...]) -> None:
        if LIVE_SOURCES.isdisjoint(sources):
            raise InputError(f"a live testbed does not report {', '.join(sources)}")
        self._hears_samples |= bool(_SAMPLES & {*sources})
        self._trace.subscribe(subscriber, *sources)

    def _open_meter(self) -> LiveMeter | None:
        routers = {self._addresses[node.id]: node.id for node in self._request.scenario.nodes if not node.gateway}
        if "measured" not in self._status:
            self._note(f"the controller is of a release that counts nothing, {_PLANNED_ONLY}")
            return None
        meter = LiveMeter(self._operator, routers, self._trace)
        if meter.period_s > max(self._request.duration_s, _LONGEST_WAIT_S):
            self._note(f"with this controller's lease, agents count only every {meter.period_s:g} s, {_PLANNED_ONLY}")
            return None
        if meter.has_test_traffic and not self._orders:
            self._note("another script is running traffic on this testbed, and the figures include it")
        return meter

    def _set_first_policy(self) -> Policy:
        if (policy := self._policy) != Policy.model_validate(self._original_policy):
            self._policy_touched = True
            self._status = self._operator.set_policy({"settings": {}, **self._request.policy_changes})
        return policy

    def _start(self, policy: Policy, interval_s: float | None) -> None:
        """Time starts once the first policy is in force and the traffic flows."""
        request, self._began_s = self._request, steady_s()
        if meter := self._meter:
            frame_s = policy.slots * policy.slot_us / 1e6
            saturating = {flow for flow, order in self._orders.items() if order.kind == "saturating"}
            self._began_s = meter.begin(request.duration_s, interval_s or frame_s, self._orders, saturating)
            if interval_s and not math.isclose(interval_s, meter.interval_s):
                self._note(f"agents count every {meter.period_s:g} s, so the rows are {meter.interval_s:g} s apart")
            self._count_while(lambda: self.now_s < 0, 0.0)
            self._read_status()
        settings = {"seed": request.seed, "run": request.run, "duration_s": request.duration_s}
        start = run_start(request.scenario, policy, "live", **settings, interval_s=meter and meter.interval_s)
        self._trace.emit(0.0, "run.start", **start)
        self._publish(0.0, None)

    def _watch(self, on_progress: Callable[[float], None]) -> None:
        end_s, poll_s = self._request.duration_s, _POLL_S
        while self._swaps_due or self.now_s < end_s:
            due_s = min(end_s, poll_s, *self._next_times_s())
            time.sleep(max(0.0, min(due_s - self.now_s, _POLL_S)))
            self._run_due()
            if (asked_s := self.now_s) >= min(end_s, poll_s):
                self._poll()
                poll_s = asked_s + min(max(_POLL_S, (self.now_s - asked_s) / _POLL_SHARE), _LONGEST_WAIT_S)
            self._count()
            on_progress(self.now_s)
        self._has_ended = True
        if self._swaps:
            self._note("the run ended before a change of policy was known to be in force")
        ended_s = max(end_s, self.now_s)
        if meter := self._meter:
            # The traffic goes on until the agents have read their counters once more.
            self._count_while(lambda: not meter.is_done, ended_s + (PATIENCE_PERIODS + 1) * meter.period_s)
        while self._calls:
            self._call()
        if meter:
            meter.complete()
        self._trace.emit(ended_s, "run.end")

    def _run_due(self) -> None:
        """Carry out what is due, in order. A call waits for the samples up to its time, and a swap does not."""
        now_s = self.now_s
        while (due_s := min(self._next_times_s(), default=math.inf)) <= now_s:
            if self._swaps_due and self._swaps_due[0][0] == due_s:
                self._swap(heapq.heappop(self._swaps_due)[2])
            else:
                self._call()

    def _call(self) -> None:
        if self._meter and self._hears_samples:
            self._meter.complete(self._next_call_s())
        heapq.heappop(self._calls)[2]()

    def _next_times_s(self) -> Iterator[float]:
        if self._swaps_due:
            yield self._swaps_due[0][0]
        if self._calls and not self._awaits_samples(self._calls[0][0]):
            yield self._calls[0][0]

    def _awaits_samples(self, at_s: float) -> bool:
        """The wait is bounded, since the call may be what brings a controller back."""
        meter = self._meter
        if not (meter and self._hears_samples and meter.owes(at_s)):
            return False
        return self.now_s < at_s + (PATIENCE_PERIODS + 1) * meter.period_s

    def _next_call_s(self) -> float:
        return self._calls[0][0] if self._calls else math.inf

    def _count_while(self, condition: Callable[[], bool], until_s: float) -> None:
        while condition() and (left_s := until_s - self.now_s) > 0:
            time.sleep(min(_POLL_S, left_s))
            self._count()
            if self._has_ended:
                self._run_due()

    def _count(self) -> None:
        if (meter := self._meter) and steady_s() >= self._counted_s + meter.period_s / _COUNTS_A_PERIOD:
            self._counted_s = steady_s()
            try:
                meter.read()
            except FairmeshError as error:
                self._note(f"the records have a gap: {error}")
            else:
                meter.emit_reported(self._next_call_s)

    def _swap(self, event: Event) -> None:
        fields = event.model_dump(exclude={"at_s", "do"}, exclude_none=True)
        self._policy_touched = True
        with suppress(InputError):  # the controller refuses it too
            self._policy = self._policy.changed(event.policy_changes)
        self._swaps.append(self._swapper.submit(self._operator.set_policy, event.policy_changes))
        self._trace.emit(self.now_s, "scenario.event", do=event.do, **fields)

    def _poll(self) -> None:
        while self._swaps and self._swaps[0].done():
            try:
                self._swaps.popleft().result()
            except FairmeshError as error:
                if not self._swaps:
                    self._policy = Policy.model_validate(self._status["policy"])
                self._note(f"a change of policy was refused: {error}")
                self._trace.emit(self.now_s, "policy.refused", reason=str(error))
        before = self._status
        self._read_status()
        self._publish(self.now_s, before)

    def _read_status(self) -> None:
        try:
            self._status = self._operator.status()
        except FairmeshError as error:
            # The mesh outlives a restart of its controller, and so does the run.
            self._note(f"the records have a gap: {error}")

    def _publish(self, now_s: float, before: Status | None) -> None:
        for name, fields in status_events(before, self._status):
            if name == "plan.active":
                plan, end_s = self._status["plan"], self._request.duration_s
                from_s = min(now_s, end_s)
                if self._periods:
                    self._periods[-1] = replace(self._periods[-1], until_s=from_s)
                self._periods.append(
                    Period(plan["epoch"], plan["allocator"], plan["mode_finder"], plan["bandwidth_mbps"], from_s, end_s)
                )
            self._trace.emit(now_s, name, **fields)

    def _restore(self) -> None:
        if not self._policy_touched:
            return
        try:
            self._operator.set_policy(self._original_policy)
        except FairmeshError as error:
            self._note(f"the testbed's own policy may not be back: {error}. It was {self._original_policy}")

    def _note(self, text: str) -> None:
        """Print a note at once, since a run may be long, or end with no result."""
        if text not in self._notes:
            self._notes.append(text)
            print_notice(text)


def _check_nodes_match(scenario: Scenario, status: Status, endpoint: str) -> None:
    ours = {node.id: node.gateway for node in scenario.nodes}
    theirs = {node["id"]: node["gateway"] for node in status["nodes"]}
    differences = {
        "it lacks": [node for node in ours if node not in theirs],
        "it also has": [node for node in theirs if node not in ours and node not in status["unlisted"]],
        "only one of the two has a gateway at": [node for node in ours if theirs.get(node, ours[node]) != ours[node]],
    }
    if found := [f"{how} {_some(nodes)}" for how, nodes in differences.items() if nodes]:
        raise InputError(
            f"the testbed at {endpoint} is not this experiment's mesh: {'; '.join(found)}. Build the experiment "
            "with from_file() on the controller's scenario, or start the controller on what save_scenario() writes"
        )


def _limitations(request: RunRequest, status: Status) -> Iterator[str]:
    yield "a live testbed keeps its own places, links, channels and radios"
    scenario = request.scenario
    events = dict.fromkeys(event.do for event in scenario.events if event.at_s < request.duration_s)
    emulated_only = {
        "primary users": bool(scenario.primary_users),
        "sensing errors": any(node.sensing != Sensing() for node in scenario.nodes),
        "firmware profiles": bool(request.agents),
        "faults of the control network": scenario.network != NetworkFaults(),
        "plugin files (the controller uses its own)": bool(request.policy.local_plugins.files),
        **{f"{do} events": do != "policy" for do in events},
    }
    if left_out := [part for part, present in emulated_only.items() if present]:
        yield f"left out, because only an emulation can provide them: {', '.join(left_out)}"
    if unreported := [name for _, names in request.subscribers if LIVE_SOURCES.isdisjoint(names) for name in names]:
        yield f"a live testbed does not report {', '.join(dict.fromkeys(unreported))}"
    if down := [node["id"] for node in status["nodes"] if not node["up"]]:
        yield f"down at the start: {_some(down)}"
    if status["unlisted"]:
        yield f"the controller has also let in {_some(status['unlisted'])}"


def _caveats(
    report: RunReport, meter: LiveMeter, orders: Mapping[FlowKey, TrafficOrder], trouble: str | None
) -> Iterator[str]:
    cause = "an agent is of an older release, or its driver carries no frames"
    if not report.measured:
        yield f"no router can be measured where {cause}, {_PLANNED_ONLY}"
        return
    if meter.unmeasured:
        routers, blamed = _some(meter.unmeasured), _some(meter.unmeasured.values())
        yield f"unmeasured, and given no traffic, for some or all of the run: {routers}. At {blamed}, {cause}"
    asked = {router for router, _ in orders}
    if unasked := [n.id for n in report.scenario.nodes if not n.gateway and n.id not in asked and n.up.kind is None]:
        yield f"the script gives {_some(unasked)} no traffic(), so only what programs on the nodes sent is counted"
    short = [
        flow[0]
        for flow, order in orders.items()
        if order.kind == "constant" and flow[0] not in meter.unmeasured
        if (order.mbps * 0.9 - meter.offered_mbps(flow)) * report.duration_s > 2 * order.packet_bytes * 8e-6
    ]
    if short:
        yield f"less traffic was generated than was asked for, as a node was down or too slow, for {_some(short)}"
    if meter.restarted:
        yield f"what these counted just before they restarted is missing: {_some(sorted(meter.restarted))}"
    if trouble:
        yield f"the traffic may have a gap: {trouble}"


def _some(nodes: Iterable[str]) -> str:
    return examples([quoted(node) for node in dict.fromkeys(nodes)])
