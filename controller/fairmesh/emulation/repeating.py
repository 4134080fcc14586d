"""A medium that judges a frame once, and repeats its own verdicts for as long as every radio tunes the same."""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from fairmesh.emulation.medium import Medium, TransmitWindow, Turn

_TOUCH_S = TransmitWindow.TOUCH_S


class SlotCarrier(Protocol):
    def carry(self, first: int, ends_s: Sequence[float]) -> bool:
        """Carry the turns of consecutive slots of a frame, given the first one's number and when each ended.

        It may decline, by counting and returning False. The turns are then carried one by one.
        """

    def count(self) -> None:
        """Enter what has been carried in the queues and counters, which must be left alone until then."""

    def uncounted_mbit(self) -> float:
        """Return what has reached the gateways, and is yet to be counted."""


@dataclass(slots=True)
class _Slot:
    windows: dict[tuple[str, int], TransmitWindow] = field(default_factory=dict)
    """By host and radio, in the order of judging."""
    turns: list[Turn] = field(default_factory=list)
    unanswered: list[tuple[str, str, int]] = field(default_factory=list)
    on_air_s: float = 0.0


class _Recording:
    """The last frame's judged windows. Slots are counted from the first of them, on into later frames."""

    def __init__(self, end_s: float, slot_s: float, slots: int) -> None:
        self._first_end_s, self._slot_s = end_s - (slots - 1) * slot_s, slot_s
        self.slots = [_Slot() for _ in range(slots)]

    def end_s(self, number: float) -> float:
        return self._first_end_s + number * self._slot_s

    def ended_by(self, at_s: float) -> int:
        """Return how many slots' windows have ended."""
        return math.floor((at_s - self._first_end_s) / self._slot_s) + 1

    def number_of(self, window: TransmitWindow) -> int | None:
        """Return None unless the window lies within a slot, and ends with all the others."""
        number = round((window.until_s - self._first_end_s) / self._slot_s)
        fits = abs(window.until_s - self.end_s(number)) < _TOUCH_S and window.start_s > self.end_s(number - 1)
        return number if fits else None

    def add(self, window: TransmitWindow) -> bool:
        number, key = self.number_of(window), (window.host, window.radio)
        if number is None or not 0 <= number < len(self.slots) or key in (slot := self.slots[number]).windows:
            return False
        slot.windows[key] = window
        slot.on_air_s += window.until_s - window.start_s
        if window.carried:
            slot.turns.append(Turn(window.node, window.peer, window.channel, *window.carried))
        if not window.has_carried and window.host == window.node:
            slot.unanswered.append((window.node, window.peer, window.channel))
        return True

    def repeats(self, window: TransmitWindow) -> bool:
        if (number := self.number_of(window)) is None:
            return False
        was = self.slots[number % len(self.slots)].windows.get((window.host, window.radio))
        return (
            was is not None
            and (was.channel, was.peer, was.mbps) == (window.channel, window.peer, window.mbps)
            and abs(was.until_s - was.start_s - window.until_s + window.start_s) < _TOUCH_S
        )

    def windows(self, number: int) -> list[TransmitWindow]:
        """Return a slot's windows afresh, as they were before they were judged."""
        frames, place = divmod(number, len(self.slots))
        by_s = frames * len(self.slots) * self._slot_s
        return [
            TransmitWindow(w.node, w.radio, w.channel, w.peer, w.start_s + by_s, w.until_s + by_s, w.host, mbps=w.mbps)
            for w in self.slots[place].windows.values()
        ]


