"""The driver for GNU Radio flowgraphs, one for each radio. See docs/reference/drivers.md."""

import math
import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import structlog
import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, OverrunError, Received
from fairmesh_agent.hardware.drivers.gnuradio.flowgraph import Flowgraph, Status
from fairmesh_agent.protocol.messages import Band

_TOLERANCE_HZ = 1000
_TOLERANCE_DB = 0.01
_GAIN_STEP_DB = 1
_FAINT_DB = 70  # under the device's top gain


class GnuRadioDriver(FrameDriver):
    """Each radio is a flowgraph on this machine, with one endpoint in `to_flowgraph` and one in `from_flowgraph`.

    `output_dbm` is the highest output at `gain_db`. Gain is not calibrated, so the driver never derives it from a
    power: it refuses a power limit below `output_dbm`. With `long_hops`, the profile's `retune_us` must allow for a
    device that recalibrates between distant channels.
    """

    def __init__(
        self,
        to_flowgraph: str | Sequence[str] = "tcp://127.0.0.1:5580",
        from_flowgraph: str | Sequence[str] = "tcp://127.0.0.1:5581",
        gain_db: float = 0.0,
        output_dbm: float | None = None,
        latency_s: float = 0.03,
        timeout_s: float = 1.0,
        max_frame_bytes: int = 1600,
        long_hops: bool = False,
    ) -> None:
        ins, outs = _endpoints("to_flowgraph", to_flowgraph), _endpoints("from_flowgraph", from_flowgraph)
        if len(ins) != len(outs) or len({*ins, *outs}) != 2 * len(ins):
            raise InputError("to_flowgraph and from_flowgraph need one endpoint for each radio, and none twice")
        self._gain_db = check_number("gain_db", gain_db, -100, 100)
        self._output_dbm = None if output_dbm is None else check_number("output_dbm", output_dbm, -200, 100)
        self.latency_s = check_number("latency_s", latency_s, 0.0001, 10)
        self.max_frame_bytes = int(check_number("max_frame_bytes", max_frame_bytes, 128, 4000))
        timeout_s = check_number("timeout_s", timeout_s, 0.01, 60)
        if not isinstance(long_hops, bool):
            raise InputError(f"long_hops must be true or false, not {long_hops!r}")
        self._long_hops = long_hops
        self.radio_count = len(ins)
        self._bands: dict[int, Band] = {}
        self._mbps = math.inf
        self._links: dict[int, tuple[str, int]] = {}
        self._late = Counter[tuple[str, int]]()
        with ExitStack() as stack:
            pairs = zip(ins, outs, strict=True)
            flowgraphs = [stack.enter_context(closing(Flowgraph(*pair, timeout_s))) for pair in pairs]
            self._radios = [FlowgraphRadio(n, flowgraph, self._gain_db) for n, flowgraph in enumerate(flowgraphs)]
            for flowgraph in flowgraphs:
                flowgraph.wait_for(flowgraph.ask())  # no error yet: the flowgraph may start later
            self._stack = stack.pop_all()

    def configure(self, bands: Mapping[int, Band], power_dbm: float | None) -> frozenset[int]:
        self._bands = {}
        for radio in self._radios:
            radio.reset()
        if power_dbm is not None and (self._output_dbm is None or self._output_dbm > power_dbm):
            raise DriverError(
                f"the output at a gain of {self._gain_db:g} dB is not known to keep the limit of {power_dbm:g} dBm:"
                " measure it, at a lower gain_db if need be, and give it to the driver as output_dbm"
            )
        faults = [radio.fault() for radio in self._radios]
        if all(faults):
            raise DriverError(str(faults[0]))
        known = [status for radio in self._radios if (status := radio.flowgraph.status)]
        self._mbps = min(status.bit_rate for status in known) / 1e6
        self.frame_overhead_s = max(status.overhead for status in known)
        self._bands = {c: band for c, band in bands.items() if all(status.supports(band) for status in known)}
        if not self._long_hops:
            self._keep_within(min(status.hop_span for status in known))
        if (below_db := max(status.max_gain for status in known) - self._gain_db) > _FAINT_DB:
            reason = f"gain_db is {below_db:.0f} dB under the device's highest, so its peers may hear nothing: raise it"
            structlog.get_logger().warning("gnuradio.gain_low", reason=reason)
        return frozenset(self._bands)

    def time_retune(self, radio: int, channel: int) -> float:
        chosen = self._radios[radio]
        asked_s = chosen.tune(self._band(radio, channel))
        answered = chosen.flowgraph.wait_for(asked_s)
        if (fault := chosen.fault()) or not answered:
            raise DriverError(fault or f"{chosen.flowgraph.name} did not retune within timeout_s", radio)
        return time.monotonic() - asked_s

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._radios[radio].activate(self._band(radio, channel), start_s, until_s)
        self._links[radio] = (peer, channel)

    def silence(self, radio: int) -> None:
        self._radios[radio].silence()

    def check(self) -> None:
        for radio in self._radios:
            radio.check()

    def send(self, radio: int, frame: bytes) -> None:
        link = self._links.get(radio)
        if link and len(frame) <= self.max_frame_bytes and not self._radios[radio].send(frame, self.latency_s, link):
            self._late[link] += 1

    def receive(self) -> list[Received]:
        return [
            Received(number, frame, time.monotonic())
            for number, radio in enumerate(self._radios)
            for frame, freq_hz in radio.flowgraph.heard()
            if radio.is_on(freq_hz)
        ]

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [radio.flowgraph.frames for radio in self._radios]

    def rate_mbps(self, channel: int) -> float:
        return self._mbps

    def late_frames(self) -> Counter[tuple[str, int]]:
        return sum((radio.flowgraph.late for radio in self._radios), self._late)

    def close(self) -> None:
        self._stack.close()

    def _keep_within(self, span_hz: float) -> None:
        """Keep the most channels that the radios can hop between without recalibrating, and of equals the lowest."""
        centres_hz = {channel: band.centre_mhz * 1e6 for channel, band in self._bands.items()}
        lows_hz = sorted(centres_hz.values())
        groups = ({c for c, hz in centres_hz.items() if 0 <= hz - low_hz <= span_hz} for low_hz in lows_hz)
        kept = max(groups, key=len, default=set())
        if left_out := sorted(self._bands.keys() - kept):
            reason = (
                f"the device recalibrates on hops of over {span_hz / 1e6:g} MHz: allow only channels that close, or"
                " set the driver's long_hops and the retune_us that `fairmesh-agent doctor` then measures"
            )
            structlog.get_logger().warning("gnuradio.channels_left_out", channels=left_out, reason=reason)
            self._bands = {channel: self._bands[channel] for channel in kept}

    def _band(self, radio: int, channel: int) -> Band:
        if channel not in self._bands:
            self.silence(radio)
            raise DriverError(f"channel {channel} is not one that the flowgraph can use", radio)
        return self._bands[channel]


