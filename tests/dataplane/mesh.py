"""Forwarders and the air on a pretend clock, with radios that follow a plan."""

import math
import struct
from collections import defaultdict
from ipaddress import IPv4Address

from fairmesh.control.rollout.node_plans import node_plans
from fairmesh.emulation.air import Air
from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.medium import Medium, MediumRadios
from fairmesh.model.addresses import addresses
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh.results.trace import Trace
from fairmesh_agent.hardware.profile import Profile

OUTSIDE = "outside"
UP, DOWN = ("a", OUTSIDE), (OUTSIDE, "a")
_ECHO_PORT = 9999


def scenario(links, gateways="g", channels=3, mbps=11, **node_fields):
    """`links` is like "g-a a-b", and each keyword gives one node's fields."""
    pairs = [link.split("-") for link in links.split()]
    ids = dict.fromkeys(end for pair in pairs for end in pair)
    wired = {node: {"gateway": True, "backbone": f"192.0.2.{n + 1}"} for n, node in enumerate(gateways)}
    return Scenario(
        channels=[{"id": n + 1, "capacity_mbps": mbps} for n in range(channels)],
        nodes=[{"id": node, **wired.get(node, {}), **node_fields.get(node, {})} for node in ids],
        links=[{"a": a, "b": b} for a, b in pairs],
    )


def ath9k(mbps):
    """A node's fields for one radio with the figures that the `ath9k` profile gives at this rate."""
    (part,) = Profile("ath9k", "", [f"rate_mbps={mbps}"]).radios
    costs = dict(zip(("latency_us", "frame_overhead_us", "max_frame_bytes"), part.frame_costs(), strict=True))
    return {"radios": 1, "abilities": [{"retune_us": part.limits.retune_us, "rate_mbps": mbps, **costs}]}


