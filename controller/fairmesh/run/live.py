"""Runs an experiment on a live testbed, as one of its operators. Trace records come from polling its status."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fairmesh.control.operators.client import Operator
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, NetworkFaults, Scenario, Sensing, TrafficModel
from fairmesh.results.display import print_notice
from fairmesh.results.result import Period, RunReport
from fairmesh.results.trace import LIVE_SOURCES, Trace, run_start
from fairmesh.run.request import Call, RunRequest
from fairmesh_agent.common.errors import FairmeshError, InputError

Status = dict[str, Any]

_POLL_S = 0.1
_POLL_SHARE = 0.2
"""The largest part of its time that the controller should spend on status requests, which are slow in a large mesh."""


def run_live(request: RunRequest, endpoint: str, key: Path | None, on_progress: Callable[[float], None]) -> RunReport:
    _check_no_objects(request)
    operator = Operator(endpoint, key=key)
    status = operator.status()
    _check_nodes_match(request.scenario, status, operator.endpoint)
    return _LiveRun(request, operator, status).run(on_progress)


class _LiveRun:
    def __init__(self, request: RunRequest, operator: Operator, status: Status) -> None:
        self._request, self._operator, self._status = request, operator, status
        self._original_policy: dict[str, Any] = status["policy"]
        self._policy_touched = False
        self._trace = Trace()
        for subscriber, sources in request.subscribers:
            self._trace.subscribe(subscriber, *sources)
        # A swap returns only once its plan is in force, and the watching must go on meanwhile.
        self._swapper = ThreadPoolExecutor(1, "swaps")
        self._swaps = deque[Future[Status]]()
        self._periods: list[Period] = []
        self._notes: list[str] = []
        self._began_s = 0.0

    def run(self, on_progress: Callable[[float], None]) -> RunReport:
        for limitation in _limitations(self._request, self._status):
            self._note(limitation)
        try:
            policy = self._start()
            self._watch(on_progress)
        finally:
            self._swapper.shutdown(cancel_futures=True)
            self._restore()
        if not self._periods:
            self._note("no plan was in force")
        request, periods, notes = self._request, tuple(self._periods), tuple(self._notes)
        return RunReport(
            request.scenario, policy.model_dump(), "live", request.seed, request.run, request.duration_s, periods, notes
        )

    def _now_s(self) -> float:
        return time.monotonic() - self._began_s

    def _start(self) -> Policy:
        """Put the experiment's first policy in force. Time starts then."""
        request, found = self._request, Policy.model_validate(self._original_policy)
        changes = {"settings": {}, **request.policy_changes}
        if (policy := found.changed(changes)) != found:
            self._policy_touched = True
            self._status = self._operator.set_policy(changes)
        self._began_s = time.monotonic()
        settings = {"seed": request.seed, "run": request.run, "duration_s": request.duration_s, "interval_s": None}
        self._trace.emit(0.0, "run.start", **run_start(request.scenario, policy, "live", **settings))
        self._publish(0.0, None)
        return policy

    def _watch(self, on_progress: Callable[[float], None]) -> None:
        end_s = self._request.duration_s
        swaps = [event for event in self._request.scenario.events if event.do == "policy" and event.at_s < end_s]
        calls: list[Call] = [*((event.at_s, partial(self._swap, event)) for event in swaps), *self._request.calls]
        agenda = deque(sorted(calls, key=lambda call: call[0]))
        poll_s = _POLL_S
        while agenda or self._now_s() < end_s:
            due_s = agenda[0][0] if agenda else end_s
            time.sleep(max(0.0, min(due_s, poll_s) - self._now_s()))
            if agenda and self._now_s() >= due_s:
                agenda.popleft()[1]()
                continue
            asked_s = self._now_s()
            self._poll()
            poll_s = asked_s + max(_POLL_S, (self._now_s() - asked_s) / _POLL_SHARE)
            on_progress(self._now_s())
        if self._swaps:
            self._note("the run ended before a change of policy was known to be in force")
        self._trace.emit(max(end_s, self._now_s()), "run.end")

    def _swap(self, event: Event) -> None:
        fields = event.model_dump(exclude={"at_s", "do"}, exclude_none=True)
        self._policy_touched = True
        self._swaps.append(self._swapper.submit(self._operator.set_policy, fields))
        self._trace.emit(self._now_s(), "scenario.event", do=event.do, **fields)

    def _poll(self) -> None:
        while self._swaps and self._swaps[0].done():
            try:
                self._swaps.popleft().result()
            except FairmeshError as error:
                self._note(f"a change of policy was refused: {error}")
                self._trace.emit(self._now_s(), "policy.refused", reason=str(error))
        before = self._status
        try:
            self._status = self._operator.status()
        except FairmeshError as error:
            # The mesh outlives a restart of its controller, and so does the run.
            self._note(f"the records have a gap: {error}")
        self._publish(self._now_s(), before)

    def _publish(self, now_s: float, before: Status | None) -> None:
        for name, fields in _status_events(before, self._status):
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


def _status_events(before: Status | None, now: Status) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the trace events between two statuses. The first status gives the nodes that are up, and the plan."""
    earlier = {node["id"]: node for node in before["nodes"] if node["up"]} if before else {}
    for node in now["nodes"]:
        name, free = node["id"], node["free_channels"]
        if node["up"] and name not in earlier:
            yield "node.joined", {"node": name, "free": free}
        elif name in earlier and not node["up"]:
            yield "node.lost", {"node": name, "reason": node["silent"]}
        elif name in earlier and (was := earlier[name]["free_channels"]) != free:
            lost, gained = tuple(sorted({*was} - {*free})), tuple(sorted({*free} - {*was}))
            yield "channels.changed", {"node": name, "lost": lost, "gained": gained}
    policy = now["policy"]
    if before and before["policy"] != policy:
        yield "policy.changed", {key: policy[key] for key in ("allocator", "mode_finder")} | {"policy": policy}
    if (reason := now["planning_error"]) and not (before and before["planning_error"] == reason):
        yield "planning.failed", {"reason": reason}
    if (plan := now["plan"]) and not (before and before["plan"] and before["plan"]["epoch"] == plan["epoch"]):
        mbps = plan["bandwidth_mbps"].values()
        figures = {"min_mbps": round(min(mbps, default=0.0), 6), "total_mbps": round(sum(mbps), 6)}
        yield "plan.active", {key: plan[key] for key in ("epoch", "allocator", "unreachable")} | figures


def _check_no_objects(request: RunRequest) -> None:
    choosers: list[Policy | Event] = [request.policy, *request.scenario.events]
    for chooser in choosers:
        for name, _ in request.policy.local_plugins.objects:
            if name in (chooser.allocator, chooser.mode_finder):
                raise InputError(
                    f"a live controller runs no code from a script, so not {name!r}; put the class in a file, start "
                    "the controller with --plugin FILE, and give its name here"
                )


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
    yield (
        "a live testbed keeps its own places, channels and radios, and Fairmesh neither makes nor measures traffic "
        "on it: all figures are planned ones"
    )
    scenario = request.scenario
    events = dict.fromkeys(event.do for event in scenario.events if event.at_s < request.duration_s)
    emulated_only = {
        "primary users": bool(scenario.primary_users),
        "traffic": any(model != TrafficModel() for node in scenario.nodes for model in (node.up, node.down)),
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


def _some(nodes: list[str]) -> str:
    return examples([quoted(node) for node in nodes])
