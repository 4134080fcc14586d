"""Discovery's socket and clock."""

import zmq

from fairmesh.control.actions import KeyHolder
from fairmesh.control.discovery.core import Discovery
from fairmesh.control.transport.socket import SWEEP_GAP_S, ControlSocket
from fairmesh_agent.runtime.slew import steady_s

_TICK_S = 0.02


class DiscoveryShell:
    def __init__(self, core: Discovery, port: ControlSocket) -> None:
        self._core = core
        self._port = port
        self._tick_due_s = self._sweep_due_s = steady_s()

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return self._port.sockets()

    def wait_s(self) -> float:
        return self._tick_due_s - steady_s()

    def on_readable(self) -> None:
        for address, data, sender in self._port.receive(steady_s()):
            key_holder = KeyHolder(sender.role, sender.name) if sender else None
            for answer in self._core.receive(address, data, steady_s(), key_holder):
                self._port.send(address, answer)

    def on_deadline(self) -> None:
        now_s = steady_s()
        self._tick_due_s = now_s + _TICK_S
        self._core.tick(now_s)
        if now_s >= self._sweep_due_s:
            self._sweep_due_s = now_s + SWEEP_GAP_S
            self._port.sweep(now_s)
