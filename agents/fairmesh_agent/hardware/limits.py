"""What a firmware profile lets a driver's radios do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.frequencies import ROUNDING_MHZ, Ranges
from fairmesh_agent.protocol.messages import Band

MAX_RATES = 64


@dataclass(frozen=True)
class Limits:
    """The figures of a profile's [[radios]] table. None sets no limit."""

    count: int | None = None
    bands_mhz: Ranges | None = None
    widths_mhz: tuple[float, ...] | None = None
    centres_mhz: tuple[float, ...] | None = None
    rate_mbps: float | None = None
    retune_us: int = 0
    min_slot_us: int = 0
    max_power_dbm: float | None = None
    rates_mbps: tuple[float, ...] | None = None

    def fit(self, band: Band) -> bool:
        return (
            (self.bands_mhz is None or self.bands_mhz.hold(band))
            and _among(band.width_mhz, self.widths_mhz)
            and _among(band.centre_mhz, self.centres_mhz)
        )

    def slot_rates_mbps(self, offered: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """Return the rates that cells may have, given the driver's `slot_rates_mbps`, and in the same form."""
        if self.rates_mbps is None:
            cap_mbps = self.rate_mbps
            if not offered or not cap_mbps:
                return offered
            return tuple(mbps for mbps in offered if mbps <= cap_mbps) or (min(offered),)
        if offered is None and len(self.rates_mbps) > 1:
            raise InputError("rates_mbps must be a single rate, since the driver cannot change its rate")
        if offered and (unknown := set(self.rates_mbps).difference(offered)):
            known = ", ".join(f"{mbps:g}" for mbps in offered)
            raise InputError(f"rates_mbps has {min(unknown):g}, and the driver's rates are {known}")
        return self.rates_mbps


class OpenDriver(NamedTuple):
    name: str
    driver: RadioDriver
    limits: Limits

    def radio_count(self) -> int:
        wanted, present = self.limits.count, self.driver.radio_count
        if wanted and present is not None and wanted > present:
            raise InputError(f"count is {wanted}, and the {self.name} driver has been given {present} to work")
        return wanted or (1 if present is None else present)

    def permits(self, band: Band | None, allowed: Ranges | None) -> bool:
        """Whether the profile and the operator's list permit a channel. `band` is None if it has no frequency."""
        if band is None:
            limits = self.limits
            return not (self.driver.physical or allowed or limits.bands_mhz or limits.widths_mhz or limits.centres_mhz)
        return self.limits.fit(band) and (allowed.hold(band) if allowed else not self.driver.physical)


def _among(mhz: float, choices: Iterable[float] | None) -> bool:
    return choices is None or any(abs(mhz - choice) <= ROUNDING_MHZ for choice in choices)