class RepeatingMedium(Medium):
    """Between `repeat` and `resume`, radios need not be tuned. Any that are get checked against the recording."""

    on_surprise: Callable[[], object]
    """Called when a radio departs from the recording. `resume` must follow before time moves on."""
    prepare_carrying: Callable[[list[list[Turn]]], SlotCarrier]
    """Is given each recorded slot's turns."""
    _judged: deque[TransmitWindow] | None = None
    _recording: _Recording | None = None

    def record(self, from_s: float) -> bool:
        """Keep the windows that end after this time, and no earlier ones. Return whether none of them is missing."""
        if self._judged is None:
            self._judged, self._recorded_from_s = deque(), self.settled_s
        while self._judged and self._judged[0].until_s <= from_s:
            self._judged.popleft()
        return self._recorded_from_s <= from_s

    def stop_recording(self) -> None:
        self._judged = None

    def repeat(self, slot_s: float, slots: int, hosts: Collection[str]) -> bool:
        """Begin to repeat the frame that was just recorded, if it was flawless and only `hosts` were on the air."""
        from_s = self.settled_s - slots * slot_s
        if not (self.record(from_s) and self._judged):
            return False
        if self._troubled_s > from_s or (self._power and self._power.fades):
            return False
        last_s = self._judged[-1].until_s
        recording = _Recording(last_s + (self.settled_s - last_s) // slot_s * slot_s, slot_s, slots)
        if not all(window.host in hosts and recording.add(window) for window in self._judged):
            return False
        if not all(recording.repeats(one) and one.until_s > recording.end_s(slots - 0.5) for one in self._unsettled):
            return False
        self._tuned = deque((window.until_s, window) for window in self._unsettled)
        """Windows that radios really began, each with the end that it was to have."""
        self._recording, self._judged, self._unsettled = recording, None, []
        self._passed = self._carried = slots
        self._carrier = self.prepare_carrying([slot.turns for slot in recording.slots])
        return True

    def resume(self, now_s: float) -> None:
        """Judge every window again. All radios must have been tuned for the slot whose window is the next to end."""
        if recording := self._recording:
            self.catch_up()
            for number in range(self._passed, recording.ended_by(now_s + _TOUCH_S)):
                self._unsettled += recording.windows(number)
            self._unsettled += [window for until_s, window in self._tuned if until_s > now_s + _TOUCH_S]
            self._recording = None

    def tune(self, window: TransmitWindow, now_s: float) -> None:
        if not self._recording:
            super().tune(window, now_s)
            return
        if self._power and not window.mbps:
            window.mbps = self.rate_mbps(window)
        if not self._recording.repeats(window):
            self.on_surprise()
        # An agent that has slept tunes for a slot that is under way, so the part that has passed is not lost.
        self.silence(window.node, window.radio, now_s, window.host)
        self._latest[window.node, window.host, window.radio] = window
        self._tuned.append((window.until_s, window))

    def silence(self, node: str, radio: int, now_s: float, host: str = "") -> None:
        window = self._latest.get((node, host, radio))
        if window and window.until_s > now_s:
            if self._recording and window.until_s > now_s + _TOUCH_S:
                self.on_surprise()
            window.until_s = now_s

    def settle(self, now_s: float) -> None:
        self.advance(now_s)
        self.catch_up()

    def advance(self, now_s: float) -> None:
        if not (recording := self._recording):
            judged = self._judge(now_s)
            if self._judged is not None:
                self._judged += judged
            return
        self.settled_s = now_s
        for number in range(self._passed, recording.ended_by(now_s)):
            self._passed += 1
            self.on_air_s += recording.slots[number % len(recording.slots)].on_air_s
            if self._trace.wants("radio.active"):
                for window in recording.windows(number):
                    self._trace_window(window)
        while self._tuned and self._tuned[0][0] < now_s - _TOUCH_S:
            self._tuned.popleft()

    def catch_up(self) -> None:
        if self._recording:
            self._carry()
            self._carrier.count()

    def carry_uncounted(self) -> float:
        self._carry()
        return self._carrier.uncounted_mbit() if self._recording else 0.0

    def _carry(self) -> None:
        while (recording := self._recording) and self._carried < self._passed:
            first = self._carried % len(recording.slots)
            slots = recording.slots[first : first + self._passed - self._carried]
            ends_s = [recording.end_s(self._carried + n) for n in range(len(slots))]
            self._carried += len(slots)
            are_carried = self._carrier.carry(first, ends_s)
            for slot, end_s in zip(slots, ends_s, strict=True):
                for a, b, channel, mbit, ways in () if are_carried else slot.turns:
                    self.carry(a, b, channel, mbit, end_s, *ways)
                for link in slot.unanswered:
                    self.unanswered(*link)
