"""Agents reach each other through one named pipe for each node, in a shared folder.

Unix datagram sockets would queue only ten frames in a new network namespace, which is fewer than one slot holds.
"""

import fcntl
import hashlib
import math
import os
import stat
import struct
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import structlog

from fairmesh_agent.common.errors import InputError

_HEADER = struct.Struct("<16sqdH")
MAX_FRAME_BYTES = 4096 - _HEADER.size  # a longer write to a pipe could mingle with another sender's
_PIPE_BYTES = 1024 * 1024
_MESH_PIPE_BYTES = 256 * 1024  # every agent has one, and past 64 MiB in all Linux shrinks each new pipe of the user
_RETRY_S = 1.0


class Signal(NamedTuple):
    """A frame sent at `at_s` on the machine's monotonic clock. `sender` is a `node_hash`."""

    sender: bytes
    channel: int
    at_s: float
    frame: bytes


def node_hash(node: str) -> bytes:
    """Hash a node's id, which may be too long or otherwise unfit for a file name."""
    return hashlib.blake2b(node.encode(), digest_size=16).digest()


class Pipes:
    """A node's pipe, and its connections to its peers' pipes."""

    def __init__(self, folder: Path, node: str, size_bytes: int = _PIPE_BYTES) -> None:
        self._folder = folder
        self._hash = node_hash(node)
        self._path = folder / self._hash.hex()
        self._to_peers: dict[str, int] = {}
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with suppress(FileExistsError):  # left by a killed agent
                os.mkfifo(self._path, 0o600)
            self.fd = _open_pipe(self._path, os.O_RDWR)  # with no writer, a pipe would always be readable
        except OSError as error:
            raise InputError(f"air_folder {folder} cannot be used: {error.strerror}") from None
        try:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self.fd)
            raise InputError(f"air_folder {folder} already has an agent for the node {node!r}") from None
        if sys.platform == "linux":
            with suppress(OSError):  # over the user's quota, the pipe keeps its default size
                fcntl.fcntl(self.fd, fcntl.F_SETPIPE_SZ, size_bytes)

    def reaches(self, peer: str) -> bool:
        """Whether an agent reads the peer's pipe, or did when it was last written to."""
        return self._connect(node_hash(peer).hex()) is not None

    def send(self, peer: str | None, channel: int, at_s: float, frame: bytes) -> None:
        """Send to `peer`, or to all if it is None. A peer that is not reading loses the frame."""
        names = [node_hash(peer).hex()] if peer else [p.name for p in self._folder.iterdir() if p != self._path]
        for name in names:
            try:
                if (fd := self._connect(name)) is not None:
                    os.write(fd, _HEADER.pack(self._hash, channel, at_s, len(frame)) + frame)
            except BlockingIOError:
                pass
            except OSError:
                os.close(self._to_peers.pop(name))

    def read(self) -> list[Signal]:
        try:
            data = os.read(self.fd, _PIPE_BYTES)  # everything, so that no signal is split
        except BlockingIOError:
            return []
        signals, at = [], 0
        while at + _HEADER.size <= len(data):
            sender, channel, at_s, length = _HEADER.unpack_from(data, at)
            at += _HEADER.size + length
            signals.append(Signal(sender, channel, at_s, data[at - length : at]))
        return signals

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        for fd in (self.fd, *self._to_peers.values()):
            os.close(fd)

    def _connect(self, name: str) -> int | None:
        if name not in self._to_peers:
            with suppress(OSError):
                self._to_peers[name] = _open_pipe(self._folder / name, os.O_WRONLY)
        return self._to_peers.get(name)


def _open_pipe(path: Path, mode: int) -> int:
    fd = os.open(path, mode | os.O_NONBLOCK | os.O_NOFOLLOW)
    if not stat.S_ISFIFO(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(0, f"{path.name} is no pipe")
    return fd


class MeshPipes:
    """Pipes in a folder of the user's own for each mesh, so that meshes with the same node ids stay apart.

    `fd` never changes, and stands for the pipe of the mesh last joined.
    """

    def __init__(self, node: str) -> None:
        self._node = node
        self._home = _private_folder()
        self._folder: Path | None = None
        self._pipes: Pipes | None = None
        self._retry_s = -math.inf
        self._idle = os.pipe()
        self.fd = os.dup(self._idle[0])

    def join(self, mesh: int) -> None:
        if (folder := self._home / f"{mesh:x}") != self._folder:
            self._leave()
            self._folder, self._retry_s = folder, -math.inf
            self._open()

    def reaches(self, peer: str) -> bool:
        self._open()
        return self._pipes is not None and self._pipes.reaches(peer)

    def send(self, peer: str | None, channel: int, at_s: float, frame: bytes) -> None:
        if pipes := self._pipes:
            pipes.send(peer, channel, at_s, frame)

    def read(self) -> list[Signal]:
        self._open()
        return self._pipes.read() if self._pipes else []

    def close(self) -> None:
        self._leave()
        for fd in (self.fd, *self._idle):
            os.close(fd)

    def _open(self) -> None:
        """The agent that this one replaces may still hold the node's pipe."""
        if self._pipes or self._folder is None or time.monotonic() < self._retry_s:
            return
        try:
            self._pipes = Pipes(_private_folder() / self._folder.name, self._node, _MESH_PIPE_BYTES)
            os.dup2(self._pipes.fd, self.fd, inheritable=False)
        except InputError as error:
            if self._retry_s == -math.inf:
                structlog.get_logger().warning("air.not_joined", reason=str(error))
            self._retry_s = time.monotonic() + _RETRY_S

    def _leave(self) -> None:
        pipes, self._pipes = self._pipes, None
        if pipes and self._folder:
            os.dup2(self._idle[0], self.fd, inheritable=False)
            pipes.close()
            with suppress(OSError):  # only the last to leave finds it empty
                self._folder.rmdir()


def _private_folder() -> Path:
    """Prefer memory, where no slow disk can hold up the agent."""
    shared = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
    folder = Path(shared, f"fairmesh-air-{os.geteuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError as error:
        raise InputError(f"{folder} cannot be used: {error.strerror}; name another as air_folder") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
        raise InputError(f"{folder} is not this user's alone; remove it, or name another as air_folder")
    return folder
