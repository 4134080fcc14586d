"""The driver's settings, and what holds for all of its radios."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, Received
from fairmesh_agent.hardware.drivers.gnuradio.flowgraph import Flowgraph
from fairmesh_agent.hardware.drivers.gnuradio.radio import Radio, reaches
from fairmesh_agent.protocol.messages import Band


class GnuRadioDriver(FrameDriver):
    """Each radio is a flowgraph on this machine, with one endpoint in `to_flowgraph` and one in `from_flowgraph`.

    `output_dbm` is the most that a radio puts out at `gain_db`. Gain is not calibrated, so the driver never works
    out one from the other: it refuses a power limit below `output_dbm`.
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
    ) -> None:
        ins, outs = _endpoints("to_flowgraph", to_flowgraph), _endpoints("from_flowgraph", from_flowgraph)
        if len(ins) != len(outs) or len({*ins, *outs}) != 2 * len(ins):
            raise InputError("to_flowgraph and from_flowgraph need one endpoint for each radio, and none twice")
        self._gain_db = _number("gain_db", gain_db, -100, 100)
        self._output_dbm = None if output_dbm is None else _number("output_dbm", output_dbm, -200, 100)
        self.latency_s = _number("latency_s", latency_s, 0.0001, 10)
        self.max_frame_bytes = int(_number("max_frame_bytes", max_frame_bytes, 128, 4000))
        timeout_s = _number("timeout_s", timeout_s, 0.01, 60)
        self.radio_count = len(ins)
        self._bands: dict[int, Band] = {}
        self._mbps = math.inf
        with ExitStack() as stack:
            flowgraphs = [
                stack.enter_context(closing(Flowgraph(*pair, timeout_s))) for pair in zip(ins, outs, strict=True)
            ]
            self._radios = [Radio(number, flowgraph, self._gain_db) for number, flowgraph in enumerate(flowgraphs)]
            for flowgraph in flowgraphs:
                flowgraph.wait_for(flowgraph.ask())  # one that is not running yet is a fault that can heal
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
        self._bands = {channel: band for channel, band in bands.items() if all(reaches(one, band) for one in known)}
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

    def silence(self, radio: int) -> None:
        self._radios[radio].silence()

    def check(self) -> None:
        for radio in self._radios:
            radio.check()

    def send(self, radio: int, frame: bytes) -> None:
        if len(frame) <= self.max_frame_bytes:
            self._radios[radio].send(frame, self.latency_s)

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

    def close(self) -> None:
        self._stack.close()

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


def _number(name: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)
