"""Runs the controller and the agents in one loop, on the real clock and loopback sockets."""

import gc
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import structlog
import zmq

from fairmesh.control.actions import ControllerEvent
from fairmesh.control.core import ControllerCore
from fairmesh.control.shell import ControllerShell
from fairmesh.control.storage.store import Store
from fairmesh.control.transport.socket import listen
from fairmesh.emulation.clocks import NodeClock, Timeline
from fairmesh.emulation.network import ControlNetwork, Direction
from fairmesh.emulation.random_streams import Seed
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.run.backend import Backend
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.protocol.transport import connect
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.loop import Shell, run_shells
from fairmesh_agent.runtime.shell import AgentShell

T = TypeVar("T")

MAX_NODES = 250
"""One thread serves every agent, and ZeroMQ allows a process about a thousand sockets."""

_ANY_PORT = "tcp://127.0.0.1:0"
_RELEASE_LIMIT_S = 2.0


def _bind_when_released(bind: Callable[[], T]) -> T:
    """Retry `bind`, since ZeroMQ releases a closed socket's port a moment late."""
    give_up_s = time.monotonic() + _RELEASE_LIMIT_S
    while time.monotonic() < give_up_s:
        with suppress(FairmeshError):
            return bind()
        time.sleep(0.0005)
    return bind()


class RealBackend(Backend):
    def __init__(
        self, scenario: Scenario, policy: Policy, seed: Seed, on_event: Callable[[ControllerEvent], None]
    ) -> None:
        if len(scenario.nodes) > MAX_NODES:
            raise InputError(
                f"the real clock runs at most {MAX_NODES} nodes, not {len(scenario.nodes)}; use --clock virtual"
            )
        super().__init__(scenario, policy, seed, on_event)
        self._began_s: float | None = None
        self._agents: dict[str, TimedAgentShell] = {}
        self._relays: dict[str, Relay] = {}
        self.controller: ControllerShell | None = None
        self._port_keeper: zmq.Socket[bytes] | None = None
        self._shells_changed = False
        faults = scenario.network
        self._all_relayed = bool(faults.loss or faults.delay_s or faults.jitter_s)
        self._ever_partitioned = {event.node for event in scenario.events if event.do == "partition"}

    def now_s(self) -> float:
        return 0.0 if self._began_s is None else time.monotonic() - self._began_s

    def start_agent(self, host: str, core: AgentCore, clock: NodeClock) -> None:
        assert self.endpoint, "the controller starts first"
        endpoint = self.endpoint
        try:
            if self._all_relayed or host in self._ever_partitioned:
                relay = self._relays[host] = Relay(host, endpoint, self.network)
                endpoint = relay.endpoint
            shell = self._agents[host] = TimedAgentShell(core, endpoint, lambda: clock.local_s(self.now_s()))
        except zmq.ZMQError as error:
            raise FairmeshError(f"no socket for node {core.node!r}: {error}; raise `ulimit -n`") from None
        shell.on_late = self._note_lateness
        self._shells_changed = True

    def stop_agent(self, host: str) -> None:
        self._agents.pop(host).close(goodbye=False)
        if relay := self._relays.pop(host, None):
            relay.close()
        self._shells_changed = True

    def start_controller(self, core: ControllerCore, store: Store) -> None:
        def serve(endpoint: str) -> ControllerShell:
            return ControllerShell(
                core,
                endpoint,
                subscribers=[self._on_event],
                clock=self.controller_now_s,
                store=store,
                subscribers_may_raise=True,
            )

        self._shells_changed = True
        if endpoint := self.endpoint:
            self._release_port()
            self.controller = _bind_when_released(lambda: serve(endpoint))
            return
        wanted = resolve_endpoint()
        try:
            self.controller = serve(wanted)
        except FairmeshError:
            self.controller = serve(_ANY_PORT)
        self.endpoint = self.controller.endpoint
        self.controller.plan_ahead(PlanRequest(core.policy, self._scenario.free_channels(), None))

    def stop_controller(self) -> None:
        assert self.controller, "no controller runs"
        endpoint = self.controller.endpoint
        self.controller.close()
        self.controller, self._shells_changed = None, True
        # Hold the port, or another emulation could take it and these agents with it.
        self._port_keeper = _bind_when_released(lambda: listen(endpoint, insecure=False))

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        assert self.controller, "no controller runs"
        self.controller.set_policy(changes)

    def run_until(self, end_s: float) -> None:
        if self._began_s is None:
            gc.freeze()  # or each full collection walks every imported module, for longer than a slot
            self._began_s = time.monotonic()
        while self.timeline.now_s < end_s:
            self._shells_changed = False
            shells: list[Shell] = [*self._agents.values(), *self._relays.values()]
            shells += [*self.packet_shells, *self.extra_shells, *([self.controller] if self.controller else [])]
            # Last, because its calls may close any of the others.
            shells.append(TimelineShell(self.timeline, self.now_s, end_s))
            run_shells(shells, lambda: self._shells_changed or self.timeline.now_s >= end_s)

    def close(self) -> None:
        gc.unfreeze()
        if self.controller:
            self.controller.close()
        self._release_port()
        for host in list(self._agents):
            self.stop_agent(host)

    def _release_port(self) -> None:
        if self._port_keeper:
            self._port_keeper.close()
            self._port_keeper = None

    def _note_lateness(self, late_s: float) -> None:
        """An agent wakes as its transmit window ends, so it has a guard time to spare."""
        policy = self.controller.core.policy if self.controller else self._policy
        self.late_s += max(0.0, late_s - policy.guard_us / 1e6)


