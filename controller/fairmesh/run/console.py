"""Lets the dashboard watch and change a real-clock run. Call every method from the run's own thread."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fairmesh.control.shell import ControllerShell
from fairmesh.model.scenario import Event, Node, PrimaryUser, Scenario
from fairmesh.results.trace import Record
from fairmesh.run.loopback import RealBackend
from fairmesh.run.meters import RecentRates
from fairmesh.run.testbed import Testbed
from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.common.text import listed
from fairmesh_agent.runtime.loop import Shell

MAX_PLACED_USERS = 100


@dataclass
class _Placed:
    user: PrimaryUser
    anchor: str | None
    """The node at which the user stands, if that node has no position. The user's x and y then mean nothing."""
    nodes: list[str] = field(default_factory=list)


class Console:
    def __init__(
        self,
        backend: RealBackend,
        testbed: Testbed,
        duration_s: float,
        carry_out: Callable[[Event], None],
        note: Callable[[str], object],
    ) -> None:
        self.trace, self._medium, self._reporter = testbed.trace, testbed.medium, testbed.primary_users
        self._backend, self._testbed, self._duration_s = backend, testbed, duration_s
        self._rates = RecentRates(backend.timeline, testbed.count_delivered_mbit, lambda: testbed.plan)
        self._carry_out, self._note = carry_out, note
        self._placed: dict[str, _Placed] = {}
        self._numbers = itertools.count(1)
        self._listed: tuple[Scenario | None, list[list[str]]] = (None, [])
        """The nodes near each of the scenario's users, and the mesh for which that was worked out."""
        self.trace.subscribe(self._follow_move, "scenario.event")

    @property
    def scenario(self) -> Scenario:
        return self._testbed.scenario

    @property
    def controller(self) -> ControllerShell | None:
        return self._backend.controller

    def now_s(self) -> float:
        return self._backend.controller_now_s()

    def host(self, shell: Shell) -> None:
        self._backend.extra_shells.append(shell)

    def describe(self) -> dict[str, Any]:
        """Return the emulation's true state, which the controller cannot know."""
        scenario = self.scenario
        if self._listed[0] is not scenario:
            self._listed = scenario, list(map(scenario.nodes_near, scenario.primary_users))
        listed = [
            _describe(f"scenario-{number}", _Placed(user, None, nodes), self._reporter.active[user] > 0, False)
            for number, (user, nodes) in enumerate(zip(scenario.primary_users, self._listed[1], strict=True), 1)
        ]
        return {
            "duration_s": self._duration_s,
            "collisions": self._medium.collisions,
            "longest_exposure_s": self._medium.longest_exposure_s,
            "primary_users": listed + [_describe(name, placed, True, True) for name, placed in self._placed.items()],
            "delivered_mbps": self._rates.mbps,
            "switched_off": [node.id for node in scenario.nodes if node.id not in self._testbed.agents],
        }

    def switch_node(self, node: str, on: bool) -> None:
        """Schedule `node_up` or `node_down`, so that it never happens while the agents are being served."""
        self._find(node)
        self._note("nodes were switched off or on by hand, so the scenario alone does not repeat this run")
        event = Event(at_s=self._backend.now_s(), do="node_up" if on else "node_down", node=node)
        self._backend.timeline.at(event.at_s, self._carry_out, event)

    def place_user(
        self, channel: int, x: float | None, y: float | None, node: str | None, range_m: float | None
    ) -> dict[str, Any]:
        """Place a primary user at a point or at a node. It is on until it is removed."""
        if len(self._placed) >= MAX_PLACED_USERS:
            raise InputError(f"{MAX_PLACED_USERS} primary users have been placed already; remove one")
        if channel not in (channels := [known.id for known in self.scenario.channels]):
            raise InputError(f"there is no channel {channel}; choose from {listed(channels, 64)}")
        if node is not None and x is None and y is None:
            at = self._find(node)
            if at.x is None and range_m is not None:
                raise InputError(f"node {node!r} has no position, so range_m means nothing there")
            user = PrimaryUser(x=at.x or 0, y=at.y or 0, z=at.z, channel=channel, range_m=range_m)
            placed = _Placed(user, node if at.x is None else None)
        elif node is None and x is not None and y is not None:
            if all(other.x is None for other in self.scenario.nodes):
                raise InputError("no node has a position, so give a node in place of x and y")
            placed = _Placed(PrimaryUser(x=x, y=y, channel=channel, range_m=range_m), None)
        else:
            raise InputError("give either x and y, or node")
        if placed.anchor is None and range_m is None:
            reach_m = self.scenario.channels[channels.index(channel)].interference_range_m
            if reach_m is None:
                raise InputError(f"channel {channel} has no interference_range_m, so give range_m")
            placed.user = placed.user.model_copy(update={"range_m": reach_m})
        name = f"placed-{next(self._numbers)}"
        self._placed[name] = placed
        self._note("primary users were placed by hand, so the scenario alone does not repeat this run")
        now_s = self._set_reach(placed, self._nodes_near(placed))
        self._backend.timeline.at(now_s, self._reporter.trace_arrival, channel, placed.nodes)
        return _describe(name, placed, True, True)

    def remove_user(self, name: str) -> bool:
        """Return False if no user of that name was placed."""
        if placed := self._placed.pop(name, None):
            nodes = placed.nodes
            self._backend.timeline.at(
                self._set_reach(placed, []), self._reporter.trace_departure, placed.user.channel, nodes
            )
        return placed is not None

    def _find(self, name: str) -> Node:
        nodes = {node.id: node for node in self.scenario.nodes}
        if name not in nodes:
            raise InputError(f"there is no node {name[:200]!r}; {suggest(name[:200], nodes)}")
        return nodes[name]

    def _nodes_near(self, placed: _Placed) -> list[str]:
        if placed.anchor is None:
            return self.scenario.nodes_near(placed.user)
        hears = self._medium.hears
        return [node.id for node in self.scenario.nodes if hears(placed.anchor, node.id, placed.user.channel)]

    def _set_reach(self, placed: _Placed, nodes: list[str]) -> float:
        """Take the channel at these nodes from the present time, and return it. Sensors have already read the past."""
        now_s = self._backend.now_s()
        for node in nodes:
            self._medium.spectrum[node].take(placed.user.channel, now_s)
        for node in placed.nodes:
            self._medium.spectrum[node].release(placed.user.channel, now_s)
        placed.nodes = nodes
        return now_s

    def _follow_move(self, record: Record) -> None:
        def reach_anew() -> None:
            for placed in self._placed.values():
                self._set_reach(placed, self._nodes_near(placed))

        if record["do"] == "move":  # a move is carried out after its record is emitted
            self._backend.timeline.at(0.0, reach_anew)


def _describe(name: str, placed: _Placed, active: bool, removable: bool) -> dict[str, Any]:
    place = placed.user.model_dump(include={"channel", "x", "y", "range_m"})
    return dict(place, id=name, anchor=placed.anchor, nodes=placed.nodes, active=active, removable=removable)
