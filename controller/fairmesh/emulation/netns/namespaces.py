"""Making a run's namespaces, and removing them with all that runs in them. Other namespaces are never touched."""

import os
import signal
import threading
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from fairmesh.emulation.netns import linux
from fairmesh.emulation.netns.hosts import PREFIX, Host
from fairmesh.emulation.netns.registry import Claim
from fairmesh_agent.common.errors import FairmeshError

_MARK = "made-by-fairmesh-emulate"
"""The alias of the loopback device. Unlike a list on disk, it cannot pass to a later namespace of the same name."""

_GRACE_S = 1.0
_KILL_LIMIT_S = 5.0
_POLL_S = 0.01

_Identity = tuple[int, int]


class Namespaces:
    """`remove` may be called at any time, from any thread, and more than once."""

    def __init__(self, hosts: Sequence[Host]) -> None:
        self.cleared = 0
        """How many namespaces a killed run had left."""
        self._hosts = hosts
        self._claim: Claim | None = None
        self._published = False
        self._busy = threading.Lock()

    def create(self) -> None:
        linux.apart(self._create)

    def publish(self, endpoint: str | None) -> None:
        """Let `fairmesh exec` in. Only the first call counts."""
        with self._busy:
            if self._claim and not self._published:
                self._claim.publish(self._hosts, endpoint)
                self._published = True

    def remove(self) -> None:
        linux.apart(self._remove)

    def _create(self) -> None:
        with self._busy:
            self._claim = Claim()
            self.cleared = _clear()
            for host in self._hosts:
                if (linux.NAMESPACE_DIR / host.namespace).exists():
                    raise FairmeshError(
                        f"there is a network namespace {host.namespace!r} that Fairmesh did not make; "
                        "if nobody needs it, remove it with `ip netns delete`"
                    )
            for host in self._hosts:
                linux.apart(partial(_make, host.namespace))

    def _remove(self) -> None:
        with self._busy:
            claim, self._claim = self._claim, None
            if claim:
                try:
                    claim.withdraw()
                    _clear()
                finally:
                    claim.release()


def _make(name: str) -> None:
    """Marked before it is named, so that a kill at any moment leaves nothing that the next run would not know."""
    linux.enter_new()
    linux.ip("link", "set", "lo", "up", "alias", _MARK)
    linux.ip("netns", "attach", name, str(threading.get_native_id()))


def _is_ours(name: str) -> bool:
    try:
        return _MARK in linux.inside(name, partial(linux.ip, "link", "show", "lo")).split()
    except OSError:  # a file that is no namespace
        return False


def _clear() -> int:
    names = [path.name for path in linux.NAMESPACE_DIR.glob(f"{PREFIX}*") if _is_ours(path.name)]
    identities = {_identity(linux.NAMESPACE_DIR / name) for name in names}
    if _identity(Path("/proc/self/ns/net")) in identities:
        raise FairmeshError("this shell is in a namespace that a killed run left: leave it, and start again")
    _end_processes(identities)
    for name in names:
        linux.forget(name)
    return len(names)


def _end_processes(namespaces: Collection[_Identity]) -> None:
    """They would keep the namespaces alive, with no mesh to talk to."""
    began_s = time.monotonic()
    asked: set[int] = set()
    while (pids := _processes_in(namespaces)) and (waited_s := time.monotonic() - began_s) < _KILL_LIMIT_S:
        for pid in pids if waited_s > _GRACE_S else pids - asked:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL if waited_s > _GRACE_S else signal.SIGTERM)
        asked |= pids
        time.sleep(_POLL_S)


def _processes_in(namespaces: Collection[_Identity]) -> set[int]:
    pids = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended
            if _identity(process / "ns/net") in namespaces:
                pids.add(int(process.name))
    return pids


def _identity(namespace: Path) -> _Identity:
    status = namespace.stat()
    return status.st_dev, status.st_ino
