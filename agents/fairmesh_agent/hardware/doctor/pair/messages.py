"""What the two nodes tell each other over their control network. Times are on the speaker's monotonic clock."""

from typing import Annotated, NamedTuple, Protocol

import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.codec import Decoder, Within
from fairmesh_agent.protocol.messages import Amount, Band, Count

CHECK_VERSION = 1
_MAX_BYTES = 16 * 1024 * 1024
_LINGER_MS = 1000


class Device(NamedTuple):
    """One kind of radio, as it appears in the report."""

    driver: str
    package: str
    hardware: tuple[str, ...]


class Machine(NamedTuple):
    node: str
    fairmesh: str
    python: str
    kernel: str
    architecture: str
    profile: str
    devices: tuple[Device, ...]
    note: str


class Hello(NamedTuple):
    check_version: int
    machine: Machine
    token: Annotated[int, Within(0, 2**32 - 1)]
    bands: tuple[Band, ...]


class Ready(NamedTuple):
    radios: tuple[tuple[int, ...], ...]
    """The channels that each radio may use."""
    max_frame_bytes: Annotated[int, Within(1, 2**31)]
    wall_offset_s: float
    """The system clock less the monotonic one."""
    wall_error_s: Amount | None
    """What the node claims of its system clock, if it uses that."""


class Listen(NamedTuple):
    radio: int
    channel: int


class Collect(NamedTuple):
    """Asks for the frames heard, once that with this serial number has come or `patience_s` has passed."""

    serial: Count
    patience_s: Annotated[float, Within(0, 20)]


class Arrival(NamedTuple):
    serial: Count
    at_s: float
    signal_dbm: float | None
    rate_mbps: Amount | None
    damaged: bool


class Answer(NamedTuple):
    asked_s: float
    answered_s: float
    slew_s: float
    trouble: str | None
    """Why the radio may not use the channel."""
    unbroken: bool
    """Whether it has listened without a break since `Listen`."""
    arrivals: tuple[Arrival, ...]


class Trial(NamedTuple):
    """What one radio's frames did on one channel at one rate. None stands for a figure that could not be measured."""

    radio: int
    peer_radio: int
    centre_mhz: Amount
    width_mhz: Amount
    asked_mbps: Amount | None
    """None for the rate that the radio uses when it is asked for none."""
    claimed_mbps: Amount | None
    trouble: str | None = None
    """Why the trial was left out or cut short."""
    sent: Count = 0
    received: Count = 0
    damaged: Count = 0
    long_bytes: Count = 0
    long_sent: Count = 0
    long_received: Count = 0
    reported_mbps: Amount | None = None
    timed_mbps: Amount | None = None
    timed_low_mbps: Amount | None = None
    timed_high_mbps: Amount | None = None
    overhead_us: Amount | None = None
    latency_us: Amount | None = None
    latency_p95_us: Amount | None = None
    longest_delay_us: Amount | None = None
    clock_error_us: Amount | None = None
    late: Count = 0
    late_by_driver: Count = 0
    signal_dbm: float | None = None

    @property
    def true_mbps(self) -> float | None:
        return self.reported_mbps or self.timed_mbps


class Figure(NamedTuple):
    name: str
    value: float


class Verdict(NamedTuple):
    """A `Finding` on the wire."""

    check: str
    verdict: str
    detail: str
    fix: str | None
    figures: tuple[Figure, ...]


class Results(NamedTuple):
    """Ends the speaker's turn to send."""

    trials: tuple[Trial, ...]
    verdicts: tuple[Verdict, ...]


class Bye(NamedTuple):
    reason: str


Message = Hello | Ready | Listen | Collect | Answer | Results | Bye
DECODER = Decoder[Message](Hello, Ready, Listen, Collect, Answer, Results, Bye, max_bytes=_MAX_BYTES)


class Wire(Protocol):
    """Carries messages in order. Neither method blocks."""

    def send(self, data: bytes) -> bool:
        """Return False if no peer is connected."""

    def receive(self) -> bytes | None: ...


class SocketWire:
    def __init__(self, endpoint: str, listens: bool) -> None:
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PAIR)
        self.socket.setsockopt(zmq.MAXMSGSIZE, _MAX_BYTES)
        self.socket.setsockopt(zmq.LINGER, _LINGER_MS)
        self.socket.setsockopt(zmq.IPV6, "[" in endpoint)
        try:
            (self.socket.bind if listens else self.socket.connect)(endpoint)
        except zmq.ZMQError as error:
            self.socket.close()
            flag = "--listen" if listens else "--connect"
            raise InputError(f"{flag} {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoint: str = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, data: bytes) -> bool:
        try:
            self.socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def receive(self) -> bytes | None:
        try:
            return self.socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return None

    def close(self) -> None:
        self.socket.close()
