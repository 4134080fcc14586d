"""Reads the node's counters once a period, and chooses those that go into a report."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from fairmesh_agent.protocol.messages import Counters, FlowCounters, LinkCounters

Entry = TypeVar("Entry", LinkCounters, FlowCounters)
ReadCounters = Callable[[], tuple[Iterable[LinkCounters], Iterable[FlowCounters]] | None]
"""Returns all the node's counters, or None if it counts nothing."""

_MAX_BYTES = 24_000  # for each kind of entry, which keeps a report within the controller's limit
_ENTRY_BYTES = 80
_REPEATS = 3
_REFRESH_PERIODS = 60


class _Changes(Generic[Entry]):
    """A changed entry goes into several reports, in case some are lost. Every entry goes again now and then."""

    def __init__(self) -> None:
        self._known: dict[tuple[object, ...], Entry] = {}
        self._owed: dict[tuple[object, ...], int] = {}

    def choose(self, entries: Iterable[Entry], refresh: bool) -> Sequence[Entry]:
        before, self._known = self._known, {entry[:2]: entry for entry in entries}
        for key, entry in self._known.items():
            if entry != before.get(key):
                self._owed[key] = _REPEATS
            elif refresh:
                self._owed.setdefault(key, 1)
        chosen: list[Entry] = []
        room = _MAX_BYTES
        # Those that are sent go to the back, so that all get their turn when there are too many.
        for key in list(self._owed):
            room -= _ENTRY_BYTES + (len(key[0].encode()) if isinstance(key[0], str) else 0)
            if room < 0:
                break
            left = self._owed.pop(key) - 1
            if key in self._known:
                chosen.append(self._known[key])
                if left:
                    self._owed[key] = left
        return chosen


class CounterReader:
    """All agents read at the first slot boundary of each period, so the two ends of a link cover the same slots."""

    def __init__(self, read: ReadCounters) -> None:
        self.period_us: int | None = None
        """None while the controller asks for no counters."""
        self._read = read
        self._period = 0
        self._periods_read = 0
        self._unsent: Counters | None = None
        self._links, self._flows = _Changes[LinkCounters](), _Changes[FlowCounters]()

    def at_boundary(self, at_us: int) -> None:
        """Call this between two slots."""
        if self.period_us is None or at_us // self.period_us == self._period:
            return
        self._period = at_us // self.period_us
        if (counters := self._read()) is not None:
            refresh = self._periods_read % _REFRESH_PERIODS == 0
            self._periods_read += 1
            links, flows = self._links.choose(counters[0], refresh), self._flows.choose(counters[1], refresh)
            self._unsent = Counters(at_us, tuple(links), tuple(flows))

    def next_reading_us(self, from_us: int) -> int | None:
        """Return the first time, from this one on, at which a boundary would have the counters read."""
        if self.period_us is None:
            return None
        return (self._period + 1) * self.period_us if from_us // self.period_us == self._period else from_us

    def take(self) -> Counters | None:
        counters, self._unsent = self._unsent, None
        return counters

    def start_over(self) -> None:
        """A new controller knows none of the entries."""
        self._periods_read = 0
