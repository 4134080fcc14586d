"""Evens out the loss of fading links, which comes in bursts that the estimator would take for changes."""

from collections import deque
from dataclasses import dataclass, field
from statistics import fmean

from fairmesh.control.measuring.collector import LinkSample
from fairmesh.control.measuring.estimator import Ends

_MEMORY_SAMPLES, _LASTING_SAMPLES = 60, 6
_LARGE_CHANGE, _DIP = 0.2, 0.07


@dataclass(slots=True)
class _History:
    mean: float
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=_LASTING_SAMPLES))
    """The share of frames that arrived in each sample."""


class Bursts:
    def __init__(self) -> None:
        self._links: dict[Ends, dict[int, _History]] = {}
        self.dipped: set[Ends] = set()
        """The links with a sample that is worse than the one before. It may be too early to tell why."""

    def evened(self, sample: LinkSample, stated: float, is_fading: bool) -> LinkSample:
        """A fading link's sample is given its long-run delivery, unless a large change has lasted."""
        a, b, channel = sample.pair
        history = self._links.setdefault((a, b), {}).setdefault(channel, _History(stated))
        latest, delivery = history.latest, sample.received / sample.sent
        if latest and delivery < latest[-1] - _DIP:
            self.dipped.add((a, b))
        latest.append(delivery)
        history.mean += (delivery - history.mean) / _MEMORY_SAMPLES
        is_apart = max(latest) < history.mean - _LARGE_CHANGE or min(latest) > history.mean + _LARGE_CHANGE
        if is_apart and len(latest) == _LASTING_SAMPLES:
            history.mean = fmean(latest)
        return sample._replace(received=history.mean * sample.sent) if is_fading else sample

    def forget(self, ends: Ends) -> None:
        self._links.pop(ends, None)
