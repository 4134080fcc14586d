"""Keeps the table of signals up to date, from the strengths that agents report."""

import math
from collections.abc import Iterable, Mapping
from itertools import product

from fairmesh.control.measuring.bursts import Bursts
from fairmesh.control.measuring.collector import LinkSample
from fairmesh.control.measuring.estimator import Ends, Estimator, rules_out
from fairmesh.control.measuring.tracks import LASTING_READINGS, MAX_READINGS, STEP_DB, Track
from fairmesh.model.links import ends_of
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.model.signals import Signal

_MIN_UNHEARD_FRAMES = 5
_CURRENT_S = 10.0
_UNCONFIRMED_S, _NO_FALLBACK_S = 600.0, 120.0
_ROUNDING_DB = 0.01
_ROLLOUT_REVIEWS = 3

Levels = Mapping[tuple[str, int], float]
"""A link's signals in dBm, by sender and channel."""


class SignalTable:
    """Only links are measured, so what other pairs receive of each other stays as the scenario has it."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.falls_back = True
        """Whether plans follow this table, so that a guess at a signal will be put to the test."""
        self._tracks: dict[Ends, dict[tuple[str, int], Track]] = {}
        self._stated: dict[Ends, Levels] = {}
        self._levels: dict[Ends, Levels] = {}
        self._unheard: dict[Ends, dict[int, list[tuple[float, int]]]] = {}
        """By link and channel, the time and the frames of each sample since one last arrived."""
        self._no_fallback_until_s: dict[Ends, float] = {}
        self._slowest_mbps: dict[str, float] = {}
        self._bursts, self._dipped = Bursts(), set[Ends]()
        self._slowing: dict[Ends, int] = {}
        """The links that a new plan slows down, with the reviews for which their samples may be from before it."""

    def follow(self) -> None:
        """Switch to the estimator's new scenario. Where that gives a link other signals, it knows better."""
        old, self._stated, self._levels, self._unheard = self._stated, {}, {}, {}
        self._tracks = {ends: tracks for ends, tracks in self._tracks.items() if self.stated(ends) == old[ends]}

    def plan_made(self, mesh: Scenario, signals: Iterable[Signal], earlier: Iterable[Signal]) -> None:
        """Take the radios and signals that a plan was made for, and the signals of the plan before."""
        now, then = self.levels_of(signals), self.levels_of(earlier)
        for ends in {*now, *then}:
            stated = self.stated(ends)
            if any(now.get(ends, stated)[key] < then.get(ends, stated)[key] - STEP_DB for key in stated):
                self._slowing[ends] = _ROLLOUT_REVIEWS
        self._slowest_mbps = {
            node.id: min(min(radio.rates_mbps or (0.0,)) for radio in node.abilities)
            for node in mesh.nodes
            if node.abilities
        }

    def stated(self, ends: Ends) -> Levels:
        """The scenario's signals, on the channels on which it has this link."""
        model = self._estimator.model
        if ends not in self._stated and model.power and (channels := self._estimator.stated(ends)):
            self._stated[ends] = {(u, c): model.signal_dbm(u, v, c) for u, v in (ends, ends[::-1]) for c in channels}
        return self._stated.get(ends, {})

    def levels_of(self, signals: Iterable[Signal]) -> dict[Ends, Levels]:
        """The inverse of `as_signals`."""
        given = {(one.sender, one.receiver, one.channel): one.dbm for one in signals}
        found: dict[Ends, Levels] = {}
        for ends in sorted({ends_of(sender, receiver) for sender, receiver, _ in given}):
            if stated := self.stated(ends):
                peer = dict((ends, ends[::-1]))
                found[ends] = {
                    (u, c): given.get((u, peer[u], c), given.get((u, peer[u], None), dbm))
                    for (u, c), dbm in stated.items()
                }
        return found

    def as_signals(self, levels: Mapping[Ends, Levels]) -> tuple[Signal, ...]:
        """Channels share an entry where they can, since each one that differs makes more work for the planner."""
        scenario, signals = self._estimator.model.scenario, []
        by_channel = {(one.sender, one.receiver) for one in scenario.signals if one.channel is not None}
        for ends, of_link in levels.items():
            for u, v in (ends, ends[::-1]):
                dbm: dict[int | None, float] = {c: level for (sender, c), level in of_link.items() if sender == u}
                is_even = len(dbm) == len(scenario.channels) and len(set(dbm.values())) == 1
                if is_even and (u, v) not in by_channel:
                    dbm = {None: min(dbm.values())}
                signals += [Signal(sender=u, receiver=v, dbm=level, channel=c) for c, level in dbm.items()]
        return tuple(signals)

    def seed(self, signals: Iterable[Signal], now_s: float) -> None:
        """Start from an earlier controller's table."""
        for ends, levels in self.levels_of(signals).items():
            self._tracks[ends] = {key: Track(now_s - _CURRENT_S, dbm) for key, dbm in levels.items()}

    def take(self, sample: LinkSample, now_s: float) -> LinkSample:
        """Returns the sample that the estimator is to get."""
        ends, channel = sample.pair[:2], sample.pair[2]
        if (ends[0], channel) not in self.stated(ends):
            return sample
        for sender, dbm in zip(ends, sample.signals_dbm, strict=True):
            if dbm is not None:
                self._hear(ends, sender, channel, dbm, now_s)
        tracks = [one for key in product(ends, [channel]) if (one := self._tracks.get(ends, {}).get(key))]
        is_fading = any(track.is_fading for track in tracks)
        if sample.received:
            self._unheard.get(ends, {}).pop(channel, None)
        elif self._may_fall_back(ends, channel, now_s):
            self._miss(ends, channel, sample.sent, (1 + is_fading) * LASTING_READINGS, now_s)
        return self._bursts.evened(sample, self._estimator.stated(ends)[channel], is_fading)

    def update(self, now_s: float) -> None:
        """Call this at each review."""
        self._dipped, self._bursts.dipped = self._bursts.dipped, set()
        for ends in self._slowing:
            # What it lost at the faster rates says nothing of the slower ones.
            self._estimator.forget(ends)
            self._bursts.forget(ends)
        self._slowing = {ends: left - 1 for ends, left in self._slowing.items() if left > 1}
        for ends, tracks in self._tracks.items():
            old = [key for key, track in tracks.items() if now_s > track.heard_s + _UNCONFIRMED_S]
            # A slowed link for which no probe has found room must be tried again some time.
            is_shunned = old and len(old) == len(tracks) and self._slowed_channels(ends, self._of_link(ends))
            self._drop(ends, [key for key in old if is_shunned or not tracks[key].readings])

    def measured(self) -> dict[Ends, Levels]:
        """The links whose signals differ from the scenario's."""
        return {ends: levels for ends in sorted(self._tracks) if (levels := self._of_link(ends)) != self.stated(ends)}

    def for_plans(self) -> dict[Ends, Levels]:
        """Like `measured`, but every link keeps its slowest rate. What it loses at that rate is its delivery's affair.

        A link that plans lacked could never be measured again, and one that is short of its margin still works.
        """
        found = {
            ends: {key: max(dbm, self._floor_dbm(ends, key)) for key, dbm in levels.items()}
            for ends, levels in self.measured().items()
        }
        return {ends: levels for ends, levels in found.items() if levels != self.stated(ends)}

    def may_be_falling(self, ends: Ends, now_s: float) -> bool:
        """Whether the latest samples suggest a drop that has not lasted yet, and that a slower rate would mend."""
        if ends in self._dipped:
            return True  # the strength reported with it may be from before the drop
        if any(now_s < at_s + self._current_s for one in self._unheard.get(ends, {}).values() for at_s, _ in one[-1:]):
            return True
        return any(
            max(track.readings[-1], self._floor_dbm(ends, key)) < self._of_link(ends)[key] - STEP_DB
            for key, track in self._tracks.get(ends, {}).items()
            if track.readings and now_s < track.heard_s + self._current_s
        )

    def alone_mbps(self, levels: Levels, channel: int) -> float:
        """A link's rate at these signals, with no disturbance."""
        model = self._estimator.model
        assert model.power
        snr_db = min(dbm for (_, c), dbm in levels.items() if c == channel) - model.power.radio.noise_dbm
        return min(model.power.rate_mbps(snr_db), model.scenario.channels[model.channel_index[channel]].capacity_mbps)

    def probes(self, levels: Mapping[Ends, Levels], free: FreeChannels) -> dict[Ends, int]:
        """For each link that has lost speed, a channel on which to listen for its recovery. The stalest comes first."""
        probes = []
        for (a, b), now in levels.items():
            tracks, usable = self._tracks[a, b], free.get(a, frozenset()) & free.get(b, frozenset())
            # A second channel tells whether the drop is on all of them. After that, the probe can stay where it is.
            tried = {channel for _, channel in tracks}
            slowed = [
                ((c in tried) == (len(tried) == 1), self.alone_mbps(now, c), c if len(tried) == 1 else -c, c)
                for c in self._slowed_channels((a, b), now) & usable
            ]
            if slowed:
                probes.append((max(track.heard_s for track in tracks.values()), (a, b), min(slowed)[-1]))
        return {ends: channel for _, ends, channel in sorted(probes)}

    def _slowed_channels(self, ends: Ends, levels: Levels) -> set[int]:
        stated = self.stated(ends)
        return {c for c in self._estimator.stated(ends) if self.alone_mbps(levels, c) < self.alone_mbps(stated, c)}

    def _hear(self, ends: Ends, sender: str, channel: int, dbm: float, now_s: float) -> None:
        assumed_dbm = self._of_link(ends)[sender, channel]
        tracks = self._tracks.setdefault(ends, {})
        if (track := tracks.get((sender, channel))) is None:
            track = tracks[sender, channel] = Track(now_s)
        before_s, track.heard_s, was_held = track.heard_s, now_s, track.held_dbm is not None
        if track.add(dbm, assumed_dbm):
            self._levels.pop(ends, None)
            if was_held:
                self._drop_stale(ends, now_s - LASTING_READINGS * (now_s - before_s))

    def _may_fall_back(self, ends: Ends, channel: int, now_s: float) -> bool:
        levels, keys = self._of_link(ends), [(sender, channel) for sender in ends]
        can_slow_down = all(levels[key] > self._floor_dbm(ends, key) for key in keys)
        is_due = ends not in self._slowing and now_s >= self._no_fallback_until_s.get(ends, -math.inf)
        return self.falls_back and can_slow_down and is_due

    def _miss(self, ends: Ends, channel: int, frames: int, patience: int, now_s: float) -> None:
        """Lost frames have no strength, so a link that loses them all is tried at its slowest rate, and heard there."""
        unheard = self._unheard.setdefault(ends, {}).setdefault(channel, [])
        unheard[:] = [*unheard[1 - MAX_READINGS :], (now_s, frames)]
        frames = sum(count for _, count in unheard)
        is_lasting = len(unheard) >= patience and frames >= _MIN_UNHEARD_FRAMES
        if is_lasting and rules_out(self._estimator.stated(ends)[channel], frames, 0):
            levels = self._of_link(ends)
            self._drop_stale(ends, now_s - self._current_s)
            silent = [c for c, samples in self._unheard.pop(ends).items() if len(samples) >= patience - 1]
            for key in product(ends, silent):
                # One weak direction slows a link. The other stays, since the two may disturb each other as before.
                dbm = self._floor_dbm(ends, key) if key[0] == ends[0] else levels[key]
                self._tracks.setdefault(ends, {})[key] = Track(now_s, dbm)
            # If the signal then proves to be as it was, the loss has another cause, and must count as loss.
            self._no_fallback_until_s[ends] = now_s + _NO_FALLBACK_S
            self._levels.pop(ends, None)

    def _drop_stale(self, ends: Ends, since_s: float) -> None:
        """Whatever changed one channel may have changed the link's others too."""
        self._drop(ends, [key for key, one in self._tracks.get(ends, {}).items() if one.heard_s < since_s])

    def _drop(self, ends: Ends, keys: list[tuple[str, int]]) -> None:
        for key in keys:
            del self._tracks[ends][key]
            self._levels.pop(ends, None)

    @property
    def _current_s(self) -> float:
        return max(_CURRENT_S, self._estimator.frame_s)

    def _of_link(self, ends: Ends) -> Levels:
        if ends not in self._levels:
            stated, tracks = self.stated(ends), self._tracks.get(ends, {})
            shifts_db = {key: one.held_dbm - stated[key] for key, one in tracks.items() if one.held_dbm is not None}
            levels = dict(stated)
            for sender in ends:
                # A direction whose driver reports no strength changes as the other does.
                own = {c: db for (u, c), db in shifts_db.items() if u == sender}
                own = own or {c: db for (_, c), db in shifts_db.items()}
                if any(own.values()):
                    levels |= _shifted({key: dbm for key, dbm in stated.items() if key[0] == sender}, own)
            self._levels[ends] = levels
        return self._levels[ends]

    def _floor_dbm(self, ends: Ends, key: tuple[str, int]) -> float:
        radio = self._estimator.model.scenario.radio
        assert radio
        needed_db = radio.needed_sinr_db(max(self._slowest_mbps.get(end, 0.0) for end in ends))
        return min(radio.noise_dbm + needed_db + radio.margin_db + _ROUNDING_DB, self.stated(ends)[key])


def _shifted(stated: Levels, shifts_db: Mapping[int, float]) -> Levels:
    """What is in a signal's way is seldom choosy, so a channel that was not tried changes as the best one did."""
    least_db, most_db = min(shifts_db.values()), max(shifts_db.values())
    if most_db - least_db <= STEP_DB:
        shifts_db, most_db = {}, least_db
    levels = {key: min(max(round(dbm + shifts_db.get(key[1], most_db), 1), -200), 100) for key, dbm in stated.items()}
    weakest_dbm = min(levels.values())
    return dict.fromkeys(levels, weakest_dbm) if max(levels.values()) - weakest_dbm < STEP_DB / 3 else levels
