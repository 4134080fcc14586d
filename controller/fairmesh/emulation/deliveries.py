"""The chance that a frame arrives, for each link and channel of the emulated air. The controller never sees it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from fairmesh.emulation.random_streams import Seed, random_stream
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.links import ends_of

DeliveryChange = tuple[float, str, str, int | None, float]
"""A time, a link's two ends, a channel or None for all, and the delivery from then on."""


@dataclass(slots=True)
class FrameTally:
    """The frames that a link's ends sent while both were tuned, in both directions and on all channels."""

    sent: int = 0
    arrived: int = 0


class Deliveries:
    """Starts from the scenario's figures. A change outlasts a move, even one that takes the link out of range."""

    def __init__(self, model: InterferenceModel, seed: Seed) -> None:
        self.tallies = defaultdict[tuple[str, str], FrameTally](FrameTally)
        """By a link's ends, in alphabetical order."""
        self.draw = random_stream(seed, "frame losses").random
        self.changes = 0
        """Grows whenever a delivery may have changed."""
        self._changed = defaultdict[tuple[str, str], dict[int | None, float]](dict)
        self._known: dict[tuple[str, str], dict[int, float]] = {}
        self.follow(model)

    def of(self, a: str, b: str, channel: int) -> float:
        """Return 0 where there is no link."""
        ends = (a, b) if a < b else (b, a)
        if (known := self._known.get(ends)) is None:
            changed = self._changed.get(ends, {})
            stated = self._stated(a, b)
            known = self._known[ends] = {c: changed.get(c, changed.get(None, own)) for c, own in stated.items()}
        return known.get(channel, 0.0)

    def arrives(self, a: str, b: str, channel: int, chance: float = 1.0) -> bool:
        """Draw the fate of one frame, which has this chance of being decoded."""
        delivery, tally = self.of(a, b, channel) * chance, self.tallies[ends_of(a, b)]
        has_arrived = delivery == 1 or self.draw() < delivery
        tally.sent += 1
        tally.arrived += has_arrived
        return has_arrived

    def change(self, a: str, b: str, channel: int | None, delivery: float) -> None:
        ends = ends_of(a, b)
        self.changes += 1
        if channel is None:
            self._changed[ends].clear()
            self._known.pop(ends, None)
        elif channel in (known := self._known.get(ends, {})):
            known[channel] = delivery
        self._changed[ends][channel] = delivery

    def follow(self, model: InterferenceModel) -> None:
        """Switch to the links that exist after a move."""
        self._model, self._known = model, {}
        self.changes += 1
        scenario = model.scenario
        self._listed = {ends_of(link.a, link.b): link.delivery for link in scenario.links or ()}

    def _stated(self, a: str, b: str) -> dict[int, float]:
        stated, scenario = self._model.deliveries(a, b), self._model.scenario
        if not scenario.radio:
            return stated
        # A signal that is too weak to plan with may still carry frames. The SINR decides that.
        listed = self._listed.get(ends_of(a, b), float(scenario.links is None))
        return (listed if isinstance(listed, dict) else dict.fromkeys(self._model.channel_index, listed)) | stated


class Playback:
    """Plays changes that come in order of time, and reads them only as they fall due."""

    def __init__(self, changes: Iterable[DeliveryChange], deliveries: Deliveries) -> None:
        self._changes = iter(changes)
        self._next = next(self._changes, None)
        self._deliveries = deliveries

    def is_due(self, now_s: float) -> bool:
        return self._next is not None and self._next[0] <= now_s

    def play_until(self, now_s: float) -> None:
        while self._next and self._next[0] <= now_s:
            self._deliveries.change(*self._next[1:])
            self._next = next(self._changes, None)
