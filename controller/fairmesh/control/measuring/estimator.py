"""Estimates each link's delivery on each channel, from samples of few or many frames.

An estimate stays at the value that its link, or the whole mesh, suggests until the samples rule that value out. So
noise changes nothing, and a channel that was never tried does not look better than those that were.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median

from fairmesh.control.measuring.collector import LinkSample
from fairmesh.interference.model import InterferenceModel

Ends = tuple[str, str]
"""A link's nodes, in alphabetical order."""

DEAD_DELIVERY = 0.05
"""Below this a link is planned as missing, since fairness would spend the whole mesh's air time on it."""

_EVIDENCE = 9.0  # in nats; chance alone gives this much about once in 50,000 tests
_MIN_DIFFERENCE = 0.03
_MAX_FRAMES_A_TURN = 10  # losses within a turn come together, so further frames add little certainty
_BLOCK_FRAMES = 12
_PROMISING = 0.7
_MAX_FRAMES = 3000
_HALF_LIFE_S = 60.0
_CURRENT_S = 10.0
_FORGET_LINK_S, _FORGET_CHANNEL_S = 120.0, 900.0
_TYPICAL_LINKS, _TYPICAL_FRAMES = 6, 10
_SEEDED_FRAMES = 100


def rules_out(expected: float, frames: float, arrived: float) -> bool:
    """A likelihood-ratio test of whether a delivery of `expected` could have given this count."""
    seen, expected = arrived / frames, min(max(expected, 0.01), 0.99)
    if abs(seen - expected) < _MIN_DIFFERENCE:
        return False
    parts = ((seen, expected), (1 - seen, 1 - expected))
    return frames * sum(p * math.log(p / q) for p, q in parts if p > 0) > _EVIDENCE


@dataclass(slots=True)
class PairRecord:
    """Frames since the pair's last change: an older part, which fades, and the block that is being filled."""

    stated: float
    """The delivery that the scenario gives."""
    sampled_s: float
    old_frames: float = 0.0
    old_arrived: float = 0.0
    new_frames: float = 0.0
    new_arrived: float = 0.0
    is_mixed: bool = False
    """Whether the older part is the block in which a change was found, which has frames from before it too."""

    @property
    def frames(self) -> float:
        return self.old_frames + self.new_frames

    @property
    def arrived(self) -> float:
        return self.old_arrived + self.new_arrived

    @property
    def is_promising(self) -> bool:
        """Whether its few frames have done well, so that it is worth more."""
        return self.frames < _BLOCK_FRAMES and self.arrived > _PROMISING * self.stated * self.frames

    def add(self, frames: float, arrived: float, now_s: float) -> bool:
        """Returns whether the delivery has changed, in which case the older frames are forgotten."""
        self.new_frames += frames
        self.new_arrived += arrived
        kept = 0.5 ** ((now_s - self.sampled_s) / _HALF_LIFE_S)
        self.sampled_s, has_changed = now_s, False
        if self.is_mixed:
            if self.new_frames < min(self.old_frames, 3 * _BLOCK_FRAMES):
                return False
            self.old_frames = self.old_arrived = 0.0
        if self.old_frames:
            # The older part is uncertain too, which is worth as much as having fewer new frames.
            share = self.old_frames / self.frames
            before = self.old_arrived / self.old_frames
            has_changed = rules_out(before, share * self.new_frames, share * self.new_arrived)
            kept = 0.0 if has_changed else min(kept, _MAX_FRAMES / self.old_frames)
            self.old_frames, self.old_arrived = kept * self.old_frames, kept * self.old_arrived
        if has_changed or self.new_frames >= _BLOCK_FRAMES:
            self.old_frames, self.old_arrived, self.new_frames, self.new_arrived = self.frames, self.arrived, 0.0, 0.0
        self.is_mixed = has_changed
        return has_changed


