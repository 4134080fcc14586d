"""Make Ctrl-C work inside a solver. Python raises KeyboardInterrupt only once a call into C has returned."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fairmesh_agent.common.errors import INTERRUPTED_EXIT_CODE

_GRACE_S = 0.5


@contextmanager
def ending_on_interrupt(clean_up: Callable[[], object]) -> Iterator[None]:
    """If the block has not unwound soon after Ctrl-C, call `clean_up` and end the process."""
    unwound = threading.Event()
    reader, writer = socket.socketpair()

    def watch() -> None:
        while number := reader.recv(1):
            if number[0] == signal.SIGINT and not unwound.wait(_GRACE_S):
                try:
                    clean_up()
                finally:
                    os._exit(INTERRUPTED_EXIT_CODE)

    writer.setblocking(False)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        unwound.set()
        signal.set_wakeup_fd(previous)
        writer.shutdown(socket.SHUT_WR)
        watcher.join()
        writer.close()
        reader.close()
