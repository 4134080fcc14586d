"""Generates sweeps as the tools print them, with known signals, for the tests and benchmarks/sensing.py."""

from dataclasses import dataclass

import numpy as np

from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.protocol.messages import Band


@dataclass(frozen=True)
class Receiver:
    """A tool's settings and a receiver's flaws. One look with a window is hackrf_sweep."""

    low_mhz: float = 470
    channels: int = 20
    width_mhz: float = 8
    hop_mhz: float = 2.5
    bins: int = 16
    looks: int = 1000
    sweeps: int = 1
    window: bool = False
    tilt_db: float = 0
    ripple_db: float = 0
    droop_db: float = 0
    spike_db: float = 0
    drift_db: float = 0

    @property
    def bands(self):
        centres_mhz = (self.low_mhz + (n + 0.5) * self.width_mhz for n in range(self.channels))
        return {n: Band(n, centre_mhz, self.width_mhz) for n, centre_mhz in enumerate(centres_mhz)}


HACKRF = {"low_mhz": 2300, "width_mhz": 20, "channels": 10, "hop_mhz": 5, "looks": 1, "window": True}
RECEIVERS = {
    "rtl_power, 1 MHz bins": Receiver(channels=40, hop_mhz=1, bins=1, looks=4000, sweeps=3),
    "rtl_power": Receiver(),
    "rtl_power, 10 looks": Receiver(looks=10, bins=64),
    "rtl_power, unaveraged": Receiver(looks=1, bins=128),
    "rtl_power, drooping hops and DC spikes": Receiver(droop_db=7, spike_db=8, bins=32, sweeps=2),
    "rtl_power, 4 dB of tilt": Receiver(tilt_db=4),
    "rtl_power, ripple and drift": Receiver(ripple_db=0.7, drift_db=0.2, sweeps=5),
    "rtl_power, 200 kHz channels": Receiver(low_mhz=430, width_mhz=0.2, channels=60, hop_mhz=2, bins=128, looks=200),
    "soapy_power, every flaw": Receiver(
        window=True, bins=64, looks=30, sweeps=2, tilt_db=-2, ripple_db=0.4, droop_db=3, spike_db=15
    ),
    "hackrf_sweep, one sweep, 100 kHz bins": Receiver(**HACKRF, bins=50),
    "hackrf_sweep, one sweep, 1 MHz bins": Receiver(**HACKRF, bins=5),
    "hackrf_sweep, 30 sweeps, 1 MHz bins": Receiver(**HACKRF, bins=5, sweeps=30, tilt_db=2),
}


def scan(receiver, seed, occupancy=0.0, over_db=0.0, kind="wide"):
    """Return a file's text and the occupied channels, whose bins stand `over_db` above the floor.

    A `wide` signal fills 95 % of its channel, a `carrier` one bin, and a `burst` is wide in one sweep only.
    """
    r, chance = receiver, np.random.default_rng(seed)
    hops = int(np.ceil(r.channels * r.width_mhz / r.hop_mhz))
    places = (np.arange(hops * r.bins) + 0.5) * r.hop_mhz / r.bins
    in_hop = np.tile(np.linspace(-1, 1, r.bins), hops)
    gain_db = chance.uniform(-90, -20) + r.tilt_db * places / places[-1] - r.droop_db * in_hop**4
    gain_db += r.ripple_db * np.sin(2 * np.pi * (places / places[-1] * chance.uniform(2, 12) + chance.random()))
    air = np.ones((r.sweeps, len(places)))
    air[:, r.bins // 2 :: r.bins] = 10 ** (r.spike_db / 10)
    occupied = {int(n) for n in chance.choice(r.channels, round(occupancy * r.channels), replace=False)}
    steady = np.zeros_like(air)
    for channel in occupied:
        inside = np.flatnonzero(abs(places / r.width_mhz - channel - 0.5) < 0.475)
        if kind == "carrier":  # one under a DC spike cannot be seen by anyone
            steady[:, chance.choice(inside[air[0, inside] == 1])] += 10 ** (over_db / 10) - 1
        else:
            air[chance.integers(r.sweeps) if kind == "burst" else slice(None), inside] += 10 ** (over_db / 10) - 1
    powers = air * _noise(chance, r, air.shape) + steady
    levels_db = 10 * np.log10(powers) + gain_db + chance.normal(0, r.drift_db, (r.sweeps, 1))
    samples = 4 * r.bins if r.window and r.looks == 1 else 4 * r.bins * r.looks + 1
    lines = []
    for sweep in levels_db.reshape(r.sweeps, hops, r.bins):
        for hop, levels in enumerate(sweep):
            low_hz, hop_hz = round((r.low_mhz + hop * r.hop_mhz) * 1e6), round(r.hop_mhz * 1e6)
            values = ", ".join(f"{level:.2f}" for level in (levels if r.window else (*levels, levels[-1])))
            lines.append(
                f"2024-05-01, 10:00:00, {low_hz}, {low_hz + hop_hz}, {hop_hz / r.bins:.2f}, {samples}, {values}\n"
            )
    return "".join(lines), occupied


def _noise(chance, receiver, shape):
    if not receiver.window:
        return chance.gamma(receiver.looks, 1 / receiver.looks, shape)
    size = (receiver.looks, shape[0], shape[1] + 2)
    white = chance.normal(size=size) + 1j * chance.normal(size=size)
    hann = white[..., 1:-1] - (white[..., 2:] + white[..., :-2]) / 2
    return (abs(hann) ** 2).mean(axis=0) / 3


def free_in(path, bands, **settings):
    sensor = SENSORS.load("sweep")(recording=str(path), **settings)
    sensor.configure(bands)
    return sensor.read(frozenset(bands), 0).free


def errors(path, receiver, seeds, **signals):
    """Count the occupied channels called free, all occupied ones, the empty ones called taken, and all empty ones."""
    counts = np.zeros(4, int)
    for seed in seeds:
        text, occupied = scan(receiver, seed, **signals)
        path.write_text(text)
        free, empty = free_in(path, receiver.bands), receiver.bands.keys() - occupied
        counts += len(occupied & free), len(occupied), len(empty - free), len(empty)
    return counts
