"""A driver and a sensor that do as a test says. They are also plugins, for agents that run as processes."""

import time
from pathlib import Path

from fairmesh_agent.hardware.drivers import DriverError, FrameDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.protocol.messages import Band

BANDS = {n: Band(n, mhz, 20) for n, mhz in enumerate((2412, 2437, 2462, 5180), 1)}
CHANNELS = frozenset(BANDS)


class Card(FrameDriver):
    """It counts as physical. A method raises what `faults` holds for it, and `check` does while `fault_file` exists."""

    def __init__(self, forbidden_mhz=(), retune_s=0.001, fault_file=None, log_file=None):
        self.forbidden_mhz, self.retune_s = forbidden_mhz, retune_s
        self.fault_file, self.log_file = fault_file, log_file
        self.faults, self.windows, self.live, self.sent, self.power_dbm = {}, [], {}, [], None

    def configure(self, bands, power_dbm):
        self._called("configure")
        self.power_dbm = power_dbm
        return frozenset(channel for channel, band in bands.items() if band.centre_mhz not in self.forbidden_mhz)

    def time_retune(self, radio, channel):
        self._called("time_retune")
        return self.retune_s

    def activate(self, radio, channel, peer, start_s, until_s):
        self.live[radio] = channel
        self._called("activate")
        self.windows.append((radio, channel, start_s, until_s))

    def silence(self, radio):
        self.live.pop(radio, None)
        self._called("silence")

    def check(self):
        self._called("check")
        if self.fault_file and Path(self.fault_file).exists():
            raise DriverError("unplugged", radio=0)

    def send(self, radio, frame):
        self._called("send")
        self.sent.append(radio)

    def receive(self):
        self._called("receive")
        return []

    def sockets(self):
        return []

    def close(self):
        self._called("close")

    def _called(self, method):
        if self.log_file:
            with Path(self.log_file).open("a") as log:
                print(method, file=log)
        if method in self.faults:
            raise self.faults[method]


class Ear(Sensor):
    """A sensor that finds nothing free during its first `warm_up_s`."""

    def __init__(self, taken=(), hush=None, warm_up_s=0):
        self.taken, self.hush, self.ready_s = set(taken), hush, time.monotonic() + warm_up_s
        self.faults, self.age_s, self.periods = {}, 0.0, []

    def configure(self, bands):
        self._called("configure")

    def quiet(self, start_s, until_s):
        self._called("quiet")
        self.periods.append((start_s, until_s))

    def read(self, channels, now_s):
        self._called("read")
        self.trouble = "warming up" if time.monotonic() < self.ready_s else None
        return Reading(frozenset() if self.trouble else channels - self.taken, now_s - self.age_s)

    def _called(self, method):
        if method in self.faults:
            raise self.faults[method]


def install(folder):
    """Install both as plugins, and return the environment in which a process finds them."""
    info = folder / "devices-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: devices\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[fairmesh.drivers]\ncard = agent.devices:Card\n[fairmesh.sensors]\near = agent.devices:Ear\n"
    )
    return {"PYTHONPATH": f"{folder}:{Path(__file__).parents[1]}"}
