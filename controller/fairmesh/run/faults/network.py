"""A control network at its worst."""

from collections import Counter
from collections.abc import Callable

from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.draws import random_stream
from fairmesh.emulation.network import ControlNetwork, Direction
from fairmesh.model.scenario import NetworkFaults

_DUPLICATE_CHANCE = 0.1
_SLOW_CHANCE = 0.15
_SLOW_S = 0.15
_VERY_LATE_CHANCE = 0.03
_VERY_LATE_LEASES = 1.5


class StormyNetwork(ControlNetwork):
    """Until `calm`, it also repeats and holds back messages, and cuts links one way."""

    def __init__(
        self, faults: NetworkFaults, seed: int, timeline: Timeline, lease_s: float, counts: Counter[str]
    ) -> None:
        super().__init__(faults, seed, timeline, lambda: timeline.now_s)
        self.cut: set[tuple[str, Direction]] = set()
        self.last_straggler_s = 0.0
        """When the last message arrives that was held back."""
        self._stormy = True
        self._random = random_stream(seed, "weather")
        self._lease_s = lease_s
        self._counts = counts
        self._latest_s: dict[tuple[str, Direction], float] = {}

    def calm(self) -> None:
        self._stormy = False
        self._faults = self._faults.model_copy(update={"loss": 0.0})

    def carry(self, host: str, direction: Direction, payload: bytes, arrive: Callable[[bytes], object]) -> None:
        if not self._stormy:
            super().carry(host, direction, payload, arrive)
            return
        random, counts, link = self._random.random, self._counts, (host, direction)
        counts["messages"] += 1
        if (delay_s := self._draw_delay_s(host, direction)) is None:
            counts["messages_lost"] += 1
        elif link in self.cut:
            counts["messages_cut_off"] += 1
        else:
            self._deliver(link, delay_s, payload, arrive)
            if random() < _DUPLICATE_CHANCE:
                counts["messages_duplicated"] += 1
                self._deliver(link, delay_s + random() * _SLOW_S, payload, arrive)

    def _deliver(
        self, link: tuple[str, Direction], delay_s: float, payload: bytes, arrive: Callable[[bytes], object]
    ) -> None:
        random = self._random.random
        if (luck := random()) < _VERY_LATE_CHANCE:
            self._counts["messages_very_late"] += 1
            delay_s += _SLOW_S + random() * _VERY_LATE_LEASES * self._lease_s
        elif luck < _VERY_LATE_CHANCE + _SLOW_CHANCE:
            self._counts["messages_delayed"] += 1
            delay_s += random() * _SLOW_S
        due_s = self._timeline.now_s + delay_s
        self._counts["messages_reordered"] += due_s < self._latest_s.get(link, 0.0)
        self._latest_s[link] = due_s
        self.last_straggler_s = max(self.last_straggler_s, due_s)
        self._timeline.at(due_s, arrive, payload)
