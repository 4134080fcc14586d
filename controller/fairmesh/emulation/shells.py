"""What a real-clock run adds to the shipping shells, in the one loop that serves them all."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import structlog
import zmq

from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.network import ControlNetwork, Direction
from fairmesh_agent.core import AgentCore
from fairmesh_agent.shell import AgentShell
from fairmesh_agent.transport import connect


class TimedAgentShell(AgentShell):
    on_late: Callable[[float], None]
    """Told by how many seconds each deadline was missed."""

    def __init__(self, core: AgentCore, endpoint: str, clock: Callable[[], float]) -> None:
        super().__init__(core, endpoint, clock)
        # The trace tells it all, and in a script that has not set up logging these lines would go to its output.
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