class Estimator:
    """A *ratio* is a delivery divided by the one that the scenario states."""

    def __init__(self, model: InterferenceModel) -> None:
        self.model = model
        self._stated: dict[Ends, dict[int, float]] = {}
        self.links: dict[Ends, dict[int, PairRecord]] = {}
        self.frame_s = 0.0
        """A link may have only one turn in this time, so a sample lasts longer if frames are long."""
        self.typical_ratio = 1.0
        """The ratio of the median link, which is assumed for links that have not been measured."""
        self.doubted: set[Ends] = set()
        """The links that have had a sample unlike the scenario's figure. The others need no working out."""

    def follow(self, model: InterferenceModel) -> None:
        """Switch to another version of the scenario, and keep what was measured on pairs that it has too."""
        old, self.model, self._stated = self.model, model, {}
        for ends, records in list(self.links.items()):
            stated = model.deliveries(*ends)
            for channel in list(records):
                if channel in stated and model.band(channel) == old.band(channel):
                    records[channel].stated = stated[channel]
                else:
                    del records[channel]
            if not records:
                del self.links[ends]
        self.doubted = set(self.links)

    def stated(self, ends: Ends) -> dict[int, float]:
        """The scenario's delivery by channel. Do not change it."""
        # What is no link is not kept, since an agent may name any peer.
        if ends not in self._stated and (found := self.model.deliveries(*ends)):
            self._stated[ends] = found
        return self._stated.get(ends, {})

    def seed(self, deliveries: Mapping[Ends, Mapping[int, float]], now_s: float) -> None:
        """Start from an earlier controller's estimates."""
        for ends, by_channel in deliveries.items():
            for channel, delivery in by_channel.items():
                self._add(ends, channel, _SEEDED_FRAMES, _SEEDED_FRAMES * delivery, now_s - _CURRENT_S)

    def take(self, samples: Iterable[LinkSample], now_s: float) -> None:
        for (a, b, channel), turns, sent, received, _ in samples:
            frames = min(sent, _MAX_FRAMES_A_TURN * turns)
            self._add((a, b), channel, frames, frames * received / sent, now_s)

    def forget(self, ends: Ends) -> None:
        self.links.pop(ends, None)
        self.doubted.discard(ends)

    def update(self, now_s: float) -> None:
        """Forget what is stale, so that a shunned link is tried again, and work out the typical ratio."""
        for ends, records in list(self.links.items()):
            if all(now_s > record.sampled_s + max(_FORGET_LINK_S, 3 * self.frame_s) for record in records.values()):
                self.forget(ends)
            elif ends in self.doubted:
                for channel in [c for c, record in records.items() if now_s > record.sampled_s + _FORGET_CHANNEL_S]:
                    del records[channel]
        ratio = 1.0
        if 2 * len(self.doubted) > len(self.links) >= _TYPICAL_LINKS:
            pooled = [_pooled(records.values()) for records in self.links.values()]
            ratios = [arrived / expected for frames, arrived, expected in pooled if frames >= _TYPICAL_FRAMES]
            ratio = min(max(median(ratios), 0.5), 1.0) if len(ratios) >= _TYPICAL_LINKS else self.typical_ratio
        if ratio > 1 - _MIN_DIFFERENCE:
            self.typical_ratio = 1.0
        elif abs(ratio - self.typical_ratio) > _MIN_DIFFERENCE / 2:
            self.typical_ratio = round(ratio, 2)

    def estimates(self) -> dict[Ends, dict[int, float]]:
        """The delivery on every channel of each link that differs from the scenario."""
        links = self.doubted if self.typical_ratio == 1 else self.model.links()
        found = {ends: self.of_link(ends) for ends in sorted(links)}
        return {ends: by_channel for ends, by_channel in found.items() if by_channel != self.stated(ends)}

    def of_link(self, ends: Ends) -> dict[int, float]:
        stated, records = self.stated(ends), self.links.get(ends, {})
        ratio = others = self.typical_ratio
        measured: dict[int, float] = {}
        if records:
            frames, arrived, expected = _pooled(records.values())
            if rules_out(ratio * expected / frames, frames, arrived):
                ratio = arrived / expected
            if any(rules_out(ratio * one.stated, one.frames, one.arrived) for one in records.values()):
                # The channels differ, so each speaks for itself, and an untried one may be as good as the best.
                ratios = {c: _own_ratio(one, self.typical_ratio) for c, one in records.items()}
                others = min(max(ratios.values()), self.typical_ratio)
            else:
                ratios = dict.fromkeys(records, ratio)
                # One channel is weak evidence for the others.
                others = min(ratio if len(records) > 1 else (ratio + others) / 2, 1.0)
            measured = {channel: _delivery(stated[channel], one) for channel, one in ratios.items()}
        return {channel: measured.get(channel, _delivery(figure, others)) for channel, figure in stated.items()}

    def current_ratio(self, ends: Ends, now_s: float) -> float | None:
        """The ratio on the channels that have just been used, where it is surely not 1. None if there are none."""
        records = [one for one in self.links.get(ends, {}).values() if self._is_current(one, now_s)]
        if not records:
            return None
        frames, arrived, expected = _pooled(records)
        return arrived / expected if rules_out(expected / frames, frames, arrived) else 1.0

    def _is_current(self, record: PairRecord, now_s: float) -> bool:
        return now_s < record.sampled_s + max(_CURRENT_S, self.frame_s)

    def _add(self, ends: Ends, channel: int, frames: float, arrived: float, now_s: float) -> None:
        records = self.links.get(ends, {})
        if (record := records.get(channel)) is None:
            if (stated := self.stated(ends).get(channel)) is None:
                return
            record = self.links.setdefault(ends, records)[channel] = PairRecord(max(stated, 0.01), now_s)
        before = record.arrived / record.frames if record.frames else 0.0
        if record.add(frames, arrived, now_s):
            # Whatever changed may have changed the link's other channels too, unless they were like that already.
            after = record.arrived / record.frames
            self.links[ends] = {
                other: one
                for other, one in records.items()
                if self._is_current(one, now_s)
                or abs(one.arrived / one.frames - after) < abs(one.arrived / one.frames - before)
            }
        if abs(arrived - record.stated * frames) > _MIN_DIFFERENCE * frames:
            self.doubted.add(ends)


def _pooled(records: Iterable[PairRecord]) -> tuple[float, float, float]:
    """The frames, those that arrived, and those that the scenario expects to arrive."""
    frames = arrived = expected = 0.0
    for one in records:
        frames, arrived, expected = frames + one.frames, arrived + one.arrived, expected + one.frames * one.stated
    return frames, arrived, expected


def _own_ratio(record: PairRecord, assumed: float) -> float:
    is_unlike = rules_out(assumed * record.stated, record.frames, record.arrived)
    return record.arrived / record.frames / record.stated if is_unlike else assumed


def _delivery(stated: float, ratio: float) -> float:
    if ratio == 1:
        return stated
    delivery = min(max(stated, 0.01) * ratio, 1.0)
    return round(delivery, 2) if delivery >= DEAD_DELIVERY else 0.0
