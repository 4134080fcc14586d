"""The emulated control network. Its loss, delay and partitions are the same on both clocks."""

from collections.abc import Callable
from random import Random
from typing import Literal

from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.random_streams import Seed, random_stream
from fairmesh.model.scenario import NetworkFaults

Direction = Literal["up", "down"]
"""Up is from an agent to the controller."""


class ControlNetwork:
    """Decides whether and when each message arrives. Jitter can reorder messages."""

    def __init__(self, faults: NetworkFaults, seed: Seed, timeline: Timeline, true_now_s: Callable[[], float]) -> None:
        self._faults = faults
        self._seed = seed
        self._timeline = timeline
        self._true_now_s = true_now_s
        self._streams: dict[tuple[str, Direction], Random] = {}
        self._partitioned: set[str] = set()

    def partition(self, node: str) -> None:
        self._partitioned.add(node)

    def heal(self, node: str) -> None:
        self._partitioned.discard(node)

    def carry(self, host: str, direction: Direction, payload: bytes, arrive: Callable[[bytes], object]) -> None:
        delay_s = self._draw_delay_s(host, direction)
        if delay_s is not None and host not in self._partitioned:
            self._timeline.at(self._true_now_s() + delay_s, arrive, payload)

    def _draw_delay_s(self, host: str, direction: Direction) -> float | None:
        """Return None if the message is lost."""
        if not (self._faults.loss or self._faults.jitter_s):
            return self._faults.delay_s
        if (host, direction) not in self._streams:
            self._streams[host, direction] = random_stream(self._seed, "network", host, direction)
        random = self._streams[host, direction]
        lost = random.random() < self._faults.loss
        delay_s = self._faults.delay_s + random.random() * self._faults.jitter_s
        return None if lost else delay_s
