"""What forwarders count, beside what crossed the air."""

from collections import Counter
from random import Random

import pytest

from dataplane.mesh import OUTSIDE, Mesh, scenario
from fairmesh_agent.dataplane import Packet, make_test_data
from fairmesh_agent.dataplane.counters import MAX_FLOWS
from fairmesh_agent.dataplane.framing import pack_datagram


def links(mesh, node):
    return {(entry.peer, entry.channel): entry for entry in mesh.stations[node].forwarder.counters()[0]}


def total(mesh, router, down):
    """A flow's counters, summed over the nodes."""
    sums = Counter()
    for station in mesh.stations.values():
        for flow in station.forwarder.counters()[1]:
            if flow[:2] == (mesh.address[router], down):
                sums.update(flow._asdict())
    return sums


@pytest.mark.parametrize("mbps", [0, 30])
def test_received_over_sent_is_each_channels_delivery(mbps):
    random, mesh, delivery = Random(1), Mesh(scenario("g-a", channels=2)), {1: 0.9, 2: 0.4}
    for node, station in mesh.stations.items():
        chance = {radio: delivery[channel] for radio, (channel, *_), _ in mesh.shares[node].radios}
        station.from_radio = lambda radio, *rest, hear=station.from_radio, chance=chance: (
            random.random() < chance[radio] and hear(radio, *rest)
        )
    if mbps:
        mesh.offer("a", OUTSIDE, mbps, 3)
    mesh.run(8)
    for channel, expected in delivery.items():
        ours, theirs = links(mesh, "g")["a", channel], links(mesh, "a")["g", channel]
        assert ours.sent >= ours.turns == theirs.turns == 400
        assert (ours.received + theirs.received) / (ours.sent + theirs.sent) == pytest.approx(expected, abs=0.06)
        assert bool(theirs.repeated) == bool(mbps)
    assert sum(entry.received_bytes for entry in links(mesh, "g").values()) == 1500 * len(mesh.numbers("a", OUTSIDE))


def test_a_link_with_turns_and_no_route_is_measured():
    mesh = Mesh(scenario("g-a", channels=1))
    mesh.routings = {node: routing._replace(up=(), down=()) for node, routing in mesh.routings.items()}
    mesh.run(1)
    assert links(mesh, "g")["a", 1].received >= 49 <= links(mesh, "a")["g", 1].received


def test_signal_and_rate_are_reported_unless_the_driver_gives_nonsense():
    mesh = Mesh(scenario("g-a", channels=1))
    for node, figures in (("g", (-61, 6)), ("a", (float("nan"), -1.0))):
        forwarder = mesh.stations[node].forwarder
        forwarder.from_radio = lambda *heard, hear=forwarder.from_radio, figures=figures: hear(*heard[:3], *figures)
    mesh.run(0.2)
    assert (links(mesh, "g")["a", 1][-2:], links(mesh, "a")["g", 1][-2:]) == ((-61.0, 6.0), (None, None))


@pytest.mark.parametrize("gateways", ["g", "gc"])
def test_every_offered_byte_is_delivered_dropped_or_queued(gateways):
    mesh = Mesh(scenario("g-a a-b b-c g-d", gateways))
    for ends in (("b", OUTSIDE), (OUTSIDE, "b"), ("d", "a")):
        mesh.offer(*ends, 15, 1.5)
    mesh.run(1)
    assert total(mesh, "b", False)["queued_bytes"] > 0
    mesh.air.timeline.run_until(mesh.now_s + 0.009)  # plans change between turns
    mesh.follow("mba")
    for station in mesh.stations.values():
        station.from_host()  # even one that has no turn any more reads its routing
    mesh.run(4)
    for router, down, ends in (("b", False, ("b", OUTSIDE)), ("b", True, (OUTSIDE, "b")), ("a", True, ("d", "a"))):
        flow = total(mesh, router, down)
        assert flow["delivered_bytes"] == 1500 * len(mesh.numbers(*ends))
        assert (flow["offered_bytes"], flow["queued_bytes"]) == (flow["delivered_bytes"] + flow["dropped_bytes"], 0)
    assert total(mesh, "b", False)["offered_bytes"] == total(mesh, "d", False)["offered_bytes"] == 1875 * 1500


@pytest.mark.parametrize(("node", "down"), [("b", False), ("g", True)])
def test_test_traffic_is_counted_and_reaches_no_kernel(node, down):
    mesh = Mesh(scenario("g-a a-b")).run(0.1)
    for _ in range(10):
        mesh.stations[node].forwarder.offer_test(mesh.address["b"], down, 1000, mesh.now_s)
    flow = total(mesh.run(1), "b", down)
    assert (flow["offered_bytes"], flow["delivered_bytes"], mesh.exits) == (10_000, 10_000, set())


def test_counters_stay_bounded_whatever_addresses_packets_have():
    mesh = Mesh(scenario("g-a")).run(0.1)
    for target in range(mesh.address["a"] + 1, mesh.address["a"] + 2 * MAX_FLOWS):
        mesh.stations["g"].from_backbone(pack_datagram(1, Packet(1, target, 9, make_test_data(1, target, 20), 0.0)))
    assert len(mesh.stations["g"].forwarder.counters()[1]) == MAX_FLOWS
