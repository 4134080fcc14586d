"""What an agent does for its radios and sensors beyond tuning and reading them."""

from fairmesh_agent.hardware.frequencies import placed
from fairmesh_agent.hardware.radios.bank import RadioBank
from fairmesh_agent.hardware.sensors import Sensor
from fairmesh_agent.protocol.messages import Band, Schedule
from fairmesh_agent.runtime.spectrum import Spectrum
from fairmesh_agent.runtime.timetable import Timetable

NO_CHANNEL = "no channel is free"
NO_RADIO = "no radio may use any of the mesh's channels: see their frequencies, the profile and --allow-mhz"


class Equipment:
    """Without a `bank`, the radios are those of the scenario, and may use every channel."""

    def __init__(self, bank: RadioBank | None, sensor: Sensor, spectrum: Spectrum) -> None:
        self._bank = bank
        self._sensor = sensor
        self._spectrum = spectrum
        self._given: tuple[tuple[int, ...], tuple[Band, ...] | None] | None = None
        self._places: dict[int, Band | None] = {}
        self._hushed_us = (0, 0)

    def follow(self, schedule: Schedule) -> frozenset[int] | None:
        """If the channels are not as before, set all up for them, and return the ids whose frequency has changed."""
        if self._bank:
            self._bank.expect_guard(schedule.grid.guard_us / 1e6)
        if (schedule.channels, schedule.bands) == self._given:
            return None
        self._given = (schedule.channels, schedule.bands)
        channels, bands = frozenset(schedule.channels), placed(schedule.channels, schedule.bands or ())
        moved = frozenset(c for c in channels if self._places.get(c, bands.get(c)) != bands.get(c))
        self._places |= {channel: bands.get(channel) for channel in channels}
        if self._bank:
            within_reach = self._bank.fit_to(channels, bands)
            bands = {channel: band for channel, band in bands.items() if channel in within_reach}
        self._spectrum.configure(bands, moved)
        self._spectrum.watch(self._bank.channels if self._bank else channels)
        return moved

    def why_no_channel(self) -> str:
        if self._bank and not self._bank.channels:
            return self._bank.fault or NO_RADIO
        return self._spectrum.fault or self._sensor.trouble or NO_CHANNEL

    def tell_quiet(self, timetable: Timetable, start_us: int, offset_s: float, uncertainty_s: float) -> None:
        """Slots that follow each other are told as one period, which only its two ends shorten."""
        hush = self._sensor.hush
        until_us = timetable.quiet_until_us(start_us, hush.length_us if hush else 0)
        if until_us > start_us:
            since_us, told_us = self._hushed_us
            since_us = since_us if since_us <= start_us <= told_us else start_us
            self._hushed_us = (since_us, until_us)
            start_s, until_s = since_us / 1e6 - offset_s + uncertainty_s, until_us / 1e6 - offset_s - uncertainty_s
            if start_s < until_s:
                self._sensor.quiet(start_s, until_s)
        else:
            self._hushed_us = (0, 0)
