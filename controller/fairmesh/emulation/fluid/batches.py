"""Sorts a repeating frame's turns into waves, and enters what the waves move in the queues and counters."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Sized
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fairmesh.emulation.deliveries import Deliveries
from fairmesh.emulation.fluid.queues import BUSY_FILL, Buffers, Queue
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.fluid.turns import ROUNDING, FluidLinks, frames_in
from fairmesh.emulation.fluid.waves import Moved, QueueArrays, Wave
from fairmesh.emulation.medium import Turn


class FrameCarrier:
    """Carries consecutive slots at once while all is plain: lossless links, and steady traffic going up to sinks."""

    def __init__(
        self, traffic: FluidTraffic, links: FluidLinks, deliveries: Deliveries, slots: list[list[Turn]]
    ) -> None:
        self._traffic, self._links, self._deliveries, self._slots = traffic, links, deliveries, slots
        self._pairs = {turn[:3] for turns in slots for turn in turns}
        self._nodes = sorted({node for pair in self._pairs for node in pair[:2]})
        self._has_power = any(turn.ways for turns in slots for turn in turns)
        self._changes_seen, self._is_lossless = -1, False
        self._layout: list[dict[str, list[Queue]]] = []
        self._frames: list[_Frame] = []
        """One that can stop after any slot, and perhaps a faster one that can stop only at the usual cuts."""
        self._cuts, self._known_cuts = {0, len(slots)}, 0
        """Where batches have begun or ended, and how many such places were known a frame ago."""
        self._last_used: _Frame | None = None

    def carry(self, first: int, ends_s: Sequence[float]) -> bool:
        frame = self._choose_frame(first, len(ends_s))
        if frame is not self._last_used or first == 0:
            self.count()
        self._last_used = frame
        if frame:
            frame.carry(first, ends_s)
        return frame is not None

    def count(self) -> None:
        if self._last_used:
            self._last_used.count()

    def uncounted_mbit(self) -> float:
        return self._last_used.uncounted_mbit() if self._last_used else 0.0

    def _choose_frame(self, first: int, slots: int) -> "_Frame | None":
        if self._changes_seen != self._deliveries.changes:
            self._changes_seen = self._deliveries.changes
            self._is_lossless = not self._has_power and all(self._deliveries.of(*pair) == 1 for pair in self._pairs)
        if not (self._nodes and self._is_lossless and self._traffic.is_plain(self._nodes)):
            return None
        layout = [self._traffic.buffers(node)[0].by_hop for node in self._nodes]
        if list(map(id, layout)) != list(map(id, self._layout)):
            self._layout, is_routed = layout, all(self._is_routed(a, b) for a, b, _ in self._pairs)
            self._frames = [self._frame(range(len(self._slots) + 1))] if is_routed else []
        if not self._frames:
            return None
        cuts = {first, first + slots}
        self._cuts |= cuts
        if first == 0:
            is_settled, self._known_cuts = len(self._cuts) == self._known_cuts, len(self._cuts)
            if is_settled and len(self._cuts) < len(self._slots) / 4 and self._frames[-1].cuts != self._cuts:
                self._frames[1:] = [self._frame(self._cuts)]
        return self._frames[-1 if cuts <= self._frames[-1].cuts else 0]

    def _frame(self, cuts: Iterable[int]) -> "_Frame":
        return _Frame(self._traffic, self._links, self._nodes, self._slots, frozenset(cuts))

    def _is_routed(self, a: str, b: str) -> bool:
        """Whether all that crosses this link has a next hop, and none of it comes straight back."""
        for sender, receiver in ((a, b), (b, a)):
            onward = self._traffic.buffers(receiver)[0].by_router
            for queue in self._traffic.buffers(sender)[0].by_hop.get(receiver, ()):
                hops = [one.hop for one in onward[queue.router][1]] if queue.router in onward else []
                if self._traffic.flow_up(receiver) and (not hops or sender in hops):
                    return False
        return True


class _Counter:
    """Adds a column of amounts to one field of each row's objects."""

    def __init__(self, name: str, owners: Iterable[object | None]) -> None:
        known: dict[int, tuple[int, object]] = {id(None): (0, None)}
        self._numbers = np.array([known.setdefault(id(one), (len(known), one))[0] for one in owners], np.intp)
        self._name, self._owners = name, np.fromiter((owner for _, owner in known.values()), object)

    def add(self, rows: slice, amounts: NDArray[Any]) -> None:
        totals = np.bincount(self._numbers[rows], amounts, 1)
        totals[0] = 0
        changed = totals.nonzero()[0]
        _adder(self._name)(self._owners[changed].tolist(), totals[changed].astype(amounts.dtype).tolist())


@cache
def _adder(name: str) -> Callable[[list[object], list[float]], None]:
    """Compile the loop for one field, since `getattr` and `setattr` take several times as long."""
    scope: dict[str, Any] = {}
    exec(f"def add(owners, amounts):\n for owner, amount in zip(owners, amounts): owner.{name} += amount", scope)
    return cast(Callable[[list[object], list[float]], None], scope["add"])


