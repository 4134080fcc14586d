"""Decides whether a Wi-Fi channel may be used, from regulatory rules, radar events and a card's survey counters."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.frequencies import Range
from fairmesh_agent.protocol.messages import Band

WIDTH_MHZ = 20
RADAR_BAN_S = 1800.0


class Rule(NamedTuple):
    max_power_dbm: float
    max_width_mhz: float
    disabled: bool = False
    no_ir: bool = False
    no_ofdm: bool = False
    indoor_only: bool = False
    dfs: bool = False
    checked: bool = False
    """Whether a check for radar has finished and still holds."""
    radar: bool = False
    """Whether the kernel has closed the channel for radar."""


class Installation(NamedTuple):
    """What the operator declares about the node's site."""

    outdoor: bool
    radar_watched: bool

    def checked(self) -> "Installation":
        for name, value in self._asdict().items():
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}")
        return self

    def objection(self, rule: Rule | None, band: Band) -> str | None:
        """Return why the node may not send on the band now, or None if it may."""
        if rule is None:
            return "not a channel of the card"
        objections = (
            (rule.disabled, "outside the regulatory domain"),
            (band.width_mhz > rule.max_width_mhz, f"wider than the {rule.max_width_mhz:g} MHz allowed"),
            (rule.radar, "closed for radar by the kernel"),
            (rule.no_ir, "the regulatory domain allows only listening (no-IR)"),
            (rule.no_ofdm, "the regulatory domain forbids OFDM"),
            (rule.indoor_only and self.outdoor, "for indoor use only"),
            (rule.dfs and not self.radar_watched, "needs radar detection (DFS), which a monitor does not do"),
            (rule.dfs and not rule.checked, "needs a finished check for radar (DFS)"),
        )
        return next((reason for holds, reason in objections if holds), None)


def rule_of_card(rules: Mapping[int, Rule], band: Band) -> Rule | None:
    mhz = round(band.centre_mhz)
    return rules.get(mhz) if mhz == band.centre_mhz else None


def radar_objection(bans_until_s: Mapping[Range, float], band: Band, now_s: float) -> str | None:
    left_s = max((until_s - now_s for span, until_s in bans_until_s.items() if span.overlaps(band)), default=0)
    return f"radar was detected; closed for {math.ceil(left_s / 60)} more minutes" if left_s > 0 else None


class SurveyCounters(NamedTuple):
    """A card's survey of one channel. Any field may be missing. Times accumulate while the card stays tuned."""

    active_ms: int | None = None
    busy_ms: int | None = None
    transmit_ms: int | None = None
    noise_dbm: int | None = None

    def since(self, earlier: "SurveyCounters") -> "SurveyCounters | None":
        """Return the increase since `earlier`, or None if the counters were reset."""
        times = [None if now is None else now - (then or 0) for now, then in zip(self[:3], earlier[:3], strict=True)]
        was_reset = any(ms is not None and ms < 0 for ms in times)
        return None if was_reset else SurveyCounters._make([*times, self.noise_dbm])


class WifiFinding(NamedTuple):
    free: bool
    reason: str


class Thresholds(NamedTuple):
    max_busy: float
    max_noise_dbm: float

    def judge(self, counters: SurveyCounters | None) -> WifiFinding:
        if counters is None:
            return WifiFinding(False, "unsensed: not in the survey")
        # A card counts its own sending as busy, and hears nothing meanwhile.
        transmit_ms = counters.transmit_ms or 0
        listened_ms = (counters.active_ms or 0) - transmit_ms
        if listened_ms <= 0 or counters.busy_ms is None:
            return WifiFinding(False, f"unsensed: the survey has no {'active' if listened_ms <= 0 else 'busy'} time")
        busy, noise_dbm = min(max(counters.busy_ms - transmit_ms, 0) / listened_ms, 1), counters.noise_dbm
        noisy = bool(noise_dbm and noise_dbm > self.max_noise_dbm)  # some drivers give 0 for unknown
        reason = f"busy {busy:.1%} of {listened_ms} ms" + (f", noise {noise_dbm} dBm" if noise_dbm else "")
        return WifiFinding(busy <= self.max_busy and not noisy, reason)
