"""Generates the test traffic that the controller orders, with no clock of its own."""

import math
from random import Random

from fairmesh_agent.dataplane.forwarder import Forwarder
from fairmesh_agent.protocol.messages import TrafficOrder

_MIN_PACKET_BYTES, _MAX_PACKET_BYTES = 20, 1500
_STEP_S = 0.005
_PACKETS_PER_STEP = 256  # whatever is ordered, the agent must not miss a slot
_MAX_LAG_S = 1.0
"""Traffic that a slow node could not generate within this time is never offered."""
_MIN_MEAN_S = 0.001


class _Source:
    def __init__(self, order: TrafficOrder, now_s: float) -> None:
        self.order = order
        # An arrival that is too long for one packet comes as several equal ones.
        pieces = math.ceil(order.packet_bytes / _MAX_PACKET_BYTES)
        self.size_bytes = max(order.packet_bytes // pieces, _MIN_PACKET_BYTES)
        self.owed_bytes = 0.0
        self._random = Random(order.seed)
        self._polled_s = now_s
        self._on = False
        self._switch_s = now_s + self._span_s()
        self._gap_left = self._random.expovariate(1)
        """Until the next Poisson arrival, in mean gaps."""

    def advance(self, now_s: float) -> None:
        order, bytes_per_s = self.order, self.order.mbps * 1e6 / 8
        from_s, self._polled_s = max(self._polled_s, now_s - _MAX_LAG_S), now_s
        if order.kind == "constant":
            self.owed_bytes += bytes_per_s * (now_s - from_s)
        elif order.kind == "poisson":
            self.owed_bytes += order.packet_bytes * self._arrivals(bytes_per_s * (now_s - from_s) / order.packet_bytes)
        elif order.kind == "on_off":
            self.owed_bytes += bytes_per_s * self._on_s(from_s, now_s)
        self.owed_bytes = min(self.owed_bytes, bytes_per_s * _MAX_LAG_S + 4 * max(order.packet_bytes, self.size_bytes))

    def _arrivals(self, mean: float) -> int:
        if mean > _PACKETS_PER_STEP:
            return max(0, round(self._random.gauss(mean, math.sqrt(mean))))
        self._gap_left, count = self._gap_left - mean, 0
        while self._gap_left < 0:
            self._gap_left, count = self._gap_left + self._random.expovariate(1), count + 1
        return count

    def _on_s(self, from_s: float, until_s: float) -> float:
        on_s, self._switch_s = 0.0, max(self._switch_s, from_s)
        while self._switch_s < until_s:
            on_s += self._on * (self._switch_s - from_s)
            from_s, self._on = self._switch_s, not self._on
            self._switch_s += self._span_s()
        return on_s + self._on * (until_s - from_s)

    def _span_s(self) -> float:
        mean_s = self.order.mean_on_s if self._on else self.order.mean_off_s
        return max(mean_s, _MIN_MEAN_S) * self._random.expovariate(1)


class Generator:
    """Call `follow` when the orders may have changed, and `tick` at `next_deadline_s`."""

    def __init__(self, forwarder: Forwarder) -> None:
        self.next_deadline_s = math.inf
        self.orders: tuple[TrafficOrder, ...] = ()
        self._forwarder = forwarder
        self._sources: dict[TrafficOrder, _Source] = {}
        """By the order without its rate, since a gateway's share changes with the plan. In serving order."""

    def follow(self, orders: tuple[TrafficOrder, ...], now_s: float) -> None:
        earlier, self.orders = self.orders, orders
        if orders is earlier or orders == earlier:
            return
        kept, self._sources = self._sources, {}
        for order in orders:
            key = order._replace(mbps=0)
            source = self._sources[key] = kept.get(key) or _Source(order, now_s)
            source.order = order
        self.next_deadline_s = now_s if orders else math.inf

    def tick(self, now_s: float) -> None:
        if now_s < self.next_deadline_s:
            return
        self.next_deadline_s, room = now_s + _STEP_S, _PACKETS_PER_STEP
        # A source that has been served goes to the back, so that a flood starves no other.
        for key, source in list(self._sources.items())[:_PACKETS_PER_STEP]:
            self._sources[key] = self._sources.pop(key)
            router, down, size_bytes = key.router, key.down, source.size_bytes
            if key.kind == "saturating":
                count = self._forwarder.saturate(router, down, size_bytes, room, now_s)
            else:
                source.advance(now_s)
                count = min(int(source.owed_bytes // size_bytes), room)
                source.owed_bytes -= count * size_bytes
                for _ in range(count):
                    self._forwarder.offer_test(router, down, size_bytes, now_s)
            if (room := room - count) <= 0:
                return
