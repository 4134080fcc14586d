"""A driver with no real radios, for trying out a deployment.

Agents reach each other through one named pipe for each node, in a shared folder. Unix datagram sockets would queue
only ten frames in a new network namespace, which is fewer than one slot holds.
"""

import fcntl
import hashlib
import json
import os
import stat
import struct
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.writer import Writer
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.protocol.messages import LISTENING, PROBING

_HEADER = struct.Struct("<16sqdH")
MAX_FRAME_BYTES = 4096 - _HEADER.size  # a longer write to a pipe could mingle with another sender's
_PIPE_BYTES = 1024 * 1024

_REMEMBERED_WINDOWS = 256  # a frame is judged by the tuning when it was sent, however late it is read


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

    def __init__(self, folder: Path, node: str) -> None:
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
        with suppress(OSError):  # over the user's quota, the pipe keeps its default size
            fcntl.fcntl(self.fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def send(self, peer: str | None, channel: int, at_s: float, frame: bytes) -> None:
        """Send to `peer`, or to all if it is None. A peer that is not reading loses the frame."""
        names = [node_hash(peer).hex()] if peer else [p.name for p in self._folder.iterdir() if p != self._path]
        for name in names:
            try:
                if name not in self._to_peers:
                    self._to_peers[name] = _open_pipe(self._folder / name, os.O_WRONLY)
                os.write(self._to_peers[name], _HEADER.pack(self._hash, channel, at_s, len(frame)) + frame)
            except BlockingIOError:
                pass
            except OSError:
                if name in self._to_peers:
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


def _open_pipe(path: Path, mode: int) -> int:
    fd = os.open(path, mode | os.O_NONBLOCK | os.O_NOFOLLOW)
    if not stat.S_ISFIFO(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(0, f"{path.name} is no pipe")
    return fd


@dataclass(slots=True)
class _EmulatedWindow:
    radio: int
    channel: int
    peer: str
    tuned_s: float
    start_s: float
    until_s: float


class EmulatedDriver(FrameDriver):
    """Passes frames between the agents on this machine that share an `air_folder`. `node` is this node's id.

    A frame takes no time, and arrives if the peer has a radio tuned to this node and channel. The folder is untouched
    until frames are needed. Each tuning is appended to `trace_file`, with monotonic times.
    """

    physical = False
    max_frame_bytes = MAX_FRAME_BYTES

    def __init__(self, trace_file: str | None = None, air_folder: str | None = None, node: str | None = None) -> None:
        for name, value in (("air_folder", air_folder), ("node", node)):
            if value is not None and not (isinstance(value, str) and value and "\0" not in value):
                raise InputError(f"{name} must be some text, not {value!r}")
        self._air_folder, self._node = air_folder, node
        self._pipes: Pipes | None = None
        self._current: dict[int, _EmulatedWindow] = {}
        self._recent = deque[_EmulatedWindow](maxlen=_REMEMBERED_WINDOWS)
        try:
            self._trace = None if trace_file is None else _open_trace(trace_file)
        except (OSError, TypeError) as error:
            raise InputError(f"trace_file {trace_file!r} cannot be written: {error}") from None

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._current[radio] = _EmulatedWindow(radio, channel, peer, self._end_window(radio), start_s, until_s)
        self._recent.appendleft(self._current[radio])
        self._record(event="radio.active", t=start_s, until=until_s, radio=radio, channel=channel, peer=peer)

    def silence(self, radio: int) -> None:
        self._record(event="radio.silenced", t=self._end_window(radio), radio=radio)

    def send(self, radio: int, frame: bytes) -> None:
        window, now_s = self._current.get(radio), time.monotonic()
        if window and window.start_s <= now_s <= window.until_s and len(frame) <= self.max_frame_bytes:
            self._open_pipes().send(None if window.peer == PROBING else window.peer, window.channel, now_s, frame)

    def receive(self) -> list[Received]:
        heard = ((self._radio_hearing(signal), signal) for signal in self._open_pipes().read())
        now_s = time.monotonic()  # used as the frames' end, or waking up would use up a short reply's time
        return [Received(radio, signal.frame, now_s) for radio, signal in heard if radio is not None]

    def sockets(self) -> list[int]:
        return [self._open_pipes().fd]

    def close(self) -> None:
        if self._pipes:
            self._pipes.close()
            self._pipes = None
        if self._trace:
            self._trace.close()

    def _open_pipes(self) -> Pipes:
        if self._pipes is None:
            if self._air_folder is None or self._node is None:
                raise InputError('to carry frames, [radios.driver] needs air_folder and node = "{node}"')
            self._pipes = Pipes(Path(self._air_folder), self._node)
        return self._pipes

    def _radio_hearing(self, signal: Signal) -> int | None:
        for window in self._recent:
            tuned = window.channel == signal.channel and window.tuned_s <= signal.at_s <= window.until_s
            if tuned and (window.peer == LISTENING or node_hash(window.peer) == signal.sender):
                return window.radio
        return None

    def _end_window(self, radio: int) -> float:
        now_s = time.monotonic()
        if window := self._current.pop(radio, None):
            window.until_s = min(window.until_s, now_s)
        return now_s

    def _record(self, **fields: object) -> None:
        if self._trace:
            self._trace.write(_trace_line(**fields))


def _open_trace(path: str) -> Writer:
    return Writer(
        os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666),
        lambda count, reason: _trace_line(event="trace.gap", t=time.monotonic(), lost_lines=count, reason=reason),
        lambda reason: structlog.get_logger().error("trace.failed", file=path, reason=reason),
    )


def _trace_line(**fields: object) -> bytes:
    return json.dumps({"version": 1, **fields}).encode() + b"\n"
