"""A plan: the ideal time shares, the frame of whole slots that radios follow, and the frame's routes.

These records are the only definition of a plan. Its JSON form, and the checks of a plan file, follow from their
annotations. Give a new field a default and put it last, so that older files and stores can still be read.
"""

from collections import defaultdict, namedtuple
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cache, lru_cache, partial
from inspect import Parameter, signature
from itertools import pairwise, starmap
from operator import call, itemgetter
from typing import Any, Literal, NamedTuple, cast, get_args, get_origin

PLAN_VERSION = 1
NO_STATE = "{}"
MAX_STATE_BYTES = 2**20
NO_MODE_FINDER = "none"
"""The mode finder of a plan that a scheduler made."""

Status = Literal["optimal", "time_limit", "heuristic"]


class Pair(NamedTuple):
    """A link on a channel."""

    a: str
    b: str
    channel: int

    @property
    def mbps(self) -> float | None:
        """The rate on the air. It is None unless the scenario sums power."""
        return None

    def at(self, mbps: float) -> "Pair":
        return cast(Pair, _RATED[Pair](*self[:3], mbps))


class Cell(NamedTuple):
    """A pair in one slot, with the radio that each end uses."""

    a: str
    b: str
    channel: int
    radio_a: int
    radio_b: int

    @property
    def mbps(self) -> float | None:
        """The rate on the air. It is None unless the scenario sums power."""
        return None

    def at(self, mbps: float) -> "Cell":
        return cast(Cell, _RATED[Cell](*self[:5], mbps))


# The rate is a further field only where there is one, so that scripts can still unpack any other pair or cell.
class _RatedPair(namedtuple("Pair", (*Pair._fields, "mbps")), Pair):  # type: ignore[misc]
    __slots__ = ()


class _RatedCell(namedtuple("Cell", (*Cell._fields, "mbps")), Cell):  # type: ignore[misc]
    __slots__ = ()


_RATED: dict[type, Any] = {Pair: _RatedPair, Cell: _RatedCell}


class Flow(NamedTuple):
    source: str
    target: str
    mbps: float


class Route(NamedTuple):
    path: tuple[str, ...]
    mbps: float


class TimeShare(NamedTuple):
    """A mode, and its share of the time."""

    share: float
    links: tuple[Pair, ...]


@dataclass(frozen=True)
class Ideal:
    """The solution before it is rounded to whole slots."""

    bandwidth_mbps: dict[str, float]
    flows: tuple[Flow, ...]
    modes: tuple[TimeShare, ...]


@dataclass(frozen=True)
class Frame:
    bandwidth_mbps: dict[str, float]
    flows: tuple[Flow, ...]
    slot_us: int
    guard_us: int
    slots: tuple[tuple[Cell, ...], ...]
    quiet: tuple[int, ...] = ()
    """The numbers of the slots that are kept empty for sensing."""
    turnaround_us: int = 0
    """The time in each slot, besides the guard, that the link layer needs to pass the turn between a link's ends."""
    spare: tuple[int, ...] = ()
    """For each slot, how many of its last cells only shorten waits. It is empty if no cell does."""

    @property
    def working_slots(self) -> tuple[tuple[Cell, ...], ...]:
        quiet = set(self.quiet)
        return tuple(slot for number, slot in enumerate(self.slots) if number not in quiet)

    def without_spare(self) -> "Frame":
        """Return the frame with only the cells that its flows and probes need."""
        if len(self.spare) != len(self.slots):
            return self
        slots = tuple(slot[: len(slot) - count] for slot, count in zip(self.slots, self.spare, strict=True))
        return replace(self, slots=slots, spare=())

    @property
    def duration_s(self) -> float:
        return len(self.slots) * self.slot_us / 1e6

    @property
    def airtime_fraction(self) -> float:
        return sending_fraction(self.slot_us, self.guard_us + self.turnaround_us)

    def worst_wait_s(self) -> dict[str, float]:
        """Return each sender's longest wait for a turn on a link that takes its traffic onward."""
        onward = {(flow.source, flow.target) for flow in self.flows if flow.mbps > 0}
        turns: dict[str, list[int]] = defaultdict(list)
        for number, slot in enumerate(self.slots):
            for cell in slot:
                for hop in ((cell.a, cell.b), (cell.b, cell.a)):
                    if hop in onward:
                        turns[hop[0]].append(number)
        return {
            node: (max(b - a for a, b in pairwise([*numbers, numbers[0] + len(self.slots)])) - 1) * self.slot_us / 1e6
            for node, numbers in sorted(turns.items())
        }

    def channels_by_radio(self) -> dict[tuple[str, int], set[int]]:
        """Return the channels in use, by node and radio."""
        channels = defaultdict(set)
        for cell in set().union(*self.slots):
            channels[cell.a, cell.radio_a].add(cell.channel)
            channels[cell.b, cell.radio_b].add(cell.channel)
        return dict(channels)

    def retunes(self) -> int:
        """Count the channel changes of all radios in one frame, including those where it repeats."""
        channels: dict[tuple[str, int], list[int]] = defaultdict(list)
        for slot in self.slots:
            for cell in slot:
                channels[cell.a, cell.radio_a].append(cell.channel)
                channels[cell.b, cell.radio_b].append(cell.channel)
        return sum(old != new for used in channels.values() for old, new in pairwise([used[-1], *used]))


