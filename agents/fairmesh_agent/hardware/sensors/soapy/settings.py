"""What a profile may set in the `soapy` sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.listening import check_number

_RANGES = {
    "sample_rate_mhz": (0.01, 250),
    "gain_db": (-100, 200),
    "dwell_us": (10, 1e6),
    "retune_us": (0, 1e6),
    "buffer_us": (0, 1e6),
    "revisit_s": (0.05, 3600),
    "false_alarm_rate": (1e-9, 0.5),
    "margin_db": (0, 30),
    "noise_floor_dbfs": (-200, 0),
}
_SAMPLES = range(256, 2**20 + 1)


@dataclass(eq=False)
class SoapySettings:
    device: str
    """SoapySDR's arguments, such as "driver=rtlsdr,serial=1"."""
    sample_rate_mhz: float = 2.048
    gain_db: float | None = None
    antenna: str | None = None
    stream_args: str = ""
    dwell_us: float = 4000
    """How long one look listens."""
    retune_us: float = 5000
    """From the command to tune until the receiver has settled."""
    buffer_us: float = 10_000
    """The most that is on its way from the antenna and cannot be read yet."""
    revisit_s: float = 2.0
    """Every channel is sensed this often."""
    false_alarm_rate: float = 1e-4
    """For each channel and visit."""
    margin_db: float = 1.0
    """How far the noise may lie above the floor, which differs with frequency and temperature."""
    reference_mhz: Sequence[float] = ()
    """Where to measure the floor, if not on both sides of the channels."""
    noise_floor_dbfs: float | None = None
    """A calibrated floor: the power of noise across the sample rate."""

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if getattr(self, name) is not None or name not in ("gain_db", "noise_floor_dbfs"):
                check_number(name, getattr(self, name), least, most)
        for name in ("device", "antenna", "stream_args"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}")
        if not self.device:  # SoapySDR would take whichever it finds first, perhaps the node's own radio
            raise InputError('device must name one, such as "driver=rtlsdr": see `SoapySDRUtil --find`')
        if not isinstance(self.reference_mhz, list | tuple) or len(self.reference_mhz) > 16:
            raise InputError(f"reference_mhz must be a list of up to 16 frequencies, not {self.reference_mhz!r}")
        for frequency_mhz in self.reference_mhz:
            check_number("each of reference_mhz", frequency_mhz, 0.01, 1e6)
        if self.reference_mhz and self.noise_floor_dbfs is not None:
            raise InputError("reference_mhz has no meaning beside noise_floor_dbfs")
        if self.samples not in _SAMPLES:
            limits = f"from {_SAMPLES[0]} to {_SAMPLES[-1]}"
            raise InputError(f"dwell_us times sample_rate_mhz must give {limits} samples, not {self.samples}")

    @property
    def rate_hz(self) -> float:
        return self.sample_rate_mhz * 1e6

    @property
    def samples(self) -> int:
        return round(self.dwell_us * self.sample_rate_mhz)
