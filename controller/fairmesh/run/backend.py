"""The base class of the virtual and real back ends, which decide how time passes and messages travel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from fairmesh.control.actions import ControllerEvent
from fairmesh.control.core import ControllerCore
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import NodeClock, Timeline
from fairmesh.emulation.network import ControlNetwork
from fairmesh.emulation.random_streams import Seed
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.loop import Shell


class Backend(ABC):
    def __init__(
        self, scenario: Scenario, policy: Policy, seed: Seed, on_event: Callable[[ControllerEvent], None]
    ) -> None:
        self.timeline = Timeline()
        self.network = ControlNetwork(scenario.network, seed, self.timeline, self.now_s)
        self.endpoint: str | None = None
        """Where operators reach the controller, if they can."""
        self.late_s = 0.0
        """The time by which agents were woken too late to begin a slot, summed over all of them."""
        self.controller_offset_s = 0.0
        """How far the controller's clock is ahead of true time. Change it only while the controller is down."""
        self.repeatable = False
        """Whether nothing so far has depended on the speed of the machine."""
        self.keep_time_limit = False
        """Whether the planner keeps to the policy's time limit, even at the cost of repeatability."""
        self.packet_shells: list[Shell] = []
        """The shells that move real packets. Only the real clock serves them."""
        self.extra_shells: list[Shell] = []
        """Other shells to serve on the real clock, such as the dashboard's."""
        self._scenario = scenario
        self._policy = policy
        self._on_event = on_event

    @abstractmethod
    def now_s(self) -> float:
        """Return true time. It stays 0 until `run_until` is called, so that starting up takes no time."""

    def controller_now_s(self) -> float:
        return self.now_s() + self.controller_offset_s

    @abstractmethod
    def start_agent(self, host: str, core: AgentCore, clock: NodeClock) -> None:
        """`host` names the machine and its control link. It is the node's id, unless two agents share that."""

    @abstractmethod
    def stop_agent(self, host: str) -> None:
        """Stop an agent as a power cut would: its radios fall silent, and the controller is not told."""

    @abstractmethod
    def start_controller(self, core: ControllerCore, store: Store) -> None: ...

    @abstractmethod
    def stop_controller(self) -> None: ...

    @abstractmethod
    def set_policy(self, changes: Mapping[str, Any]) -> None:
        """The controller must be running."""

    @abstractmethod
    def run_until(self, end_s: float) -> None: ...

    def close(self) -> None:  # noqa: B027 - a backend may hold nothing
        """Release what the run holds, however far it got."""
