"""The event loop of an agent, a controller, or a whole emulated mesh in one thread."""

import math
import signal
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import zmq

_MAX_WAIT_S = 0.1  # how soon `should_stop` is noticed


class Shell(Protocol):
    """The sockets and clock around a core that does no I/O itself."""

    def sockets(self) -> Sequence[zmq.Socket[bytes] | int]:
        """Return the ZeroMQ sockets and file descriptors to watch, which must never change."""

    def wait_s(self) -> float:
        """How long until `on_deadline` is due."""

    def on_readable(self) -> None:
        """Handle what has arrived, without blocking."""

    def on_deadline(self) -> None: ...


def run_shells(shells: Collection[Shell], should_stop: Callable[[], bool]) -> None:
    """Serve the shells until `should_stop()`. To add or remove one, stop and call again."""
    owners = {socket: shell for shell in shells for socket in shell.sockets()}
    poller = zmq.Poller()
    for socket in owners:
        poller.register(socket, zmq.POLLIN)
    while not should_stop():
        wait_s = min([_MAX_WAIT_S, *(shell.wait_s() for shell in shells)])
        for socket, _ in poller.poll(math.ceil(max(wait_s, 0) * 1000)):
            owners[socket].on_readable()
        for shell in shells:
            if shell.wait_s() <= 0:
                shell.on_deadline()


@contextmanager
def stop_signals(on_hangup: Callable[[], object] | None = None) -> Iterator[Callable[[], bool]]:
    """Yield a test for a received SIGINT or SIGTERM, so that a loop never stops inside a step.

    With `on_hangup`, SIGHUP stops nothing, and the next test calls that.
    """
    received: set[int] = set()
    numbers = (signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if on_hangup else []))
    before = [signal.signal(number, lambda number, _: received.add(number)) for number in numbers]

    def stopped() -> bool:
        if on_hangup and signal.SIGHUP in received:
            received.remove(signal.SIGHUP)
            on_hangup()
        return signal.SIGINT in received or signal.SIGTERM in received

    try:
        yield stopped
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
