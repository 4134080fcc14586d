"""The sending node's part: trains of frames on each channel at each rate, and hops."""

import math
from collections.abc import Callable, Iterator
from statistics import median

from fairmesh_agent.hardware.doctor.pair import Steps
from fairmesh_agent.hardware.doctor.pair.conversation import MAX_FRAME_BYTES, Conversation, make_frame
from fairmesh_agent.hardware.doctor.pair.figures import (
    GRACE_S,
    SHORT_BYTES,
    Frame,
    PeerClock,
    Train,
    air_s,
    gaps_s,
    measured,
)
from fairmesh_agent.hardware.doctor.pair.messages import Answer, Collect, Listen, Ready, Trial
from fairmesh_agent.hardware.drivers import FrameDriver

MAX_RETUNE_S = 2.0

_MAX_TRAIN = 8
_FAR_SLOWER = 4
_FIRST_PATIENCE_S, _PATIENCE_ROOM_S, _MAX_PATIENCE_S = 0.3, 0.02, 20.0
_WINDOW_ROOM_S = 0.1
_RETRY_S = 0.01
_DEAD_AFTER_TRAINS = 6
_BROKEN_IN_A_ROW = 20
_HOPS = 4
_BISECTIONS = 4


class _Stopped(Exception):
    """A rule or a fault ends the trial."""


