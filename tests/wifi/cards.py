"""Two nodes' real Wi-Fi drivers, data planes and plans, on a pretend clock and a model of a card and its kernel."""

import struct
import threading
from collections import deque
from contextlib import nullcontext
from types import SimpleNamespace

from fairmesh.control.membership.roster import Roster
from fairmesh.control.rollout.node_plans import node_plans
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.addresses import addresses
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario, with_announced
from fairmesh.planning.planner import Planner
from fairmesh_agent.dataplane.forwarder import Forwarder
from fairmesh_agent.hardware.drivers import nl80211
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.wifi import radio
from fairmesh_agent.hardware.wifi.rules import Rule
from fairmesh_agent.protocol.messages import Band, Report

RADAR_MHZ = 5280
_RULES = {mhz: Rule(20, 20, dfs=mhz == RADAR_MHZ, checked=True) for mhz in (2412, 2437, 5180, RADAR_MHZ)}
_STEP_S = 0.0005
_LATENCY_S = 0.001
"""With a step at each end, this is the 2 ms that the profile allows."""


class Card:
    """`sends` and `echoes` turn the rate asked for into the one on the air and in the echo, where None is no echo."""

    def __init__(self, sends=float, echoes=float, mute_mhz=(), retune_s=0.0, tells_rates=True):
        self.tells_rates = tells_rates
        self.sends, self.echoes, self.mute_mhz, self.retune_s = sends, echoes, mute_mhz, retune_s
        self.bed = self.mhz = None
        self.inbox, self.free_s = deque(), 0.0
        self.may_tune = threading.Event()
        self.may_tune.set()

    def tune(self, mhz, limit_dbm):
        self.may_tune.wait()
        self.mhz = mhz
        self.bed.now_s += self.retune_s
        return True

    def send(self, data):
        if self.mhz in self.mute_mhz:
            return
        asked, frame = data[8] / 2, data[data[2] :]
        mbps, bits = self.sends(asked), 8 * (len(frame) + 4)
        air_us = 552 + bits / mbps if mbps in (1, 2, 5.5, 11) else 126 + (bits + 22) / mbps
        self.free_s = max(self.free_s, self.bed.now_s + _LATENCY_S) + air_us / 1e6
        if echoed := self.echoes(asked):
            self.inbox.append((self.free_s, struct.pack("<xxHIBxH", 12, 0x8004, round(2 * echoed), 0) + frame))
        for other in self.bed.cards.values():
            if other is not self and other.mhz == self.mhz:
                radiotap = struct.pack("<xxHIBB", 10, 0b110, 0x10, round(2 * mbps) * other.tells_rates)
                other.inbox.append((self.free_s, radiotap + frame + b"RFCS"))

    def read(self):
        while self.inbox and self.inbox[0][0] <= self.bed.now_s:
            at_s, data = self.inbox.popleft()
            yield data, at_s, True

    def attempt(self, action):
        return nullcontext()

    def attach(self, *_):
        pass

    confirm = has_failed = close = attach


class Bed:
    """The gateway `g` and the router `a`. A channel's id is its frequency in MHz."""

    def __init__(self, monkeypatch, stack, cards, channels_mhz, changes=(), rated=False, release="6.12.0"):
        self.now_s, self.cards = 1.0, cards
        clock = SimpleNamespace(monotonic=lambda: self.now_s)
        watcher = SimpleNamespace(rules=dict.fromkeys(cards, _RULES), radar_until_s={}, changed_s=0, close=lambda: None)
        monkeypatch.setattr("platform.release", lambda: release)
        monkeypatch.setattr(nl80211, "RuleWatcher", lambda names: watcher)
        monkeypatch.setattr(radio, "Monitor", cards.get)
        for module in (nl80211, radio):
            monkeypatch.setattr(module, "time", clock)
        summed = {"radio": {"noise_dbm": -94, "rates": "802.11a"}, "signals": [{"from": "g", "to": "a", "dbm": -50}]}
        self.scenario = Scenario(
            channels=[{"id": mhz, "capacity_mbps": 54, "frequency_mhz": mhz, "width_mhz": 20} for mhz in channels_mhz],
            nodes=[{"id": "g", "gateway": True}, {"id": "a"}],
            **summed if rated else {"links": [{"a": "g", "b": "a"}]},
        )
        self.drivers, self.banks, self.forwarders, self.delivered = {}, {}, {}, []
        for node, card in cards.items():
            card.bed = self
            monkeypatch.setattr(radio, "PacketSocket", lambda card=card: card)
            (part,) = Profile("ath9k", node, [f"interfaces={node}", *changes]).radios
            driver = self.drivers[node] = part.open()
            stack.callback(driver.close)
            opened = [OpenDriver(part.name, driver, part.limits)]
            bank = self.banks[node] = RadioBank(opened, Ranges([Range(0, 6000)]), clock.monotonic)
            bank.set_channels(frozenset(channels_mhz), {mhz: Band(mhz, mhz, 20) for mhz in channels_mhz})
            self.forwarders[node] = Forwarder(bank, self.delivered.append, lambda *_: None)

    def plan(self):
        """By what the nodes announce now."""
        roster = Roster(self.scenario, 3)
        for node, bank in self.banks.items():
            report = Report(node, 1, 1, 0.0, 1, 0, 0, tuple(bank.channels), None, 0.0, False)
            roster.record(node.encode(), report._replace(radios=bank.abilities), 0)
        mesh = with_announced(self.scenario, roster.announced)
        plan = Planner(mesh).plan(Policy(slots=1), roster.free)
        self._shares = node_plans(plan, 1, InterferenceModel(mesh))
        self.frame = plan.frame
        return plan.frame

    def run(self, slots, way="ag"):
        """Overload the link one way. Return for each slot whether a frame ended after its transmit window."""
        ends = [int(addresses(self.scenario)[node]) for node in way]
        packet = struct.pack("!BBHIBBHII", 0x45, 0, 1500, 0, 64, 17, 0, *ends).ljust(1500, b"\0")
        slot_s, guard_s, overran = self.frame.slot_us / 1e6, self.frame.guard_us / 1e6, []
        for _ in range(slots):
            next_s = self.now_s + slot_s
            start_s, until_s = self.now_s + guard_s / 2, next_s - guard_s / 2
            for node, forwarder in self.forwarders.items():
                self.banks[node].poll(self.now_s)
                forwarder.route_by(self._shares[node].routing(), self.now_s)
                for number, (channel, peer, mbps), _ in self._shares[node].radios:
                    self.drivers[node].time_retune(number, channel)  # waits for the card's thread
                    forwarder.activate_at_rate(number, channel, peer, start_s, until_s, mbps)
            for _ in range(round(self.frame.bandwidth_mbps["a"] * slot_s * 1e6 / 8000) + 1):
                self.forwarders[way[0]].from_host(packet, self.now_s)
            while self.now_s < next_s:
                for node, forwarder in self.forwarders.items():
                    for heard in self.banks[node].receive():
                        forwarder.from_radio(*heard)
                    forwarder.tick(self.now_s)
                self.now_s += _STEP_S
            overran.append(any(card.free_s > until_s for card in self.cards.values()))
        return overran
