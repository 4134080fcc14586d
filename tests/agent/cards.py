"""Two nodes that check each other on a virtual clock, over models of cards."""

import heapq
import math
from collections import deque
from dataclasses import dataclass, field
from itertools import count
from random import Random

from fairmesh_agent import FrameDriver, Reading, Received, Sensor
from fairmesh_agent.hardware.doctor.pair.check import PairCheck, Side
from fairmesh_agent.hardware.doctor.pair.machine import describe, private_texts
from fairmesh_agent.hardware.doctor.pair.station import Station
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.sensors.combined import CombinedSensor, SensorMember
from fairmesh_agent.hardware.survey import channels_of

PROFILE = """
version = 1
allow_mhz = "2402-2472"
sensors = [{ name = "static" }]
[[radios]]
driver = "model"
widths_mhz = [20]
centres_mhz = [2412, 2437, 2462]
retune_us = 5000
"""
WIRE_S = 0.0001


class World:
    def __init__(self):
        self.now_s, self.events, self.order = 0.0, [], count()

    def at(self, at_s, call):
        heapq.heappush(self.events, (max(at_s, self.now_s), next(self.order), call))


@dataclass(eq=False)
class Card(FrameDriver):
    """Uses only what release 0.1.0 had. It claims `claimed_mbps`, `latency_s` and 200 us a frame, whatever it does."""

    true_mbps: float = 6
    true_latency_s: float = 0.001
    true_retune_s: float = 0.003
    latency_s: float = 0.002
    byte_latency_s: float = 0
    """A software modem holds a frame for longer the longer it is."""
    claimed_mbps: float = 6
    jitter_s: float = 0
    delivery: float = 1
    longest_bytes: int = 1400
    deaf: bool = False
    mute_on: tuple = ()
    damages: bool = False
    reports_rate: bool = False
    sent: list = field(default_factory=list)
    """The time and the frequency of each frame."""
    windows: list = field(default_factory=list)

    max_frame_bytes = 1400
    frame_overhead_s = 0.0002

    def wire_up(self, node, other):
        self.node, self.other, self.random = node, other, Random(node.name)
        self.mhz, self.tuned_s, self.free_s, self.window, self.inbox = None, 0, 0, (0, 0), []

    def configure(self, bands, power_dbm):
        self.bands = bands

    def activate(self, radio, channel, peer, start_s, until_s):
        if (mhz := self.bands[channel].centre_mhz) != self.mhz:
            self.mhz, self.tuned_s = mhz, self.node.world.now_s + self.true_retune_s
        self.window, self.mbps = (start_s, until_s), self.true_mbps
        self.windows.append((self.node.world.now_s, mhz, until_s - self.node.clock()))

    def silence(self, radio):
        self.window = (0, 0)

    def send(self, radio, frame):
        world = self.node.world
        if not self.window[0] <= self.node.clock() <= self.window[1] or world.now_s < self.tuned_s:
            return
        self.sent.append((world.now_s, self.mhz))
        self.free_s = max(self.free_s, world.now_s) + self.frame_overhead_s + len(frame) * 8e-6 / self.mbps
        if self.random.random() < self.delivery and self.mhz not in self.mute_on and len(frame) <= self.longest_bytes:
            frame = frame[:-1] + bytes([frame[-1] ^ self.damages])
            at_s = self.free_s + self.true_latency_s + self.random.uniform(0, self.jitter_s)
            at_s += len(frame) * self.byte_latency_s
            world.at(at_s, lambda mhz=self.mhz, mbps=self.mbps: self.other.hear(frame, mhz, mbps))

    def hear(self, frame, mhz, mbps):
        if not self.deaf and mhz == self.mhz and self.node.world.now_s >= self.tuned_s:
            heard = (0, frame, self.node.clock())
            self.inbox.append(Received(*heard, -60, mbps) if self.reports_rate else heard)
            self.node.wake()

    def receive(self):
        heard, self.inbox = self.inbox, []
        return heard

    def sockets(self):
        return []

    def rate_mbps(self, channel):
        return self.claimed_mbps


@dataclass(eq=False)
class RatedCard(Card):
    does: object = None
    """Gives the true rate from the frequency and the rate that was asked for."""

    slot_rates_mbps = (6, 24, 54)

    def activate(self, *window):
        self.activate_at_rate(*window, 6)

    def activate_at_rate(self, radio, channel, peer, start_s, until_s, mbps):
        Card.activate(self, radio, channel, peer, start_s, until_s)
        self.mbps = self.does(self.mhz, mbps) if self.does else mbps


class Watch(Sensor):
    """Finds a frequency taken from the time given for it."""

    def __init__(self, taken_from_s=None):
        self.taken_from_s, self.quiet_periods = taken_from_s or {}, []

    def configure(self, bands):
        self.bands = bands

    def quiet(self, start_s, until_s):
        self.quiet_periods.append((start_s - self.node.offset_s, until_s - self.node.offset_s))

    def read(self, channels, now_s):
        taken = {mhz for mhz, at_s in self.taken_from_s.items() if self.node.world.now_s >= at_s}
        return Reading(frozenset(c for c in channels if self.bands[c].centre_mhz not in taken), now_s)


class Node:
    """It is also its own end of the control network."""

    def __init__(self, card=None, sensor=None, profile="card.toml", changes=(), allowed=None, drift_ppm=0, **options):
        self.card, self.sensor, self.drift_ppm, self.options = card or Card(), sensor or Watch(), drift_ppm, options
        self._profile = profile, changes, allowed
        self.inbox, self.due_s = deque(), math.inf

    def start(self, world, name, other):
        self.world, self.name, self.other, self.offset_s = world, name, other, ord(name) * 1000
        self.card.wire_up(self, other.card)
        self.sensor.node = self
        profile = Profile(self._profile[0], name, *self._profile[1:])
        sensor = CombinedSensor([SensorMember("watch", self.sensor)], profile.settings.max_sensing_age_s)
        station = Station(profile, [OpenDriver("model", self.card, profile.radios[0].limits)], sensor, self.clock)
        side = Side(describe(name, profile, ""), private=private_texts(profile))
        options = {"trains": 12, "wait_s": 5, "wall_offset_s": -self.offset_s} | self.options
        self.check = PairCheck(station, side, channels_of(profile), name == "a", ord(name), **options)
        self.steps = self.check.run(self)
        world.at(0, self.wake)

    def clock(self):
        return self.offset_s + self.world.now_s * (1 + self.drift_ppm / 1e6)

    def send(self, data):
        self.world.at(self.world.now_s + WIRE_S, lambda: (self.other.inbox.append(data), self.other.wake()))
        return True

    def receive(self):
        return self.inbox.popleft() if self.inbox else None

    def wake(self):
        self.due_s = due_s = self.world.now_s + max(next(self.steps, math.inf) - self.clock(), 1e-7)
        if due_s < math.inf:
            self.world.at(due_s, lambda: self.due_s == due_s and self.wake())

    def finding(self, check):
        return next(one for side in self.check.sides for one in side.findings if one.check == check)

    def not_ok(self):
        found = (one for side in self.check.sides for one in side.findings)
        return {one.check: one.verdict for one in found if one.verdict in ("failed", "warning")}


def run(a=None, b=None, at=None):
    """`at` has a time and a call."""
    world, a, b = World(), a or Node(), b or Node()
    a.start(world, "a", b)
    b.start(world, "b", a)
    if at:
        world.at(*at)
    while world.events:
        world.now_s, _, call = heapq.heappop(world.events)
        call()
    return a, b
