"""Gives the agent's core its socket and clock."""

import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

import structlog
import zmq

from fairmesh_agent.protocol.keys import Key
from fairmesh_agent.protocol.transport import ControlLink, has_message
from fairmesh_agent.runtime.core import AgentCore

_GOODBYE_LINGER_MS = 200
_MESSAGES_PER_READ = 32
_REMINDER_GAP_S = 30.0


def new_boot_id() -> int:
    return secrets.randbelow(2**63 - 1) + 1


class AgentShell:
    """Connects a core to the controller. Run it with `run_shells`; `clock` is the node's monotonic clock.

    A `watched` shell logs why a handshake failed, which takes two more sockets.
    """

    def __init__(
        self,
        core: AgentCore,
        endpoint: str,
        clock: Callable[[], float] = time.monotonic,
        key: Key | None = None,
        watched: bool = False,
    ) -> None:
        self.core = core
        self._clock = clock
        self._link = ControlLink(endpoint, key, watched)
        self._socket = self._link.socket
        self._log = structlog.get_logger().bind(node=core.node)
        self._logged = (core.epoch, core.silent)
        self._logged_trouble: str | None = None
        self._trouble_logged_s = self._malformed_logged_s = -math.inf
        self._logged_malformed = 0
        self._logged_refusal: str | None = None

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._socket, *([self._link.monitor] if self._link.monitor else [])]

    def wait_s(self) -> float:
        return min(self.core.next_deadline_s, self._link.redial_s) - self._clock()

    def on_readable(self) -> None:
        if not has_message(self._socket):
            self._maintain_link()
            return
        reports: list[bytes] = []
        for _ in range(_MESSAGES_PER_READ):
            # A report holds the whole state, so only the last is sent. Answering each message would feed a backlog.
            reports = self.core.receive(self._socket.recv(), self._clock()) or reports
            if not has_message(self._socket):
                break
        self._send(reports)
        now_s = self._clock()
        if self.core.refusal != self._logged_refusal:
            self._logged_refusal = self.core.refusal
            if self._logged_refusal:
                self._log.error("agent.refused", reason=self._logged_refusal)
        if self.core.malformed_messages > self._logged_malformed and now_s >= self._malformed_logged_s + 1:
            self._logged_malformed, self._malformed_logged_s = self.core.malformed_messages, now_s
            self._log.warning("message.malformed", count=self._logged_malformed)

    def on_deadline(self) -> None:
        self._send(self.core.tick(self._clock()))
        if self._clock() >= self._link.redial_s:
            self._maintain_link()

    def close(self, goodbye: bool = True) -> None:
        """Silence the radios. Without a goodbye, the controller sees a crash."""
        try:
            reports = self.core.leave(self._clock())
            self._logged = (self.core.epoch, self.core.silent)
            self._send(reports if goodbye else [])
        finally:
            self._link.close(_GOODBYE_LINGER_MS if goodbye else 0)

    def _maintain_link(self) -> None:
        now_s = self._clock()
        self._link.maintain(now_s)
        trouble = self._link.trouble
        if trouble and (trouble != self._logged_trouble or now_s >= self._trouble_logged_s + _REMINDER_GAP_S):
            self._trouble_logged_s = now_s
            self._log.error("agent.turned_away", reason=trouble, next="keeps trying")
        elif self._logged_trouble and not trouble:
            self._log.info("agent.let_in")
        self._logged_trouble = trouble

    def _send(self, messages: list[bytes]) -> None:
        for data in messages:
            with suppress(zmq.Again):  # the core repeats a lost report
                self._socket.send(data, zmq.NOBLOCK)
        epoch, silent = state = (self.core.epoch, self.core.silent)
        if state != self._logged:
            self._logged = state
            if silent:
                self._log.info("agent.silent", reason=silent)
            else:
                self._log.info("agent.running", epoch=epoch)
