"""Creates, lists and removes a run's network namespaces, with all that runs in them. Others are never touched."""

import fcntl
import json
import os
import signal
import threading
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from fairmesh.emulation.netns import linux
from fairmesh.emulation.netns.hosts import PREFIX, Host, hosts_file
from fairmesh_agent.common.errors import FairmeshError

REGISTRY_VERSION = 1
SYSTEM_HOSTS_FILE = Path("/etc/hosts")

_DIR = Path("/run/fairmesh")
HOSTS_FILE = _DIR / "netns.hosts"
_LOCK_FILE, _LISTING, _PARTIAL_LISTING = _DIR / "netns.lock", _DIR / "netns.json", _DIR / "netns.draft"
_POLL_S = 0.02
_EXIT_POLL_S = 0.01
_LOCK_TRIES = 10
_MARK = "made-by-fairmesh-emulate"
"""The alias of the loopback device. Unlike a list on disk, it cannot pass to a later namespace of the same name."""
_GRACE_S = 1.0
_KILL_LIMIT_S = 5.0


class RunLock:
    """Reserves the namespaces' names. It is released however the process ends, so a new holder may clear them."""

    def __init__(self) -> None:
        _DIR.mkdir(exist_ok=True)
        self._fd = os.open(_LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o600)
        for _ in range(_LOCK_TRIES):  # `fairmesh exec` holds it for an instant, to see whether a run does
            if _try_lock(self._fd, fcntl.LOCK_EX):
                break
            time.sleep(_POLL_S)
        else:
            os.close(self._fd)
            raise FairmeshError(
                f"another `fairmesh emulate --netns` is running (process {_LOCK_FILE.read_text()}), "
                "and the namespaces' names allow one at a time"
            )
        _withdraw()
        _LOCK_FILE.write_text(str(os.getpid()))

    def publish(self, hosts: Sequence[Host], endpoint: str | None) -> None:
        system = SYSTEM_HOSTS_FILE.read_bytes() if SYSTEM_HOSTS_FILE.exists() else b""
        HOSTS_FILE.write_bytes(hosts_file(hosts).encode() + system)
        listing = {"version": REGISTRY_VERSION, "endpoint": endpoint, "hosts": [asdict(host) for host in hosts]}
        _PARTIAL_LISTING.write_text(json.dumps(listing))
        _PARTIAL_LISTING.replace(_LISTING)

    def release(self) -> None:
        os.close(self._fd)


def running_hosts(wait_s: float) -> list[Host]:
    """Return the running emulation's hosts. Wait `wait_s` for it to start, and then for its first plan."""
    give_up_s = time.monotonic() + wait_s
    while (running := _is_locked()) or time.monotonic() < give_up_s:
        with suppress(FileNotFoundError):
            if running:
                listing = json.loads(_LISTING.read_text())
                if listing["version"] != REGISTRY_VERSION:
                    raise FairmeshError("the running emulation belongs to another version of Fairmesh")
                return [Host(**host) for host in listing["hosts"]]
        time.sleep(_POLL_S)
    raise FairmeshError("no emulation with namespaces is running: start `fairmesh emulate SCENARIO --netns` first")


def _withdraw() -> None:
    for path in (_LISTING, _PARTIAL_LISTING, HOSTS_FILE):
        path.unlink(missing_ok=True)


def _is_locked() -> bool:
    try:
        with _LOCK_FILE.open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _try_lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


_Identity = tuple[int, int]


class Namespaces:
    """`remove` may be called at any time, from any thread, and more than once."""

    def __init__(self, hosts: Sequence[Host]) -> None:
        self.cleared = 0
        """How many namespaces a killed run had left."""
        self._hosts = hosts
        self._lock: RunLock | None = None
        self._published = False
        self._busy = threading.Lock()

    def create(self) -> None:
        linux.in_thread(self._create)

    def publish(self, endpoint: str | None) -> None:
        """Make the hosts available to `fairmesh exec`. Only the first call counts."""
        with self._busy:
            if self._lock and not self._published:
                self._lock.publish(self._hosts, endpoint)
                self._published = True

    def remove(self) -> None:
        linux.in_thread(self._remove)

    def _create(self) -> None:
        with self._busy:
            self._lock = RunLock()
            self.cleared = _clear()
            for host in self._hosts:
                if (linux.NAMESPACE_DIR / host.namespace).exists():
                    raise FairmeshError(
                        f"there is a network namespace {host.namespace!r} that Fairmesh did not make; "
                        "if nobody needs it, remove it with `ip netns delete`"
                    )
            for host in self._hosts:
                linux.in_thread(partial(_make, host.namespace))

    def _remove(self) -> None:
        with self._busy:
            lock, self._lock = self._lock, None
            if lock:
                try:
                    _withdraw()
                    _clear()
                finally:
                    lock.release()


def _make(name: str) -> None:
    """Mark the namespace before naming it, so that the next run recognises whatever a kill leaves."""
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
        linux.delete(name)
    return len(names)


def _end_processes(namespaces: Collection[_Identity]) -> None:
    """End the processes in the namespaces, which they would otherwise keep alive."""
    began_s = time.monotonic()
    asked: set[int] = set()
    while (pids := _processes_in(namespaces)) and (waited_s := time.monotonic() - began_s) < _KILL_LIMIT_S:
        for pid in pids if waited_s > _GRACE_S else pids - asked:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL if waited_s > _GRACE_S else signal.SIGTERM)
        asked |= pids
        time.sleep(_EXIT_POLL_S)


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