class TimedAgentShell(AgentShell):
    on_late: Callable[[float], None]
    """Is called with the seconds by which each deadline was missed."""

    def __init__(self, core: AgentCore, endpoint: str, clock: Callable[[], float]) -> None:
        super().__init__(core, endpoint, clock)
        # The trace has the same events, and a script that has not set up logging would print these lines.
        self._log = structlog.wrap_logger(structlog.ReturnLogger(), processors=[])

    def on_deadline(self) -> None:
        self.on_late(-self.wait_s())
        super().on_deadline()


class TimelineShell:
    def __init__(self, timeline: Timeline, true_now_s: Callable[[], float], end_s: float) -> None:
        self._timeline = timeline
        self._true_now_s = true_now_s
        self._end_s = end_s

    def sockets(self) -> list[int]:
        return []

    def wait_s(self) -> float:
        return min(self._timeline.next_due_s(), self._end_s) - self._true_now_s()

    def on_readable(self) -> None:
        pass

    def on_deadline(self) -> None:
        self._timeline.run_until(min(self._true_now_s(), self._end_s))


class Relay:
    """Stands between one agent and the controller, and puts their messages through the faulty network."""

    def __init__(self, node: str, controller_endpoint: str, network: ControlNetwork) -> None:
        self.endpoint = f"inproc://relay-{secrets.token_hex(8)}"
        self._node = node
        self._network = network
        self._to_controller = connect(controller_endpoint)
        self._to_agent: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._to_agent.bind(self.endpoint)

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._to_agent, self._to_controller]

    def wait_s(self) -> float:
        return float("inf")

    def on_readable(self) -> None:
        self._pass_on(self._to_agent, "up", self._to_controller)
        self._pass_on(self._to_controller, "down", self._to_agent)

    def on_deadline(self) -> None:
        pass

    def close(self) -> None:
        for socket in self.sockets():
            socket.close(linger=0)

    def _pass_on(self, source: zmq.Socket[bytes], direction: Direction, target: zmq.Socket[bytes]) -> None:
        with suppress(zmq.Again):
            self._network.carry(self._node, direction, source.recv(zmq.NOBLOCK), partial(_send, target))


def _send(socket: zmq.Socket[bytes], data: bytes) -> None:
    if not socket.closed:
        with suppress(zmq.Again):
            socket.send(data, zmq.NOBLOCK)