class _Way(NamedTuple):
    """One direction of a turn."""

    sender: str
    receiver: str
    channel: int
    mbit: float
    slot: int


class _Frame:
    """The rows of all waves, in order: sources and relays as queues with their buffers, senders with their ways."""

    def __init__(
        self, traffic: FluidTraffic, links: FluidLinks, nodes: list[str], slots: list[list[Turn]], cuts: frozenset[int]
    ) -> None:
        """A wave may have turns of several slots, but not from both sides of a cut."""
        self.cuts, self._traffic = cuts, traffic
        self._ends_s = np.zeros(len(slots))
        self._up = {node: traffic.buffers(node)[0] for node in nodes}
        self._flows = {node: flow for node in nodes if (flow := traffic.flow_up(node))}
        self._queues = [queue for buffers in self._up.values() for queue in buffers.queues()]
        self._numbers = {queue: number for number, queue in enumerate(self._queues)}
        self._own = [(flow, self._numbers[self._up[n].by_router[n][1][0]]) for n, flow in self._flows.items()]
        self._sources: list[tuple[Queue, Buffers]] = []
        self._relays: list[tuple[Queue, Buffers]] = []
        self._senders: list[tuple[Queue, int]] = []
        self._ways: list[_Way] = []
        self._waves: list[Wave] = []
        self._starts: dict[int, tuple[int, ...]] = {0: (0, 0, 0, 0, 0)}
        """The first wave, source, sender, relay and way after each cut."""
        rows: list[Sized] = [self._waves, self._sources, self._senders, self._relays, self._ways]
        for first, last in pairwise(sorted(cuts)):
            turns = [(slot, turn) for slot in range(first, last) for turn in slots[slot]]
            self._waves += map(self._wave, self._in_waves(turns))
            self._starts[last] = tuple(map(len, rows))
        self._way_of = np.array([way for _, way in self._senders], np.intp)
        self._slot_of = np.array([way.slot for way in self._ways], np.intp)[self._way_of]
        self._budgets_mbit = np.array([way.mbit for way in self._ways])
        self._frames_mbit = np.array([way.mbit / frames_in(way.mbit) for way in self._ways])
        self._counters = self._find_counters(links)
        self._arrives = np.array([queue.hop not in self._flows for queue, _ in self._senders], bool)
        self._arrays: QueueArrays | None = None
        """Stands in for the queues from `carry` until `count`."""
        self._moved: list[Moved] = []
        self._first = self._last = 0

    def carry(self, first: int, ends_s: Sequence[float]) -> None:
        """Unless `count` has been called, these slots must follow the last ones."""
        if (arrays := self._arrays) is None:
            flows, self._first = self._flows, first
            arrays = self._arrays = QueueArrays(
                np.array([queue.mbit for queue in self._queues], float),
                np.empty(len(self._queues), complex),
                np.array([flows[q.router].polled_until_s if q.router in flows else 0.0 for q in self._queues], float),
            )
            arrays.stamps_s.real = [queue.created_s for queue in self._queues]
            arrays.stamps_s.imag = [queue.entered_s for queue in self._queues]
        self._last = last = first + len(ends_s)
        self._ends_s[first:last] = ends_s
        waves = self._waves[self._starts[first][0] : self._starts[last][0]]
        self._moved += [wave.run(arrays, self._ends_s) for wave in waves]

    def uncounted_mbit(self) -> float:
        if not self._moved:
            return 0.0
        arrives = self._arrives[self._starts[self._first][2] : self._starts[self._last][2]]
        return float(np.concatenate([one.sent_mbit for one in self._moved])[arrives].sum())

    def count(self) -> None:
        arrays, moved, self._arrays, self._moved = self._arrays, self._moved, None, []
        if not (arrays and moved):
            return
        _, *rows = map(slice, self._starts[self._first], self._starts[self._last])
        columns = arrays.mbit.tolist(), arrays.stamps_s.real.tolist(), arrays.stamps_s.imag.tolist()
        for queue, mbit, created_s, entered_s in zip(self._queues, *columns, strict=True):
            queue.mbit, queue.created_s, queue.entered_s = mbit, created_s, entered_s
        for flow, number in self._own:
            flow.polled_until_s = arrays.polled_s.item(number)
        self._count(Moved(*map(np.concatenate, zip(*moved, strict=True))), *rows)

    def _in_waves(self, turns: list[tuple[int, Turn]]) -> Iterable[list[tuple[int, Turn]]]:
        """A turn comes after every earlier one of its routers. A sink only counts, so the order is nothing to it."""
        waves, waves_of = defaultdict[int, list[tuple[int, Turn]]](list), defaultdict[str, int](int)
        for slot, turn in turns:
            number = max(waves_of[turn.a], waves_of[turn.b])
            waves[number].append((slot, turn))
            waves_of.update((node, number + 1) for node in turn[:2] if node in self._flows)
        return waves.values()

    def _wave(self, turns: list[tuple[int, Turn]]) -> Wave:
        numbers = self._numbers
        sources: list[tuple[int, int, float, float]] = []
        senders: list[tuple[int, int, float]] = []
        relays: list[tuple[int, int, int, float, float, float]] = []
        for place, (slot, (a, b, channel, mbit, _)) in enumerate(turns):
            for node, peer in ((a, b), (b, a)):
                ours, theirs = self._up[node], self._up[peer]
                if flow := self._flows.get(node):
                    (total_mbps, own), mbps = ours.by_router[node], flow.source.offer_mbit(0.0, 1.0)
                    sources += [(numbers[one], slot, one.size_mbit, mbps * one.mbps / total_mbps) for one in own]
                    self._sources += [(one, ours) for one in own]
                for queue in ours.by_hop.get(peer, ()):
                    if peer in self._flows:
                        total_mbps, onward = theirs.by_router[queue.router]
                        fill = BUSY_FILL if self._traffic.saturates(queue) and not theirs.size_mbit else math.inf
                        relays += [
                            (numbers[q], slot, len(senders), q.mbps / total_mbps, q.size_mbit, q.size_mbit * fill)
                            for q in onward
                        ]
                        self._relays += [(one, theirs) for one in onward]
                    senders.append((numbers[queue], place, queue.mbps))
                    self._senders.append((queue, len(self._ways)))
                self._ways.append(_Way(node, peer, channel, mbit, slot))
        return Wave([turn.mbit for _, turn in turns], sources, senders, relays)

    def _find_counters(self, links: FluidLinks) -> dict[str, list[_Counter]]:
        """For each amount that `_count` works out, the counters that it goes into."""
        flows, sources, relays, ways = self._traffic.up, self._sources, self._relays, self._ways
        senders = [queue for queue, _ in self._senders]
        arrivals = [None if queue.hop in self._flows else flows[queue.router] for queue in senders]
        sinks = [None if q.hop in self._flows else self._up[q.hop].counts[q.router] for q in senders]
        sending, receiving, tallies = zip(*(links.pair(*way[:3]) for way in ways), strict=True)

        def losses(rows: list[tuple[Queue, Buffers]]) -> list[_Counter]:
            owners = [(queue.link, flows[queue.router], buffers.counts[queue.router]) for queue, buffers in rows]
            return [_Counter("lost_mbit", column) for column in zip(*owners, strict=True)]

        return {
            "offered": [_Counter("offered_mbit", (flows[queue.router] for queue, _ in sources))],
            "counted": [_Counter("offered_mbit", (buffers.counts[queue.router] for queue, buffers in sources))],
            "refused": losses(sources),
            "dropped": [*losses(relays), _Counter("dropped_mbit", (buffers for _, buffers in relays))],
            "sent": [_Counter("delivered_mbit", one) for one in ((q.link for q in senders), arrivals, sinks)],
            "waited": [_Counter("waited_mbit_s", (queue.link for queue in senders))],
            "aged": [_Counter("waited_mbit_s", arrivals)],
            "budget": [_Counter("offered_mbit", (self._traffic.link(way.sender, way.receiver) for way in ways))],
            "crossed": [_Counter("received_mbit", receiving)],
            "turns": [_Counter("turns", sending)],
            "frames": [
                *(_Counter("sent", one) for one in (sending, tallies)),
                _Counter("received", receiving),
                _Counter("arrived", tallies),
            ],
        }

    def _count(self, moved: Moved, sources: slice, senders: slice, relays: slice, ways: slice) -> None:
        at_s = self._ends_s[self._slot_of[senders]]
        self._traffic.sent_mbit += moved.admitted_mbit.sum().item()
        is_finite = moved.offered_mbit < math.inf
        crossed_mbit = np.bincount(self._way_of[senders] - ways.start, moved.sent_mbit, ways.stop - ways.start)
        frames = np.maximum(np.ceil(crossed_mbit / self._frames_mbit[ways] - ROUNDING), 1).astype(int)
        columns: tuple[tuple[str, slice, NDArray[Any]], ...] = (
            ("offered", sources, moved.offered_mbit),
            ("counted", sources, np.where(is_finite, moved.offered_mbit, moved.admitted_mbit)),
            ("refused", sources, np.where(is_finite, np.maximum(moved.offered_mbit - moved.room_mbit, 0), 0)),
            ("dropped", relays, moved.dropped_mbit),
            ("sent", senders, moved.sent_mbit),
            ("waited", senders, moved.sent_mbit * (at_s - moved.stamps_s.imag)),
            ("aged", senders, moved.sent_mbit * (at_s - moved.stamps_s.real)),
            ("budget", ways, self._budgets_mbit[ways]),
            ("crossed", ways, crossed_mbit),
            ("turns", ways, np.ones_like(frames)),
            ("frames", ways, frames),
        )
        for name, rows, amounts in columns:
            for counter in self._counters[name]:
                counter.add(rows, amounts)
