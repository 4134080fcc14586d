"""The agent's socket and clock."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress

import structlog
import zmq

from fairmesh_agent.core import AgentCore
from fairmesh_agent.transport import connect

_GOODBYE_LINGER_MS = 200


def new_boot_id() -> int:
    return secrets.randbelow(2**63 - 1) + 1


class AgentShell:
    """Joins a core to the controller at `endpoint`. Run it with `run_shells`; `clock` is the node's monotonic one."""

    def __init__(self, core: AgentCore, endpoint: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.core = core
        self._clock = clock
        self._socket = connect(endpoint)
        self._log = structlog.get_logger().bind(node=core.node)
        self._logged = (core.epoch, core.silent)

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._socket]

    def wait_s(self) -> float:
        return self.core.next_deadline_s - self._clock()

    def on_readable(self) -> None:
        try:
            data = self._socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return
        self._send(self.core.receive(data, self._clock()))

    def on_deadline(self) -> None:
        self._send(self.core.tick(self._clock()))

    def close(self, goodbye: bool = True) -> None:
        """Silence the radios. Without a goodbye the controller finds out as it does of a crash."""
        try:
            last_words = self.core.leave(self._clock())
            self._logged = (self.core.epoch, self.core.silent)
            self._send(last_words if goodbye else [])
        finally:
            self._socket.close(linger=_GOODBYE_LINGER_MS if goodbye else 0)

    def _send(self, messages: list[bytes]) -> None:
        for data in messages:
            with suppress(zmq.Again):  # as good as lost on the way, and the core will try again
                self._socket.send(data, zmq.NOBLOCK)
        epoch, silent = state = (self.core.epoch, self.core.silent)
        if state != self._logged:
            self._logged = state
            if silent:
                self._log.info("agent.silent", reason=silent)
            else:
                self._log.info("agent.running", epoch=epoch)
