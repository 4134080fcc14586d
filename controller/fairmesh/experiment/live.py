"""The back end that is somebody's running controller. The script acts as an operator, and no more."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from fairmesh.control.operators.client import Operator
from fairmesh.experiment.console import print_notice
from fairmesh.experiment.live_checks import check_no_objects, check_nodes_match, limits
from fairmesh.experiment.recipe import Call, Setup
from fairmesh.experiment.reports import Status, news
from fairmesh.experiment.result import Result
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event
from fairmesh.results.recorder import run_start
from fairmesh.results.result import SAVED_VERSION, describe_setup
from fairmesh.results.trace import Record, Trace
from fairmesh_agent.common.errors import FairmeshError

_POLL_S = 0.1
_POLL_SHARE = 0.2
"""The most of its time that a controller should spend on our questions, which are long in a large mesh."""


def run_live(setup: Setup, endpoint: str, key: Path | None, on_progress: Callable[[float], None]) -> Result:
    check_no_objects(setup)
    operator = Operator(endpoint, key=key)
    status = operator.status()
    check_nodes_match(setup.scenario, status, operator.endpoint)
    return _LiveRun(setup, operator, status).run(on_progress)


class _LiveRun:
    def __init__(self, setup: Setup, operator: Operator, status: Status) -> None:
        self._setup, self._operator, self._status = setup, operator, status
        self._found_policy: dict[str, Any] = status["policy"]
        self._policy_touched = False
        self._trace = Trace()
        for subscriber, sources in setup.subscribers:
            self._trace.subscribe(subscriber, *sources)
        # A swap returns only once its plan is in force, and the watching must go on meanwhile.
        self._swapper = ThreadPoolExecutor(1, "swaps")
        self._swaps = deque[Future[Status]]()
        self._plans: list[Record] = []
        self._notes: list[str] = []
        self._began_s = 0.0

    def run(self, on_progress: Callable[[float], None]) -> Result:
        for limit in limits(self._setup, self._status):
            self._note(limit)
        try:
            policy = self._start()
            self._watch(on_progress)
        finally:
            self._swapper.shutdown(cancel_futures=True)
            self._restore()
        return self._result(policy)

    def _now_s(self) -> float:
        return time.monotonic() - self._began_s

    def _start(self) -> Policy:
        """Time 0 is when the experiment's first policy is in force."""
        setup, found = self._setup, Policy.model_validate(self._found_policy)
        changes = {"settings": {}, **setup.asked}
        if (policy := found.changed(changes)) != found:
            self._policy_touched = True
            self._status = self._operator.set_policy(changes)
        self._began_s = time.monotonic()
        settings = {"seed": setup.seed, "run": setup.run, "duration_s": setup.duration_s, "interval_s": None}
        self._trace.emit(0.0, "run.start", **run_start(setup.scenario, policy, "live", **settings))
        self._publish(0.0, None)
        return policy

    def _watch(self, on_progress: Callable[[float], None]) -> None:
        end_s = self._setup.duration_s
        swaps = [event for event in self._setup.scenario.events if event.do == "policy" and event.at_s < end_s]
        calls: list[Call] = [*((event.at_s, partial(self._swap, event)) for event in swaps), *self._setup.calls]
        agenda = deque(sorted(calls, key=lambda call: call[0]))
        look_s = _POLL_S
        while agenda or self._now_s() < end_s:
            due_s = agenda[0][0] if agenda else end_s
            time.sleep(max(0.0, min(due_s, look_s) - self._now_s()))
            if agenda and self._now_s() >= due_s:
                agenda.popleft()[1]()
                continue
            asked_s = self._now_s()
            self._look()
            look_s = asked_s + max(_POLL_S, (self._now_s() - asked_s) / _POLL_SHARE)
            on_progress(self._now_s())
        if self._swaps:
            self._note("the run ended before a change of policy was known to be in force")
        self._trace.emit(max(end_s, self._now_s()), "run.end")

    def _swap(self, event: Event) -> None:
        fields = event.model_dump(exclude={"at_s", "do"}, exclude_none=True)
        self._policy_touched = True
        self._swaps.append(self._swapper.submit(self._operator.set_policy, fields))
        self._trace.emit(self._now_s(), "scenario.event", do=event.do, **fields)

    def _look(self) -> None:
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
        for name, fields in news(before, self._status):
            if name == "plan.active":
                plan, from_s = self._status["plan"], round(min(now_s, self._setup.duration_s), 6)
                if self._plans:
                    self._plans[-1]["until_s"] = from_s
                self._plans.append(
                    {key: plan[key] for key in ("epoch", "allocator", "mode_finder")}
                    | {"from_s": from_s, "until_s": self._setup.duration_s, "planned_mbps": plan["bandwidth_mbps"]}
                )
            self._trace.emit(now_s, name, **fields)

    def _restore(self) -> None:
        if not self._policy_touched:
            return
        try:
            self._operator.set_policy(self._found_policy)
        except FairmeshError as error:
            self._note(f"the testbed's own policy may not be back: {error}. It was {self._found_policy}")

    def _note(self, text: str) -> None:
        """Told at once, since a run may be long, or end with no result."""
        if text not in self._notes:
            self._notes.append(text)
            print_notice(text)

    def _result(self, policy: Policy) -> Result:
        setup = self._setup
        if not self._plans:
            self._note("no plan was in force")
        last = self._plans[-1] if self._plans else {"epoch": None, "allocator": None, "planned_mbps": {}}
        summary = {key: last[key] for key in ("epoch", "allocator", "planned_mbps")}
        return Result(
            {"format": "fairmesh-results", "version": SAVED_VERSION, **describe_setup(setup.scenario, policy)}
            | {"seed": setup.seed, "run": setup.run, "clock": "live", "duration_s": setup.duration_s}
            | {"summary": {"scenario": setup.scenario.name, **summary, "plans": self._plans, "notes": self._notes}}
            | {"totals": [], "nodes": [], "links": []}
        )
