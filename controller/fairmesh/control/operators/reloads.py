"""Answers requests to reload the scenario."""

from collections.abc import Callable, Sequence

from fairmesh.control.actions import Action, ControllerEvent, ReadScenario, ReloadFailed, ScenarioReloaded, reply
from fairmesh.control.operators.requests import Operators
from fairmesh.control.operators.status import STATUS_VERSION
from fairmesh.control.reload import compare
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import FairmeshError

_CHANGES_LOGGED = 20
_RELOAD_WAIT_S = 10.0  # how long the reply to a reload waits for planning, besides the rollout


class Reloads:
    def __init__(
        self,
        operators: Operators,
        publish: Callable[[ControllerEvent, float], list[Action]],
        switch_to: Callable[[Scenario, float], list[Action]],
        lease_s: float,
    ) -> None:
        self.error: str | None = None
        """Why the last reload was refused, if it was."""
        self._operators, self._publish, self._switch_to, self._lease_s = operators, publish, switch_to, lease_s

    def take(
        self,
        asked: ReadScenario,
        before: Scenario,
        scenario: Scenario | FairmeshError,
        notes: Sequence[str],
        now_s: float,
    ) -> list[Action]:
        requester, dry_run = asked
        if requester and not self._operators.take_back(requester):
            return []
        if isinstance(scenario, FairmeshError):
            self.error = self.error if dry_run else str(scenario)
            events = [] if dry_run else self._publish(ReloadFailed(str(scenario)), now_s)
            return [*events, reply(requester, scenario)] if requester else events
        changes = compare(before, scenario)
        result = {"version": STATUS_VERSION, "applied": not dry_run, "notes": list(notes)}
        result["changes"] = [change._asdict() for change in changes]
        actions: list[Action] = []
        if not dry_run:
            self.error = None
            actions += self._publish(ScenarioReloaded(len(changes), tuple(map(str, changes[:_CHANGES_LOGGED]))), now_s)
        if changes and not dry_run:
            actions += self._switch_to(scenario, now_s)
            if requester:
                self._operators.await_rollout(requester, now_s + _RELOAD_WAIT_S + 2 * self._lease_s, result)
        elif requester:
            actions.append(reply(requester, result | {"status": None}))
        return actions
