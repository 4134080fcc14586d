"""How emulated radios in separate processes reach each other: a named pipe for each node, in a shared folder.

Unix datagram sockets would queue only ten frames in a new network namespace, which is less than one slot's.
"""

import fcntl
import hashlib
import os
import stat
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError

_HEADER = struct.Struct("<16sqdH")
MAX_FRAME_BYTES = 4096 - _HEADER.size  # a longer write to a pipe could mingle with another sender's
_PIPE_BYTES = 1024 * 1024


class Signal(NamedTuple):
    """A frame sent at `at_s` on the machine's monotonic clock. `sender` is a call sign."""

    sender: bytes
    channel: int
    at_s: float
    frame: bytes


def call_sign(node: str) -> bytes:
    """Stands for a node's id, which may be long and may be no file name."""
    return hashlib.blake2b(node.encode(), digest_size=16).digest()


class Pipes:
    """One node's ends of the pipes."""

    def __init__(self, folder: Path, node: str) -> None:
        self._folder = folder
        self._sign = call_sign(node)
        self._own = folder / self._sign.hex()
        self._to_peers: dict[str, int] = {}
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with suppress(FileExistsError):  # a killed agent's
                os.mkfifo(self._own, 0o600)
            self._fd = _open_pipe(self._own, os.O_RDWR)  # with no writer, a pipe would always be readable
        except OSError as error:
            raise InputError(f"air_folder {folder} cannot be used: {error.strerror}") from None
        try:
            fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._fd)
            raise InputError(f"air_folder {folder} already has an agent for the node {node!r}") from None
        with suppress(OSError):  # past the user's quota, the usual size must do
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def fileno(self) -> int:
        return self._fd

    def send(self, peer: str | None, channel: int, at_s: float, frame: bytes) -> None:
        """To the peer, or to all. The frame is lost to one that is not running, or has stopped reading."""
        names = [call_sign(peer).hex()] if peer else [path.name for path in self._folder.iterdir() if path != self._own]
        for name in names:
            try:
                if name not in self._to_peers:
                    self._to_peers[name] = _open_pipe(self._folder / name, os.O_WRONLY)
                os.write(self._to_peers[name], _HEADER.pack(self._sign, channel, at_s, len(frame)) + frame)
            except BlockingIOError:
                pass
            except OSError:
                if name in self._to_peers:
                    os.close(self._to_peers.pop(name))

    def read(self) -> list[Signal]:
        try:
            data = os.read(self._fd, _PIPE_BYTES)  # all that there is, so no signal is cut in two
        except BlockingIOError:
            return []
        signals, at = [], 0
        while at + _HEADER.size <= len(data):
            sender, channel, at_s, length = _HEADER.unpack_from(data, at)
            at += _HEADER.size + length
            signals.append(Signal(sender, channel, at_s, data[at - length : at]))
        return signals

    def close(self) -> None:
        self._own.unlink(missing_ok=True)
        for fd in (self._fd, *self._to_peers.values()):
            os.close(fd)


def _open_pipe(path: Path, mode: int) -> int:
    fd = os.open(path, mode | os.O_NONBLOCK | os.O_NOFOLLOW)
    if not stat.S_ISFIFO(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(0, f"{path.name} is no pipe")
    return fd
