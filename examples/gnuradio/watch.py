"""Notices a thread that has died. GNU Radio only logs that, and the other blocks go on as if all were well."""

import threading
from contextlib import suppress
from pathlib import Path


class Watch:
    """Starts the graph, and from then on watches its blocks' threads and Python's own."""

    def __init__(self):
        self._crash, self._blocks = None, {}
        threading.excepthook = self._note_crash

    def start(self, graph):
        before = _threads()
        graph.start()
        # The scheduler has named each block's thread by now. Those that a library starts keep the program's name.
        self._blocks = {tid: name for tid, name in _threads().items() if name not in before.values()}

    def death(self):
        """Say which thread has died, if any."""
        dead = [name for tid, name in self._blocks.items() if not tid.exists()]
        return self._crash or (f"the thread of {', '.join(sorted(dead))} has died" if dead else None)

    def _note_crash(self, crash):
        threading.__excepthook__(crash)
        self._crash = f"the thread of {crash.thread.name} has died: {crash.exc_value!r}"


def _threads():
    names = {}
    for task in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # it has just ended
            names[task] = (task / "comm").read_text().strip()
    return names
