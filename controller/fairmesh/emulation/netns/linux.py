"""The system calls and `ip` commands that manage network namespaces."""

import ctypes
import os
import resource
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fairmesh_agent.common.errors import FairmeshError

T = TypeVar("T")

NAMESPACE_DIR = Path("/run/netns")

# From linux/sched.h, mount.h and capability.h.
_NEW_NET, _NEW_MOUNTS = 0x40000000, 0x20000
_BIND, _RECURSIVE, _SLAVE, _DETACH = 0x1000, 0x4000, 0x80000, 2
_NEEDED_CAPABILITIES = 1 << 12 | 1 << 21

_USUAL_OPEN_FILES = 1024


def require_root(what: str) -> None:
    if sys.platform != "linux":
        raise FairmeshError(f"{what} needs Linux, for its network namespaces")
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    if int(status["CapEff"], 16) & _NEEDED_CAPABILITIES != _NEEDED_CAPABILITIES:
        raise FairmeshError(
            f"{what} needs root, with the capabilities CAP_NET_ADMIN and CAP_SYS_ADMIN: "
            "run it with sudo, or in a privileged container"
        )


def allow_open_files(count: int) -> None:
    """Raise the soft limit on open files to `count` more than usual, within the hard limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(_USUAL_OPEN_FILES + count, hard)), hard))


def find_ip() -> str:
    if path := shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin"):
        return path
    raise FairmeshError("--netns needs the `ip` command: install the package iproute2")


def ip(*arguments: str, script: str = "") -> str:
    """Run `ip` in the calling thread's namespace. Ctrl-C does not reach it, so no step is left half done."""
    done = subprocess.run(
        [find_ip(), *arguments], input=script, capture_output=True, text=True, errors="replace", start_new_session=True
    )
    if done.returncode:
        raise FairmeshError(f"`ip {' '.join(arguments)}` failed: {' '.join(done.stderr.split())}")
    return done.stdout


def ip_batch(*commands: str) -> None:
    ip("-batch", "-", script="\n".join(commands) + "\n")


def set_ipv4(setting: str, value: int) -> None:
    """Set a sysctl in the calling thread's namespace."""
    Path("/proc/sys/net/ipv4", setting).write_text(str(value))


def in_thread(work: Callable[[], T]) -> T:
    """Do the work in a new thread, which may change its namespace and which Ctrl-C does not interrupt."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def inside(namespace: str, work: Callable[[], T]) -> T:
    def enter_and_work() -> T:
        enter(namespace)
        return work()

    return in_thread(enter_and_work)


def enter(namespace: str) -> None:
    with (NAMESPACE_DIR / namespace).open("rb") as file:
        _call("setns", file.fileno(), _NEW_NET)


def enter_new() -> None:
    try:
        _call("unshare", _NEW_NET)
    except OSError as error:
        raise FairmeshError(f"this system refuses a new network namespace: {error.strerror}") from None


def delete(namespace: str) -> None:
    """Remove the name. The kernel frees the namespace once nothing else holds it."""
    _call("umount2", bytes(NAMESPACE_DIR / namespace), _DETACH)
    (NAMESPACE_DIR / namespace).unlink()


def keep_mounts_private() -> None:
    """From here on, what this process mounts is seen only by it and its children."""
    _call("unshare", _NEW_MOUNTS)
    _mount(b"", b"/", b"", _SLAVE | _RECURSIVE)


def mount_file(source: Path, target: Path) -> None:
    _mount(bytes(source), bytes(target), b"", _BIND)


def mount_sysfs() -> None:
    """/sys/class/net shows the devices of the namespace from which it was mounted."""
    _mount(b"sysfs", b"/sys", b"sysfs", 0)


def _mount(source: bytes, target: bytes, kind: bytes, flags: int) -> None:
    _call("mount", source, target, kind, ctypes.c_ulong(flags), None)


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        code = ctypes.get_errno()
        raise OSError(code, f"{function}: {os.strerror(code)}")
