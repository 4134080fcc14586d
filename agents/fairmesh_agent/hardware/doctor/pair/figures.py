"""Works out a trial's figures from when its frames were sent and heard.

A train is a short pilot and then frames of one size, handed over together. They leave back to back, so the time from
one's end to the next is a frame's air time, whatever the latency. Two sizes tell the rate from the overhead.
Latency may grow with a frame's size, as in a software modem, so the time from the pilot can be more than air time.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median, median_low
from typing import NamedTuple

from fairmesh_agent.hardware.doctor.pair.messages import Answer, Arrival, Trial

SHORT_BYTES = 64
GRACE_S = 0.001
"""Half of the usual guard time, which follows every transmit window."""

_RESOLUTION_S = 20e-6
_MIN_TRAINS = 3
_REMEMBERED_ANSWERS = 24


def air_s(size: int, mbps: float, overhead_s: float) -> float:
    return overhead_s + size * 8e-6 / mbps


def quantile(values: Iterable[float], share: float) -> float:
    ordered = sorted(values)
    return ordered[round(share * (len(ordered) - 1))]


class RoundTrip(NamedTuple):
    at_s: float
    offset_s: float
    error_s: float
    steady_offset_s: float
    """Between the clocks that no time daemon slews."""


class PeerClock:
    """Bounds the peer's clock less this node's by round trips, as an agent bounds the controller's."""

    def __init__(self, max_drift_ppm: float) -> None:
        self._drift = max_drift_ppm / 1e6
        self._bounds = deque[tuple[float, float, float, float]](maxlen=_REMEMBERED_ANSWERS)
        self.history: list[RoundTrip] = []

    def take(self, asked_s: float, answer: Answer, now_s: float, slew_s: float) -> None:
        low_s, high_s = answer.answered_s - now_s, answer.asked_s - asked_s
        self._bounds.append((now_s, low_s, asked_s, high_s))
        while len(self._bounds) > 1 and self.offset_s(now_s)[1] < 0:  # a clock has been slewed since the oldest
            self._bounds.popleft()
        steady_s = (low_s + high_s) / 2 + answer.slew_s - slew_s
        self.history.append(RoundTrip((asked_s + now_s) / 2, (low_s + high_s) / 2, abs(high_s - low_s) / 2, steady_s))

    def offset_s(self, at_s: float) -> tuple[float, float]:
        """Return the offset and its uncertainty."""
        low_s = max(low_s - self._drift * abs(at_s - then_s) for then_s, low_s, _, _ in self._bounds)
        high_s = min(high_s + self._drift * abs(at_s - then_s) for _, _, then_s, high_s in self._bounds)
        return (low_s + high_s) / 2, (high_s - low_s) / 2

    def drift_ppm(self) -> tuple[float, float] | None:
        """Return the drift and its uncertainty, from the quickest round trips near the start and the end."""
        if not (part := len(self.history) // 4):
            return None
        first, last = (min(some, key=lambda one: one.error_s) for some in (self.history[:part], self.history[-part:]))
        if (span_s := last.at_s - first.at_s) <= 0:
            return None
        drift_s, error_s = last.steady_offset_s - first.steady_offset_s, first.error_s + last.error_s
        return drift_s / span_s * 1e6, error_s / span_s * 1e6


@dataclass(slots=True)
class Frame:
    size: int
    sent_s: float
    due_s: float
    """When the agent's pacing counts on the peer having it."""
    arrival: Arrival | None = None


@dataclass(slots=True)
class Train:
    size: int
    frames: list[Frame] = field(default_factory=list)
    offset_s: float = 0.0
    uncertainty_s: float = 0.0

    def arrived(self) -> list[tuple[int, float]]:
        """Return the place of each frame that arrived whole, and its time on the sender's clock."""
        heard = ((n, frame.arrival) for n, frame in enumerate(self.frames))
        return [(n, arrival.at_s - self.offset_s) for n, arrival in heard if arrival and not arrival.damaged]

    def gap_s(self, from_place: int = 0) -> float | None:
        """A lost frame took its air time too."""
        if len(arrived := [one for one in self.arrived() if one[0] >= from_place]) < 2:
            return None
        (first, first_s), (last, last_s) = arrived[0], arrived[-1]
        return max(0.0, last_s - first_s) / (last - first)

    def delays_s(self) -> list[float]:
        return [at_s - self.frames[n].sent_s for n, at_s in self.arrived()]


def gaps_s(trains: Iterable[Train], size: int) -> list[float]:
    """Return the gaps with the pilot or those without, whichever are shorter, since neither is under the air time.

    The first include any latency that grows with size, and the second any wait for a frame to be handed over.
    """
    alike = [train for train in trains if train.size == size]
    gaps, after_pilot = ([gap_s for train in alike if (gap_s := train.gap_s(n)) is not None] for n in (0, 1))
    return min(gaps, after_pilot, key=median) if size > SHORT_BYTES and len(after_pilot) >= _MIN_TRAINS else gaps


def measured(trial: Trial, trains: Sequence[Train], pace: tuple[float, float]) -> Trial:
    """Fill in the trial's figures. `pace` stands in for the air time where that could not be timed."""
    frames = [frame for train in trains for frame in train.frames]
    whole = [(frame, frame.arrival) for frame in frames if frame.arrival and not frame.arrival.damaged]
    trial = trial._replace(
        sent=len(frames),
        received=len(whole),
        damaged=sum(frame.arrival is not None for frame in frames) - len(whole),
        long_sent=sum(frame.size == trial.long_bytes for frame in frames),
        long_received=sum(frame.size == trial.long_bytes for frame, _ in whole),
    )
    if not whole:
        return trial
    rates_mbps = [arrival.rate_mbps for _, arrival in whole if arrival.rate_mbps]
    signals_dbm = [arrival.signal_dbm for _, arrival in whole if arrival.signal_dbm is not None]
    trial = _timed(trial, gaps_s(trains, SHORT_BYTES), gaps_s(trains, trial.long_bytes))._replace(
        reported_mbps=median_low(rates_mbps) if rates_mbps else None,
        signal_dbm=round(median(signals_dbm), 1) if signals_dbm else None,
    )
    mbps, overhead_s = trial.reported_mbps or pace[0], pace[1]
    if trial.overhead_us is not None:  # in doubt take the shorter air time, so as never to understate the latency
        mbps = trial.reported_mbps or trial.timed_high_mbps or math.inf
        overhead_s = max(0.0, quantile(gaps_s(trains, SHORT_BYTES), 0.25) - air_s(SHORT_BYTES, mbps, 0))
    latencies_s, late = [], 0
    for train in trains:
        end_s, arrived = -math.inf, dict(train.arrived())
        for n, frame in enumerate(train.frames):
            end_s = max(end_s, frame.sent_s) + air_s(frame.size, mbps, overhead_s)
            if n in arrived:
                latencies_s.append(max(0.0, arrived[n] - end_s))
                late += arrived[n] - abs(train.uncertainty_s) > frame.due_s + GRACE_S
    return trial._replace(
        latency_us=_us(median(latencies_s)),
        latency_p95_us=_us(quantile(latencies_s, 0.95)),
        longest_delay_us=_us(max(delay_s for train in trains for delay_s in train.delays_s())),
        clock_error_us=_us(median(abs(train.uncertainty_s) for train in trains)),
        late=late,
    )


def _timed(trial: Trial, short_s: list[float], long_s: list[float]) -> Trial:
    """The rate's bounds come from confidence intervals of the medians, lest a busy host pass for a slow card."""
    if min(len(short_s), len(long_s)) < _MIN_TRAINS or trial.long_bytes <= SHORT_BYTES:
        return trial

    def mbps(share: float) -> float | None:
        more_s = quantile(long_s, share) - quantile(short_s, 1 - share)
        return float(f"{(trial.long_bytes - SHORT_BYTES) * 8e-6 / more_s:.3g}") if more_s > _RESOLUTION_S else None

    spread = min(0.5, 1 / math.sqrt(min(len(short_s), len(long_s))))  # two standard errors of a median's rank
    high_mbps = mbps(0.5 - spread)
    timed_mbps = mbps(0.5) if high_mbps else None
    return trial._replace(
        timed_mbps=timed_mbps,
        timed_low_mbps=mbps(0.5 + spread),
        timed_high_mbps=high_mbps,
        overhead_us=_us(median(short_s) - air_s(SHORT_BYTES, timed_mbps or math.inf, 0)),
    )


def _us(seconds: float) -> int:
    return round(min(max(seconds, 0), 1e5) * 1e6)
