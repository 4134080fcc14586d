"""Radios that are not there, for trying out a deployment."""

import json
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.drivers.pipes import MAX_FRAME_BYTES, Pipes, Signal, call_sign
from fairmesh_agent.protocol.messages import LISTENING, PROBING

_REMEMBERED_STRETCHES = 256  # a frame is judged by the tuning when it was sent, however late it is read


@dataclass(slots=True)
class _Stretch:
    radio: int
    channel: int
    peer: str
    tuned_s: float
    start_s: float
    until_s: float


class EmulatedDriver(FrameDriver):
    """Passes frames to the agents on this machine that have the same `air_folder`; `node` is this one's id.

    A frame takes no time, and arrives if the peer has a radio tuned to this node and channel. The folder is not
    touched until frames are wanted. With `trace_file`, appends each tuning to it, with times on the monotonic clock.
    """

    physical = False
    max_frame_bytes = MAX_FRAME_BYTES

    def __init__(self, trace_file: str | None = None, air_folder: str | None = None, node: str | None = None) -> None:
        for name, value in (("air_folder", air_folder), ("node", node)):
            if value is not None and not (isinstance(value, str) and value and "\0" not in value):
                raise InputError(f"{name} must be some text, not {value!r}")
        self._air_folder, self._node = air_folder, node
        self._pipes: Pipes | None = None
        self._current: dict[int, _Stretch] = {}
        self._recent = deque[_Stretch](maxlen=_REMEMBERED_STRETCHES)
        try:
            self._trace = None if trace_file is None else Path(trace_file).open("a", buffering=1)  # noqa: SIM115
        except (OSError, TypeError) as error:
            raise InputError(f"trace_file {trace_file!r} cannot be written: {error}") from None

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        now_s = self._end_stretch(radio)
        self._current[radio] = _Stretch(radio, channel, peer, now_s, start_s, until_s)
        self._recent.appendleft(self._current[radio])
        self._record(event="radio.active", t=start_s, until=until_s, radio=radio, channel=channel, peer=peer)

    def silence(self, radio: int) -> None:
        self._record(event="radio.silenced", t=self._end_stretch(radio), radio=radio)

    def send(self, radio: int, frame: bytes) -> None:
        stretch, now_s = self._current.get(radio), time.monotonic()
        if stretch and stretch.start_s <= now_s <= stretch.until_s and len(frame) <= self.max_frame_bytes:
            self._air().send(None if stretch.peer == PROBING else stretch.peer, stretch.channel, now_s, frame)

    def receive(self) -> list[Received]:
        heard = ((self._radio_hearing(signal), signal) for signal in self._air().read())
        now_s = time.monotonic()  # stands for their end, or the time to wake up would eat a short reply's room
        return [Received(radio, signal.frame, now_s) for radio, signal in heard if radio is not None]

    def sockets(self) -> list[int]:
        return [self._air().fileno()]

    def close(self) -> None:
        if self._pipes:
            self._pipes.close()
            self._pipes = None
        if self._trace:
            self._trace.close()

    def _air(self) -> Pipes:
        if self._pipes is None:
            if self._air_folder is None or self._node is None:
                raise InputError('to carry frames, [radios.driver] needs air_folder and node = "{node}"')
            self._pipes = Pipes(Path(self._air_folder), self._node)
        return self._pipes

    def _radio_hearing(self, signal: Signal) -> int | None:
        for stretch in self._recent:
            tuned = stretch.channel == signal.channel and stretch.tuned_s <= signal.at_s <= stretch.until_s
            if tuned and (stretch.peer == LISTENING or call_sign(stretch.peer) == signal.sender):
                return stretch.radio
        return None

    def _end_stretch(self, radio: int) -> float:
        now_s = time.monotonic()
        if stretch := self._current.pop(radio, None):
            stretch.until_s = min(stretch.until_s, now_s)
        return now_s

    def _record(self, **fields: object) -> None:
        if self._trace:
            print(json.dumps({"version": 1, **fields}), file=self._trace)