def _endpoints(name: str, given: object) -> list[str]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(one, str) and re.fullmatch(r"(tcp|ipc)://[^\0]+", one) for one in listed):
        raise InputError(f"{name} must be tcp://HOST:PORT or ipc://PATH, or a list of them, not {given!r}")
    return [str(one) for one in listed]


class FlowgraphRadio:
    """Sends only in a transmit window whose channel the flowgraph confirmed beforehand."""

    def __init__(self, number: int, flowgraph: Flowgraph, gain_db: float) -> None:
        self.flowgraph = flowgraph
        self._number = number
        self._gain_db = gain_db
        self._band: Band | None = None
        self._retuned_s = math.inf
        """When the flowgraph was first told to tune to `_band`. Answers to earlier requests are ignored."""
        self._start_s, self._until_s = math.inf, -math.inf
        self._busy_until_s = -math.inf
        self._fault_raised = self._gain_logged = False

    def reset(self) -> None:
        self.silence()
        self._band, self._fault_raised = None, False

    def silence(self) -> None:
        self._start_s, self._until_s = math.inf, -math.inf

    def tune(self, band: Band) -> float:
        """Send the tune command, even for the same channel, since the flowgraph may have restarted."""
        self.silence()
        if fault := self.flowgraph.fault():
            raise DriverError(fault, self._number)
        asked_s = self.flowgraph.ask({"freq": band.centre_mhz * 1e6, "gain": self._gain_db})
        if band != self._band:
            self._band, self._retuned_s = band, asked_s
        return asked_s

    def activate(self, band: Band, start_s: float, until_s: float) -> None:
        self.tune(band)
        self._start_s, self._until_s, self._fault_raised = start_s, until_s, False

    def fault(self) -> str | None:
        if fault := self.flowgraph.fault():
            self._band = None
            return fault
        if not (status := self._read_back()) or not (band := self._band):
            return None
        name, wanted = self.flowgraph.name, f"{band.centre_mhz:.9g} MHz"
        for freq_hz in (status.freq, status.rx_freq):
            if not self.is_on(freq_hz):
                return f"{name} was told {wanted}, and reads back {freq_hz / 1e6:.9g} MHz"
        if status.gain > self._gain_db + _TOLERANCE_DB:
            return f"{name} was told a gain of {self._gain_db:g} dB, and reads back {status.gain:g} dB"
        if status.gain < self._gain_db - _GAIN_STEP_DB and not self._gain_logged:
            self._gain_logged = True
            reason = f"{name} was told a gain of {self._gain_db:g} dB, and reads back {status.gain:g} dB"
            structlog.get_logger().warning("gnuradio.gain_low", reason=reason)
        if status.width > band.width_mhz * 1e6:
            return f"{name} sends {status.width / 1e6:g} MHz wide, more than the channel at {wanted}"
        return None

    def check(self) -> None:
        """Raise each fault only once, so that it does not hide other radios' faults."""
        now_s, raised = time.monotonic(), self._fault_raised
        fault = self.fault()
        self._fault_raised = fault is not None
        if fault:
            self.silence()
            if not raised:
                raise DriverError(fault, self._number)
        elif now_s >= self._start_s and not self._tuned_in_time():
            self.silence()
            raise OverrunError(f"{self.flowgraph.name} was not tuned by the start of its transmit window", self._number)

    def is_on(self, freq_hz: float) -> bool:
        return self._band is not None and abs(freq_hz - self._band.centre_mhz * 1e6) <= _TOLERANCE_HZ

    def send(self, frame: bytes, latency_s: float, link: tuple[str, int]) -> bool:
        """Return False if the frame is dropped because it would end after the window."""
        now_s = time.monotonic()
        if now_s < self._start_s or self.fault() or not (status := self._tuned_in_time()):
            return True
        end_s = max(now_s, self._busy_until_s) + status.overhead + 8 * len(frame) / status.bit_rate
        if end_s <= self._until_s:
            self._busy_until_s = end_s
            # The deadline is before the window's end, since by then it may be the peer's turn, or the channel taken.
            self.flowgraph.send(frame, status.freq, min(end_s + latency_s, self._until_s), link)
        return end_s <= self._until_s

    def _read_back(self) -> Status | None:
        status = self.flowgraph.status
        return status if status and status.asked >= self._retuned_s else None

    def _tuned_in_time(self) -> Status | None:
        status = self._read_back()
        return status if status and status.since <= self._start_s else None
