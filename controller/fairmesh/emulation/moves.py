"""Moving a node, without a lease that was granted for its old place ever being used at the new one."""

from collections import Counter

from fairmesh.emulation.backend import Backend
from fairmesh.emulation.medium import Medium
from fairmesh.emulation.testbed import Testbed
from fairmesh.model.scenario import Event, Scenario


class Mover:
    """The node is off for one lease, and the controller restarts with its new position.

    Nodes are switched on and off through this, since one that is on its way cannot start until it arrives.
    """

    def __init__(self, testbed: Testbed, medium: Medium, backend: Backend) -> None:
        self._testbed = testbed
        self._medium = medium
        self._backend = backend
        self._journeys = Counter[str]()
        self._start_on_arrival: set[str] = set()

    def move(self, event: Event, node: str) -> None:
        testbed = self._testbed
        if node in testbed.agents:
            self._start_on_arrival.add(node)
            testbed.node_down(node)
        self._journeys[node] += 1
        testbed.scenario = testbed.scenario.moved(event)
        was_running = testbed.controller is not None
        testbed.controller_down()
        self._backend.timeline.at(self._backend.now_s() + testbed.lease_s, self._arrive, node, testbed.scenario)
        if was_running:
            testbed.controller_up()

    def node_up(self, node: str) -> None:
        if self._journeys[node]:
            self._start_on_arrival.add(node)
        else:
            self._testbed.node_up(node)

    def node_down(self, node: str) -> None:
        self._start_on_arrival.discard(node)
        self._testbed.node_down(node)

    def _arrive(self, node: str, mesh: Scenario) -> None:
        self._medium.rearrange(mesh, self._backend.timeline.now_s)
        self._journeys[node] -= 1
        if not self._journeys[node] and node in self._start_on_arrival:
            self._start_on_arrival.remove(node)
            self._testbed.node_up(node)
