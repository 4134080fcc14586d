"""How a run holds the namespaces' names against other runs, and how `fairmesh exec` finds it."""

import fcntl
import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from fairmesh.emulation.netns.hosts import Host, hosts_file
from fairmesh_agent.common.errors import FairmeshError

REGISTRY_VERSION = 1
SYSTEM_HOSTS_FILE = Path("/etc/hosts")

_DIR = Path("/run/fairmesh")
HOSTS_FILE = _DIR / "netns.hosts"
_LOCK_FILE, _LISTING, _DRAFT = _DIR / "netns.lock", _DIR / "netns.json", _DIR / "netns.draft"
_POLL_S = 0.02
_LOCK_TRIES = 10


class Claim:
    """The kernel lets go of the lock however the process ends, so whoever gets it may clear what it finds."""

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
        _DRAFT.write_text(json.dumps(listing))
        _DRAFT.replace(_LISTING)

    def withdraw(self) -> None:
        _withdraw()

    def release(self) -> None:
        os.close(self._fd)


def running_hosts(wait_s: float) -> list[Host]:
    """Waits `wait_s` for a run to start, and then for as long as its first plan takes."""
    give_up_s = time.monotonic() + wait_s
    while (running := _is_claimed()) or time.monotonic() < give_up_s:
        with suppress(FileNotFoundError):
            if running:
                listing = json.loads(_LISTING.read_text())
                if listing["version"] != REGISTRY_VERSION:
                    raise FairmeshError("the running emulation belongs to another version of Fairmesh")
                return [Host(**host) for host in listing["hosts"]]
        time.sleep(_POLL_S)
    raise FairmeshError("no emulation with namespaces is running: start `fairmesh emulate SCENARIO --netns` first")


def _withdraw() -> None:
    for path in (_LISTING, _DRAFT, HOSTS_FILE):
        path.unlink(missing_ok=True)


def _is_claimed() -> bool:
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
