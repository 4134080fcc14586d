"""The sockets to one flowgraph, and its last reported status."""

import math
import os
import socket
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple

import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.drivers.gnuradio import pmt
from fairmesh_agent.protocol.messages import Band

_VERSION = 1
_ASKING_GAP_S = 0.2
_MAX_QUEUED = 256


class Status(NamedTuple):
    """A flowgraph's answer. The field names are those on the wire."""

    asked: float
    time: float
    since: float
    freq: float
    rx_freq: float
    gain: float
    min_freq: float
    max_freq: float
    width: float
    bit_rate: float
    overhead: float
    max_gain: float = -math.inf
    hop_span: float = math.inf
    """A flowgraph may leave out the fields that have defaults, as those of release 0.1.0 do."""

    def supports(self, band: Band) -> bool:
        return self.min_freq <= band.centre_mhz * 1e6 <= self.max_freq and self.width <= band.width_mhz * 1e6


class Flowgraph:
    def __init__(self, endpoint_in: str, endpoint_out: str, timeout_s: float) -> None:
        self.name = f"the flowgraph at {endpoint_in}"
        self.status: Status | None = None
        self.late = Counter[tuple[str, int]]()
        """The frames that the flowgraph or its device found late, by peer and channel."""
        self._links: dict[str, tuple[str, int]] = {}
        self._timeout_s = timeout_s
        self._asked_s = -math.inf
        self._waiting_since_s = math.inf
        self._error_text: str | None = None
        with ExitStack() as stack:
            _claim(stack, endpoint_in)
            self._commands = _connect(stack, endpoint_in, None)
            # Two sockets, so that reading answers never takes a frame that should wake the event loop.
            self._answers = _connect(stack, endpoint_out, pmt.DICT)
            self.frames = _connect(stack, endpoint_out, pmt.PAIR)
            self.close = stack.pop_all().close

    def ask(self, command: pmt.Value = None) -> float:
        """Request the status, after running `command` if given. Return the `asked` time that the answer will carry."""
        now_s = self._asked_s = time.monotonic()
        if self._post({"version": _VERSION, "asked": now_s, "command": command}):
            self._waiting_since_s = min(self._waiting_since_s, now_s)
        else:
            self.status, self._waiting_since_s = None, math.inf
        return now_s

    def send(self, frame: bytes, freq_hz: float, deadline_s: float, link: tuple[str, int]) -> None:
        label = f"{link[1]} {link[0]}"
        self._links[label] = link
        self._post(({"freq": freq_hz, "deadline": deadline_s, "link": label}, frame))

    def fault(self) -> str | None:
        """Read answers, ask again when due, and return any fault. If there is none, `status` is set."""
        for data in _drain(self._answers):
            self._take_answer(data)
        now_s = time.monotonic()
        if now_s >= self._asked_s + _ASKING_GAP_S:
            self.ask()
        if self._error_text:
            return f"{self.name} {self._error_text}"
        if self.status is None or now_s > self._waiting_since_s + self._timeout_s:
            return f"{self.name} does not answer: start it, or check the driver's endpoints"
        return None

    def wait_for(self, asked_s: float) -> Status | None:
        """Block until the request made at `asked_s`, or a later one, is answered. Return None on a time-out."""
        until_s = time.monotonic() + self._timeout_s
        while time.monotonic() < until_s and not self._error_text:
            self._answers.poll(20)
            if not self.fault() and self.status and self.status.asked >= asked_s:
                return self.status
        return None

    def heard(self) -> Iterator[tuple[bytes, float]]:
        """Yield each received frame with its frequency in Hz."""
        for data in _drain(self.frames):
            with suppress(pmt.PmtError):
                match pmt.decode(data):
                    case ({"freq": float(freq_hz) | int(freq_hz)}, bytes(frame)):
                        yield frame, freq_hz

    def _post(self, message: pmt.Value) -> bool:
        try:
            self._commands.send(pmt.encode(message), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _take_answer(self, data: bytes) -> None:
        try:
            self._count_late(message := pmt.decode(data))
            status = self.status = _read_status(message)
        except pmt.PmtError as error:
            self.status, self._error_text = None, f"sent a message that cannot be read: {error}"
        except DriverError as error:
            self.status, self._error_text = None, str(error)
        else:
            self._error_text = None
            self._waiting_since_s = math.inf if status.asked >= self._asked_s else status.time

    def _count_late(self, message: pmt.Value) -> None:
        if isinstance(message, dict) and isinstance(late := message.get("late"), dict):
            for label, count in late.items():
                if label in self._links and isinstance(count, int) and count > 0:
                    self.late[self._links[label]] += count


def _read_status(message: pmt.Value) -> Status:
    if not isinstance(message, dict) or message.get("version") != _VERSION:
        raise DriverError(f"does not speak version {_VERSION} of the messages")
    if error := message.get("error"):
        raise DriverError(f"reports {str(error)[:200]!r}")
    fields = [name for name in Status._fields if name not in Status._field_defaults or message.get(name) is not None]
    numbers = {}
    for field in fields:
        number = message.get(field)
        if not isinstance(number, int | float) or not math.isfinite(number):
            raise DriverError(f"gave no number for {field!r}")
        numbers[field] = number
    status = Status(**numbers)
    if status.bit_rate < 1 or status.overhead < 0:
        raise DriverError("gave a bit_rate below 1 or an overhead below 0")
    if not status.asked <= status.time <= time.monotonic():
        raise DriverError("does not read this machine's monotonic clock, so it cannot keep deadlines")
    return status


def _drain(source: zmq.Socket[bytes]) -> Iterator[bytes]:
    with suppress(zmq.Again):
        for _ in range(_MAX_QUEUED):
            yield source.recv(zmq.NOBLOCK)


def _claim(stack: ExitStack, endpoint: str) -> None:
    """Lock the endpoint with an abstract socket name, which needs no file and is freed when its process ends."""
    lock = stack.enter_context(socket.socket(socket.AF_UNIX))
    place = os.path.realpath(endpoint.removeprefix("ipc://")) if endpoint.startswith("ipc://") else endpoint
    try:
        lock.bind(f"\0fairmesh-gnuradio-{zlib.crc32(os.fsencode(place))}")
    except OSError:
        raise DriverError(f"the flowgraph at {endpoint} already has an agent: stop that one first") from None


def _connect(stack: ExitStack, endpoint: str, topic: bytes | None) -> zmq.Socket[bytes]:
    connection: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB if topic else zmq.PUSH)
    stack.enter_context(connection)
    connection.linger, connection.hwm = 0, _MAX_QUEUED
    if topic:
        connection.maxmsgsize = pmt.MAX_BYTES
        connection.subscribe(topic)
    else:
        connection.immediate = 1  # queue nothing while the flowgraph is disconnected
    try:
        connection.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"endpoint {endpoint!r}: expected tcp://HOST:PORT or ipc://PATH ({error})") from None
    return connection
