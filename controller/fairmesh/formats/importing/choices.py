"""The user's options for importing a mesh."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from fairmesh.model.fields import MIN_DBM
from fairmesh.model.signals import RATE_TABLES
from fairmesh_agent.common.errors import InputError, suggest

Cables = Literal["wire", "radio", "merge"]

MIN_DELIVERY = 0.1
_KEEPABLE = ("offline", "planned")


@dataclass(frozen=True)
class Choices:
    gateways: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    cables: Cables = "wire"
    min_delivery: float = MIN_DELIVERY
    links_unknown: bool = False
    air_speed: float | Literal["auto"] = 0
    """How many times faster than it was measured a trace is played. With 0 it is not, and links get its means."""
    run_s: float | None = None
    """The length of the emulation that plays a trace's changes itself. Without one, they become `link` events."""
    signals: bool = False
    rates: str | None = None
    noise_dbm: float | None = None

    def __post_init__(self) -> None:
        for state in self.keep:
            if state not in _KEEPABLE:
                raise InputError(f"--keep: there is no state {state!r}; {suggest(state, _KEEPABLE)}")
        if self.cables not in get_args(Cables):
            raise InputError(f"--cables: must be wire, radio or merge, not {self.cables!r}")
        if self.air_speed != "auto" and not (
            isinstance(self.air_speed, int | float) and 0 <= self.air_speed < math.inf
        ):
            raise InputError(f"--air-speed: must be auto, or a finite number of at least 0, not {self.air_speed!r}")
        if not self.signals and (self.rates, self.noise_dbm) != (None, None):
            raise InputError("--rates and --noise are for --signals; in a scenario, they are part of radio")
        if self.rates is not None and self.rates not in list(RATE_TABLES):
            raise InputError(f"--rates: there is no rate table {self.rates!r}; {suggest(str(self.rates), RATE_TABLES)}")
        if self.noise_dbm is not None and not (
            isinstance(self.noise_dbm, int | float) and MIN_DBM <= self.noise_dbm < 0
        ):
            raise InputError(f"--noise: must be from {MIN_DBM:g} to below 0, such as -94, not {self.noise_dbm!r}")
        if not 0 <= self.min_delivery < 1:
            raise InputError(f"--min-delivery: must be at least 0 and less than 1, not {self.min_delivery:g}")