@dataclass(frozen=True)
class Plan:
    allocator: str
    mode_finder: str
    status: Status
    bound_mbps: float | None
    solve_s: float
    unreachable: tuple[str, ...]
    ideal: Ideal
    frame: Frame
    routes: dict[str, tuple[Route, ...]]
    notes: tuple[str, ...] = ()
    """Messages for the user, such as that the frame was lengthened."""
    state: str = NO_STATE
    """What the policy keeps for its next plan, as JSON."""
    again_s: float | None = None
    """How soon the policy wants to run again."""
    has_observed: bool = False
    """Whether the policy looked at the view."""
    fingerprint: str = field(default="", compare=False)
    """A digest of what the plan was made for, if its search ran to the end. A re-plan for the same keeps the frame."""

    @property
    def is_feedback(self) -> bool:
        """Whether the policy may want another plan for the same mesh."""
        return self.has_observed or self.state != NO_STATE or self.again_s is not None

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as its JSON file holds it."""
        document = self.to_bare_dict()
        document["frame"] |= {"worst_wait_s": self.frame.worst_wait_s(), "retunes": self.frame.retunes()}
        return document

    def to_bare_dict(self) -> dict[str, Any]:
        """Return `to_dict` without the figures that follow from the rest."""
        document = {"version": PLAN_VERSION, **_writer(Plan)(self)}
        for key in ("state", "again_s", "has_observed", "fingerprint"):
            if document[key] == getattr(Plan, key):
                del document[key]
        return document

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Plan":
        """Undo `to_dict`. The data's shape is trusted; `formats.plan` checks the shape of a file."""
        return cast(Plan, _reader(cls)(data))


_FILE_KEYS = {(Flow, "source"): "from", (Flow, "target"): "to"}
_WRITTEN_LAST = ("ideal", "frame", "routes")


def method_name(allocator: str, mode_finder: str) -> str:
    return allocator if mode_finder == NO_MODE_FINDER else f"{allocator} with {mode_finder}"


def sending_fraction(slot_us: int, idle_us: int) -> float:
    """The part of a slot that its guard and turnaround time leave for sending."""
    return 1 - idle_us / slot_us


def jain_index(mbps: Collection[float]) -> float:
    """Jain's index is 1 when all get the same, 1/N when one gets everything, and 0 when nobody gets anything."""
    squares = sum(value * value for value in mbps)
    return sum(mbps) ** 2 / (len(mbps) * squares) if squares else 0.0


@cache
def file_fields(kind: Any) -> dict[str, Parameter]:
    """Return the fields of one of the records above, by their keys in the file. Other types have none."""
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        return {}
    fields = sorted(signature(kind).parameters.values(), key=lambda field: field.name in _WRITTEN_LAST)
    return {_FILE_KEYS.get((kind, field.name), field.name): field for field in fields}


def _unchanged(value: Any) -> Any:
    return value


@cache
def _writer(kind: Any) -> Callable[[Any], Any]:
    """Build a converter from this type to JSON data."""
    if get_origin(kind) is tuple:
        write = _writer(get_args(kind)[0])
        return list if write is _unchanged else lambda items: list(map(write, items))
    if get_origin(kind) is dict:
        write = _writer(get_args(kind)[1])
        return lambda items: {key: write(item) for key, item in items.items()}
    if not (fields := file_fields(kind)):
        return _unchanged
    writers = [(key, field.name, _writer(field.annotation)) for key, field in fields.items()]
    if issubclass(kind, tuple) and all(write is _unchanged for *_, write in writers):
        keys = _RATED[kind]._fields if kind in _RATED else fields
        return lambda record: dict(zip(keys, record))  # noqa: B905 - the keyword would slow each cell
    return lambda record: {key: write(getattr(record, name)) for key, name, write in writers}


def _reader(kind: Any) -> Callable[[Any], Any]:
    """Build the inverse of `_writer`. A field with a default may be missing."""
    if get_origin(kind) is tuple:
        item_kind = get_args(kind)[0]
        if (read := _reader(item_kind)) is _unchanged:
            return tuple
        return _rows_reader(item_kind, read) if hasattr(item_kind, "_fields") else lambda items: tuple(map(read, items))
    if get_origin(kind) is dict:
        read = _reader(get_args(kind)[1])
        return lambda items: {key: read(item) for key, item in items.items()}
    if not (fields := file_fields(kind)):
        return _unchanged
    readers = [(key, f.name, _reader(f.annotation), f.default is f.empty) for key, f in fields.items()]
    return lambda data: kind(**{name: read(data[key]) for key, name, read, needed in readers if needed or key in data})


def _rows_reader(kind: Any, read_one: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Read a list of named tuples by position. A plan is mostly these, so speed matters."""
    values, make = itemgetter(*file_fields(kind)), partial(tuple.__new__, kind)
    readers = [_reader(field.annotation) for field in file_fields(kind).values()]
    is_flat = all(reader is _unchanged for reader in readers)
    # A cell recurs in many slots. One object for all of them makes a large plan a fraction of the size.
    shared = lru_cache(maxsize=None, typed=True)(kind) if kind in (Cell, Pair) else None

    rated = lru_cache(maxsize=None, typed=True)(_RATED[kind]) if shared else None

    def read(items: Any) -> tuple[Any, ...]:
        if rated and items and items[0].get("mbps") is not None:
            return tuple(rated(*values(item), item.get("mbps")) for item in items)
        rows = map(values, items)
        try:
            if not is_flat:
                return tuple([make(map(call, readers, row)) for row in rows])
            return tuple(starmap(shared, rows) if shared else map(make, rows))
        except KeyError:  # An older file may lack a field that has a default.
            return tuple(map(read_one, items))

    return read
