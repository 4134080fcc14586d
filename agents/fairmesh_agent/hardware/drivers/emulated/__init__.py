"""A driver with no real radios, for trying out a deployment."""

import json
import math
import os
import sched
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.writer import Writer
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.drivers.emulated.losses import Losses
from fairmesh_agent.hardware.drivers.emulated.pipes import MAX_FRAME_BYTES, MeshPipes, Pipes, Signal, node_hash
from fairmesh_agent.protocol.messages import LISTENING, PROBING

_REMEMBERED_WINDOWS = 256  # a frame is judged by the tuning when it was sent, however late it is read


@dataclass(slots=True)
class _EmulatedWindow:
    radio: int
    channel: int
    peer: str
    tuned_s: float
    start_s: float
    until_s: float
    mbps: float
    free_s: float = -math.inf
    """When the air time of the frames handed over so far is used up."""


class _Delays:
    """Makes calls at set times, from a thread."""

    def __init__(self) -> None:
        self._wake = threading.Event()
        self._due = sched.scheduler()
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="emulated latency", daemon=True)
        self._thread.start()

    def call_at(self, at_s: float, call: Callable[[], None]) -> None:
        self._due.enterabs(at_s, 0, call)
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join()

    def _serve(self) -> None:
        while not self._closing:
            self._wake.wait(self._due.run(blocking=False))
            self._wake.clear()


class EmulatedDriver(FrameDriver):
    """Passes frames between the agents on this machine that share an `air_folder`. `node` is this node's id.

    An empty `air_folder` stands for one of the user's own for each mesh. A frame arrives if the peer has a radio tuned
    to this node and channel, and by default at once. The folder is untouched until frames are needed.
    Each tuning is appended to `trace_file`, with monotonic times.
    """

    physical = False
    max_frame_bytes = MAX_FRAME_BYTES
    slot_rates_mbps = ()

    def __init__(
        self,
        trace_file: str | None = None,
        air_folder: str | None = None,
        node: str | None = None,
        delivery_file: str = "",
        seed: int = 0,
        rate_mbps: float | None = None,
        latency_us: float = 0,
        frame_overhead_us: float = 0,
        max_frame_bytes: int | None = None,
        signal_dbm: float | None = None,
    ) -> None:
        for name, value in (("air_folder", air_folder), ("node", node), ("delivery_file", delivery_file)):
            is_text = isinstance(value, str) and "\0" not in value and (value or name != "node")
            if value is not None and not is_text:
                raise InputError(f"{name} must be some text, not {value!r}")
        if type(seed) is not int:
            raise InputError(f"seed must be a whole number, not {seed!r}")
        if delivery_file and node is None:
            raise InputError('delivery_file needs node = "{node}"')
        self.latency_s = check_number("latency_us", latency_us, 0, 1e6) / 1e6
        self.frame_overhead_s = check_number("frame_overhead_us", frame_overhead_us, 0, 1e6) / 1e6
        if max_frame_bytes is not None:
            self.max_frame_bytes = int(check_number("max_frame_bytes", max_frame_bytes, 128, MAX_FRAME_BYTES))
        self._rate_mbps = math.inf if rate_mbps is None else check_number("rate_mbps", rate_mbps, 0.001, 1e6)
        self._signal_dbm = None if signal_dbm is None else check_number("signal_dbm", signal_dbm, -200, 100)
        self._cell_mbps: float | None = None
        """Set only while `activate_at_rate` calls `activate`, which a subclass may have overridden."""
        self._air_folder, self._node = air_folder, node
        self._mesh: int | None = None
        self._pipes: Pipes | MeshPipes | None = None
        self._pipes_lock = threading.Lock()
        self._late = Counter[tuple[str, int]]()
        self._current: dict[int, _EmulatedWindow] = {}
        self._recent = deque[_EmulatedWindow](maxlen=_REMEMBERED_WINDOWS)
        try:
            self._trace = None if trace_file is None else _open_trace(trace_file)
        except (OSError, TypeError) as error:
            raise InputError(f"trace_file {trace_file!r} cannot be written: {error}") from None
        self._losses = Losses(delivery_file, node, seed) if delivery_file and node else None
        self._delays = _Delays() if self.latency_s or self.frame_overhead_s or rate_mbps else None

    def join(self, mesh: int) -> None:
        """Take a number that only the agents of this mesh are given."""
        self._mesh = mesh
        if isinstance(self._pipes, MeshPipes):
            with self._pipes_lock:
                self._pipes.join(mesh)

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        # An ideal radio's frames arrive at once, whatever their rate.
        mbps = self._cell_mbps if self._cell_mbps and self._delays else self._rate_mbps
        self._current[radio] = _EmulatedWindow(radio, channel, peer, self._end_window(radio), start_s, until_s, mbps)
        self._recent.appendleft(self._current[radio])
        rate = {"mbps": self._cell_mbps} if self._cell_mbps else {}
        self._record(event="radio.active", t=start_s, until=until_s, radio=radio, channel=channel, peer=peer, **rate)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        self._cell_mbps = mbps
        try:
            self.activate(radio, channel, peer, start_s, until_s)
        finally:
            self._cell_mbps = None

    def silence(self, radio: int) -> None:
        self._record(event="radio.silenced", t=self._end_window(radio), radio=radio)

    def send(self, radio: int, frame: bytes) -> None:
        window, now_s = self._current.get(radio), time.monotonic()
        if not window or now_s < window.start_s or len(frame) > self.max_frame_bytes:
            return
        if (start_s := max(now_s, window.free_s)) > window.until_s:
            self._late[window.peer, window.channel] += 1
            return
        window.free_s = start_s + self.frame_overhead_s + len(frame) * 8e-6 / window.mbps
        put = partial(self._put, self._open_pipes(), window, now_s, frame)
        if self._delays:
            self._delays.call_at(window.free_s + self.latency_s, put)
        else:
            put()

    def receive(self) -> list[Received]:
        heard = ((self._radio_hearing(signal), signal) for signal in self._open_pipes().read())
        now_s = time.monotonic()  # used as the frames' end, or waking up would use up a short reply's time
        return [
            Received(radio, signal.frame, now_s, self._signal_dbm)
            for radio, signal in heard
            if radio is not None and (not self._losses or self._losses.arrives(signal.sender, signal.channel))
        ]

    def sockets(self) -> list[int]:
        return [self._open_pipes().fd]

    def rate_mbps(self, channel: int) -> float:
        return self._rate_mbps

    def late_frames(self) -> Counter[tuple[str, int]]:
        return self._late

    def reaches(self, peer: str) -> bool:
        with self._pipes_lock:
            return self._open_pipes().reaches(peer)

    def close(self) -> None:
        if self._delays:
            self._delays.close()
        if self._losses:
            self._losses.close()
        if self._pipes:
            self._pipes.close()
            self._pipes = None
        if self._trace:
            self._trace.close()

    def _put(self, pipes: Pipes | MeshPipes, window: _EmulatedWindow, at_s: float, frame: bytes) -> None:
        with self._pipes_lock:
            pipes.send(None if window.peer == PROBING else window.peer, window.channel, at_s, frame)

    def _open_pipes(self) -> Pipes | MeshPipes:
        if self._pipes is None:
            if self._air_folder is None or self._node is None:
                raise InputError('to carry frames, [radios.driver] needs air_folder and node = "{node}"')
            self._pipes = Pipes(Path(self._air_folder), self._node) if self._air_folder else MeshPipes(self._node)
            if isinstance(self._pipes, MeshPipes) and self._mesh is not None:
                self._pipes.join(self._mesh)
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
