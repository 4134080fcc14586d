"""The agent's part in link discovery: it sends probes in its turn, and counts those of others."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver, Received
from fairmesh_agent.protocol.messages import LISTENING, PROBING, Probes

_MARK = b"\xfdprobe\x01"
_PROBES_PER_WINDOW = 5
_PROBE_BYTES = 500  # long enough to be lost as real packets are
_POLL_S = 0.01
_MAX_SENDERS = 250
_MAX_ID_BYTES = 200  # with the line above, this keeps a report within its limit whatever is on the air


@dataclass(slots=True)
class _Burst:
    due_s: float
    gap_s: float
    left: int
    last_s: float


class Prober(RadioDriver):
    """A shell that wraps the driver `inner`. Whatever else reads from `frames` must pass it on to `hear`."""

    def __init__(
        self, node: str, inner: RadioDriver, frames: FrameDriver, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._clock = clock
        self._node = node
        self._inner = inner
        self._frames = frames
        self._probe = (_MARK + node.encode() + b"\xff").ljust(min(_PROBE_BYTES, frames.max_frame_bytes), b"\xaa")
        self._radio = 0
        self._channel: int | None = None
        self._counts = Counter[str]()
        self._signals: dict[str, tuple[int, float]] = {}
        """By sender, how many probes came with a strength, and the mean in dBm."""
        self._burst: _Burst | None = None
        self._poll_s = math.inf
        self._polling_until_s = -math.inf

    def counts(self) -> tuple[Probes, ...] | None:
        """Return the probes counted since discovery came to its current channel."""
        if self._channel is None:
            return None
        means_dbm = {sender: round(mean_dbm, 1) for sender, (_, mean_dbm) in self._signals.items()}
        return tuple(
            Probes(sender, self._channel, number, means_dbm.get(sender)) for sender, number in self._counts.items()
        )

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._inner.activate(radio, channel, peer, start_s, until_s)
        self._burst = None
        if peer not in (PROBING, LISTENING):
            self._channel = None
            return
        if channel != self._channel:
            self._channel, self._counts, self._signals = channel, Counter(), {}
        self._radio, self._poll_s, self._polling_until_s = radio, min(self._poll_s, start_s), until_s + 1
        if peer == PROBING:
            self._burst = self._plan_burst(channel, start_s, until_s)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        self._inner.activate_at_rate(radio, channel, peer, start_s, until_s, mbps)
        self._burst = self._channel = None  # only the cells of plans have rates

    def silence(self, radio: int) -> None:
        self._burst = None
        self._inner.silence(radio)

    def hear(self, received: Received) -> None:
        if self._channel is None or received.radio != self._radio or not received.frame.startswith(_MARK):
            return
        name = received.frame[len(_MARK) :].partition(b"\xff")[0]
        sender = name.decode(errors="ignore")
        room = sender in self._counts or len(self._counts) < _MAX_SENDERS
        if room and len(name) <= _MAX_ID_BYTES and sender != self._node:
            self._counts[sender] += 1
            if received.signal_dbm is not None:
                count, mean_dbm = self._signals.get(sender, (0, 0.0))
                self._signals[sender] = count + 1, mean_dbm + (received.signal_dbm - mean_dbm) / (count + 1)

    def sockets(self) -> list[int]:
        """Return none: a driver's sockets may need privileges that an agent without --tun lacks."""
        return []

    def wait_s(self) -> float:
        return min(self._poll_s, self._burst.due_s if self._burst else math.inf) - self._clock()

    def on_readable(self) -> None:
        pass

    def on_deadline(self) -> None:
        now_s = self._clock()
        if (burst := self._burst) and now_s >= burst.due_s:
            if now_s <= burst.last_s:
                self._frames.send(self._radio, self._probe)
                self._counts[self._node] += 1
            burst.due_s, burst.left = now_s + burst.gap_s, burst.left - 1
            if not burst.left:
                self._burst = None
        if now_s >= self._poll_s:
            self._poll_s = now_s + _POLL_S if now_s < self._polling_until_s else math.inf
            for received in self._frames.receive():
                self.hear(received)

    def _plan_burst(self, channel: int, start_s: float, until_s: float) -> _Burst:
        """Avoid the window's ends, so that the others are listening to every probe that counts as sent."""
        frames, margin_s = self._frames, (until_s - start_s) / 8
        air_s = frames.frame_overhead_s + len(self._probe) * 8e-6 / frames.rate_mbps(channel)
        gap_s = max(air_s, 5 * margin_s / _PROBES_PER_WINDOW)
        return _Burst(start_s + margin_s, gap_s, _PROBES_PER_WINDOW, until_s - margin_s - air_s - frames.latency_s)