class Sender:
    """Each train waits for the peer's answer on the last, so a card that is slower than it claims builds no queue."""

    def __init__(self, talk: Conversation, ready: Ready, token: int, trains: int) -> None:
        self._talk, self._station = talk, talk.station
        self._ready, self._token, self._trains = ready, token, trains
        self._long_bytes = min(self._station.bank.max_frame_bytes, ready.max_frame_bytes, MAX_FRAME_BYTES)
        self._serial = 0
        self._unheard: dict[int, Frame] = {}
        self.clock = PeerClock(self._station.profile.settings.max_drift_ppm)
        # A driver may lower its claim once it has heard from the peer, so these are noted before any frame.
        self._links = sorted(self._find_links())
        self._claims_mbps = {
            (radio, channel): self._station.pace(radio, channel, None)[0] for radio, _, channel in self._links
        }

    def _find_links(self) -> Iterator[tuple[int, int, int]]:
        """Yield a radio, the peer's radio and a channel, so that every radio of both has each of its channels."""
        for channel in self._station.bands:
            own = [n for n in range(len(self._station.radios)) if channel in self._station.channels(n)]
            others = [n for n, channels in enumerate(self._ready.radios) if channel in channels]
            for n in range(max(len(own), len(others)) if own and others else 0):
                yield own[n % len(own)], others[n % len(others)], channel

    def run(self, trials: list[Trial], tell: Callable[[str], None]) -> Steps[None]:
        for radio, peer_radio, channel in self._links:
            band, carried = self._station.bands[channel], False
            tell(f"Radio {radio} sends on {band.centre_mhz:.10g} MHz")
            for n, asked_mbps in enumerate((None, *self._station.rates_mbps(radio))):
                claimed_mbps = asked_mbps or self._claims_mbps[radio, channel]
                trial = Trial(
                    radio,
                    peer_radio,
                    band.centre_mhz,
                    band.width_mhz,
                    asked_mbps,
                    claimed_mbps if claimed_mbps <= 1e6 else None,
                    long_bytes=self._long_bytes,
                )
                trials.append(trial := (yield from self._try(trial, channel)))
                carried = carried or trial.received > 0
                if trial.trouble or (n and not carried):  # if the slowest rate carries nothing, no other will
                    break

    def time_hop(self, trial: Trial) -> Steps[float | None]:
        """Return how soon after a hop a frame gets through, or None if there is no second channel to hop from.

        It never tries sooner than the profile's `retune_us`, since a radio that has not settled may send anywhere.
        """
        station, place = self._station, (trial.centre_mhz, trial.width_mhz)
        channel = next(c for c, band in station.bands.items() if (band.centre_mhz, band.width_mhz) == place)
        others = [c for c in station.channels(trial.radio) if c != channel and not station.trouble(trial.radio, c)]
        if not others:
            return None
        away = max(others, key=lambda c: abs(station.bands[c].centre_mhz - trial.centre_mhz))
        low_s = high_s = station.radios[trial.radio].opened.limits.retune_us / 1e6
        try:
            while not (yield from self._hops(trial, away, channel, high_s)):
                if high_s >= MAX_RETUNE_S:
                    return math.inf
                low_s, high_s = high_s, max(2 * high_s, GRACE_S)
            for _ in range(_BISECTIONS if low_s < high_s else 0):
                middle_s = (low_s + high_s) / 2
                through = yield from self._hops(trial, away, channel, middle_s)
                low_s, high_s = (low_s, middle_s) if through else (middle_s, high_s)
        except _Stopped:
            return None
        finally:
            station.silence()
        return high_s

    def _hops(self, trial: Trial, away: int, channel: int, within_s: float) -> Steps[bool]:
        """A frame that the driver holds back until the radio is tuned arrives, but later than any did before."""
        station, usual_s = self._station, (trial.longest_delay_us or 0) / 1e6 + GRACE_S
        for _ in range(_HOPS):
            yield from station.keep_quiet()
            yield from station.tune(trial.radio, away)
            self._require(station.trouble(trial.radio, away), "sender")
            yield from self._ask(Listen(trial.peer_radio, channel))
            if (yield from station.tune(trial.radio, channel, within_s)):
                train = yield from self._send(trial, channel, SHORT_BYTES, 0.0, 2 * usual_s + _PATIENCE_ROOM_S)
                if train and min(train.delays_s(), default=math.inf) <= usual_s:
                    return True
            self._require(station.trouble(trial.radio, channel), "sender")
        return False

    def _try(self, trial: Trial, channel: int) -> Steps[Trial]:
        station, trains, broken = self._station, list[Train](), 0
        late_before = station.bank.late_frames().total()
        try:
            # The first train is not counted: the radios may still be settling, and the drivers learning their rates.
            yield from self._round(trial, channel, SHORT_BYTES, [])
            late_before = station.bank.late_frames().total()
            while len(trains) < 2 * self._trains:
                size = self._long_bytes if len(trains) % 2 else SHORT_BYTES
                if train := (yield from self._round(trial, channel, size, trains)):
                    trains.append(train)
                broken = 0 if train else broken + 1
                if broken >= _BROKEN_IN_A_ROW:
                    raise _Stopped("windows keep closing early: a host is too busy, or max_sensing_age_s too short")
                if len(trains) >= _DEAD_AFTER_TRAINS and not any(one.arrived() for one in trains):
                    break
            if self._serial - 1 in self._unheard:  # it may only be late, and no later train will tell
                yield from self._ask(Collect(self._serial - 1, _FIRST_PATIENCE_S))
        except _Stopped as stopped:
            trial = trial._replace(trouble=str(stopped))
        finally:
            station.silence()
            self._unheard.clear()
        trial = trial._replace(late_by_driver=max(0, station.bank.late_frames().total() - late_before))
        return measured(trial, trains, station.pace(trial.radio, channel, trial.asked_mbps))

    def _round(self, trial: Trial, channel: int, size: int, earlier: list[Train]) -> Steps[Train | None]:
        station, alike = self._station, [train for train in earlier if train.size == size]
        yield from station.keep_quiet()
        yield from station.tune(trial.radio, channel)
        self._require(station.trouble(trial.radio, channel), "sender")
        yield from self._ask(Listen(trial.peer_radio, channel))
        gaps = gaps_s(alike, size)
        delays_s = [delay_s for train in alike if train.gap_s() is not None for delay_s in train.delays_s()]
        patience_s = 2 * max(delays_s) + _PATIENCE_ROOM_S if delays_s else _FIRST_PATIENCE_S
        return (yield from self._send(trial, channel, size, median(gaps) if gaps else math.inf, patience_s))

    def _send(self, trial: Trial, channel: int, size: int, seen_s: float, patience_s: float) -> Steps[Train | None]:
        """Send one train, and return it unless either node broke off. `seen_s` is a frame's air time so far."""
        station, train = self._station, Train(size)
        driver = station.radios[trial.radio].opened.driver
        assert isinstance(driver, FrameDriver)
        pace = station.pace(trial.radio, channel, trial.asked_mbps)
        pilot_s, each_s = air_s(SHORT_BYTES, *pace), air_s(size, *pace)
        # As in the agent, no frame after the first of its size is handed over more than `lead_s` before its turn.
        more = max(0.0, driver.lead_s - pilot_s) / max(each_s, seen_s, 1e-6)
        count = 1 + int(min(more, _MAX_TRAIN - 1))
        length_s = pilot_s + count * each_s + driver.latency_s
        # It takes two long frames to tell air time from latency. On a card that is far too slow they would queue.
        extra = int(count == 1 and size > SHORT_BYTES and seen_s < _FAR_SLOWER * each_s)
        sizes = [SHORT_BYTES, *[size] * (count + extra)]
        frames = [make_frame(self._token, self._serial + n, size) for n, size in enumerate(sizes)]
        yield from station.open(trial.radio, channel, trial.asked_mbps, length_s + extra * each_s + _WINDOW_ROOM_S)
        if not station.is_open_for(length_s):
            self._require(station.trouble(trial.radio, channel), "sender")
            station.silence()
            yield from station.wait(station.clock() + _RETRY_S)
            return None
        if not station.is_open_for(length_s + extra * each_s):
            del frames[count + 1 :]
        end_s = -math.inf
        for n, data in enumerate(frames):
            if n > count:
                yield from station.wait(end_s - driver.lead_s)
            sent_s = station.clock()
            station.send(data)
            end_s = max(end_s, sent_s) + air_s(len(data), *pace)
            train.frames.append(Frame(len(data), sent_s, end_s + driver.latency_s))
        unbroken = station.is_open_for(0)
        self._unheard |= dict(enumerate(train.frames, self._serial))
        self._serial += len(frames)
        answer = yield from self._ask(Collect(self._serial - 1, min(patience_s + length_s, _MAX_PATIENCE_S)))
        station.silence()
        self._require(station.trouble(trial.radio, channel), "sender")
        train.offset_s, train.uncertainty_s = self.clock.offset_s(train.frames[0].sent_s)
        return train if unbroken and answer.unbroken else None

    def _ask(self, question: Listen | Collect) -> Steps[Answer]:
        asked_s = self._station.clock()
        self._talk.say(question)
        answer = yield from self._talk.expect(Answer)
        self.clock.take(asked_s, answer, self._station.clock(), self._station.slew_s())
        for arrival in answer.arrivals:  # some may be of earlier trains
            if frame := self._unheard.pop(arrival.serial, None):
                frame.arrival = arrival
        self._require(answer.trouble, "receiver")
        return answer

    def _require(self, trouble: str | None, where: str) -> None:
        if trouble:
            raise _Stopped(f"at the {where}, {trouble[:600]}")
