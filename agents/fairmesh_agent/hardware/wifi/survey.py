"""A card's counters of how busy a channel is, and what they say of primary users."""

from typing import NamedTuple

from fairmesh_agent.common.errors import InputError


class Counters(NamedTuple):
    """Any may be missing. The times add up for as long as the card stays on the channel."""

    active_ms: int | None = None
    busy_ms: int | None = None
    transmit_ms: int | None = None
    noise_dbm: int | None = None

    def since(self, earlier: "Counters") -> "Counters | None":
        """None if they have started again in between."""
        times = [None if now is None else now - (then or 0) for now, then in zip(self[:3], earlier[:3], strict=True)]
        return None if any(ms is not None and ms < 0 for ms in times) else Counters._make([*times, self.noise_dbm])


class Finding(NamedTuple):
    free: bool
    reason: str


class Thresholds(NamedTuple):
    max_busy: float
    max_noise_dbm: float

    def checked(self) -> "Thresholds":
        for (name, value), (least, most) in zip(self._asdict().items(), ((0, 1), (-128, 0)), strict=True):
            if type(value) not in (int, float) or not least <= value <= most:
                raise InputError(f"{name} must be a number from {least} to {most}, not {value!r}")
        return self

    def judge(self, counters: Counters | None) -> Finding:
        if counters is None:
            return Finding(False, "unsensed: not in the survey")
        # A card counts its own sending as busy, and hears nothing meanwhile.
        own_ms = counters.transmit_ms or 0
        listened_ms = (counters.active_ms or 0) - own_ms
        if listened_ms <= 0 or counters.busy_ms is None:
            return Finding(False, f"unsensed: the survey has no {'active' if listened_ms <= 0 else 'busy'} time")
        busy, noise_dbm = min(max(counters.busy_ms - own_ms, 0) / listened_ms, 1), counters.noise_dbm
        noisy = bool(noise_dbm and noise_dbm > self.max_noise_dbm)  # some drivers give 0 for unknown
        reason = f"busy {busy:.1%} of {listened_ms} ms" + (f", noise {noise_dbm} dBm" if noise_dbm else "")
        return Finding(busy <= self.max_busy and not noisy, reason)