class Mesh:
    def __init__(self, mesh, skews_s=None, settings=None, **policy):
        self.scenario, self.policy = mesh, Policy(**{"slots": 20, **policy})
        self.address = {node: int(address) for node, address in addresses(mesh).items()}
        self.address[OUTSIDE] = int(IPv4Address("10.77.0.1"))
        self.node_at = {address: node for node, address in self.address.items()}
        self.gateways = [node.id for node in mesh.nodes if node.gateway]
        self.medium = Medium(mesh, Trace(), lambda *_: None)
        self.air = Air(self.medium, lambda: self.now_s)
        self.arrivals = defaultdict(list)
        """By source, target and port: the number, delay, time and size of each packet."""
        self.exits = set()
        """The nodes that have handed a packet to their kernel."""
        self.silent, self.mistuned = set(), {}
        self.told_mbps = lambda node, slot, planned_mbps: planned_mbps
        self._sent = defaultdict(int)
        self._skews_s = skews_s or {}
        self._slot = 1
        self.stations = {node.id: self.start(node.id, settings) for node in mesh.nodes}
        self.follow(self.policy.allocator)

    @property
    def now_s(self):
        return self.air.timeline.now_s

    def start(self, node, settings=None):
        clock = NodeClock(self._skews_s.get(node, 0.0))
        radios = MediumRadios(self.medium, node, node, clock, lambda: self.now_s)
        station = self.air.attach(node, radios, clock, lambda data: self._arrive(node, data), self._wire, settings)
        station.routing = lambda: self.routings[node]
        return station

    def follow(self, allocator, mesh=None):
        mesh = mesh or self.scenario
        self.plan = Planner(mesh).plan(self.policy.changed({"allocator": allocator}), mesh.free_channels())
        self.shares = node_plans(self.plan, 1, self.medium.interference)
        self.routings = {node: share.routing() for node, share in self.shares.items()}
        self.planned_mbps = self.plan.frame.bandwidth_mbps

    def send(self, source, target, size=1500, port=1):
        number = self._sent[source, target, port] = self._sent[source, target, port] + 1
        ends = self.address[source], self.address[target]
        header = struct.pack("!BBHIBBHIIHHI", 0x45, 0, size, 0, 64, 17, 0, *ends, port, port, 0)
        data = (header + struct.pack("!Id", number, self.now_s)).ljust(size, bytes([number % 256]))
        self.stations[self.gateways[0] if source == OUTSIDE else source].from_host(data)

    def offer(self, source, target, mbps, for_s, port=1, size=1500):
        gap_s = size * 8 / (mbps * 1e6)
        for count in range(int(for_s / gap_s)):
            self.air.timeline.at(self.now_s + count * gap_s, self.send, source, target, size, port)

    def ping(self, router, gap_s, for_s):
        for count in range(int(for_s / gap_s)):
            self.air.timeline.at(self.now_s + count * gap_s, self.send, router, OUTSIDE, 84, _ECHO_PORT)

    def round_trips_s(self, router):
        """Return the round trip of each of its pings, which is infinite for one with no answer."""
        trips_s = [delay_s for _, delay_s, *_ in self.arrivals[OUTSIDE, router, _ECHO_PORT]]
        return trips_s + [math.inf] * (self._sent[router, OUTSIDE, _ECHO_PORT] - len(trips_s))

    def run(self, for_s):
        slot_s, margin_s = self.plan.frame.slot_us / 1e6, self.plan.frame.guard_us / 2e6
        for _ in range(round(for_s / slot_s)):
            start_s = self._slot * slot_s
            for node, share in self.shares.items():
                tune_s = start_s - margin_s - self._skews_s.get(node, 0.0)
                self.air.timeline.at(tune_s, self._tune, node, share, start_s + margin_s, start_s + slot_s - margin_s)
            self.air.timeline.run_until(start_s + slot_s / 2)
            self.medium.settle(self.now_s)
            self._slot += 1
        return self

    def mbps(self, source, target, since_s, until_s, port=1):
        sizes = [size for _, _, at_s, size in self.arrivals[source, target, port] if since_s < at_s <= until_s]
        return sum(sizes) * 8 / 1e6 / (until_s - since_s)

    def carried_share(self, flows, for_s, delivery=1.0):
        """Overload the flows of router a. Return what arrives, as a part of its plan times the links' `delivery`."""
        for link in self.scenario.links:
            self.medium.deliveries.change(link.a, link.b, None, delivery)
        due_mbps, start_s = self.planned_mbps["a"] * delivery, self.now_s
        for ends in flows:
            self.offer(*ends, 1.3 * due_mbps, for_s)
        self.run(for_s)
        return sum(self.mbps(*ends, start_s + for_s / 4, self.now_s) for ends in flows) / due_mbps

    def numbers(self, source, target, port=1):
        return [number for number, *_ in self.arrivals[source, target, port]]

    def drops(self, reason):
        return sum(station.forwarder.drops[reason] for station in self.stations.values())

    def _tune(self, node, share, start_s, until_s):
        for radio, (channel, peer, mbps), slots in share.radios:
            if slots >> self._slot % share.grid.frame_slots & 1 and node not in self.silent:
                window = radio, self.mistuned.get(node, channel), peer, start_s, until_s
                self.stations[node].activate_at_rate(*window, self.told_mbps(node, self._slot, mbps))
        self.air.on_deadline()

    def _wire(self, gateway, datagram):
        self.air.timeline.at(self.now_s, self.stations[self.node_at[gateway]].from_backbone, datagram)

    def _arrive(self, node, data):
        source, target, port, number, sent_s = struct.unpack_from("!12xIIH6xId", data)
        source, target = self.node_at[source], self.node_at[target]
        assert node == target or (target == OUTSIDE and node in self.gateways)
        assert data[40:] == bytes([number % 256]) * (int.from_bytes(data[2:4]) - 40)
        self.exits.add(node)
        self.arrivals[source, target, port].append((number, self.now_s - sent_s, self.now_s, len(data)))
        if (target, port) == (OUTSIDE, _ECHO_PORT):
            answer = data[:12] + data[16:20] + data[12:16] + data[20:]
            self.air.timeline.at(self.now_s, self.stations[self.gateways[0]].from_host, answer)
