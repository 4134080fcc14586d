"""Packets over a schedule, on a pretend clock."""

from itertools import pairwise, permutations
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dataplane.mesh import OUTSIDE, Mesh, scenario
from fairmesh.emulation.medium import TransmitWindow
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.framing import Header, pack_frame
from fairmesh_agent.protocol.messages import NextHop

TREE = "g-a a-b b-c g-d d-e"
CHAIN = "g-a a-b b-c"


def diamond():
    """c needs both of its next hops, since a and b have one radio each."""
    idle = {"radios": 1, "demand_mbps": 0}
    return Mesh(scenario("g-a g-b a-c b-c", channels=4, a=idle, b=idle))


@pytest.mark.parametrize("gateways", ["g", "gc"])
def test_every_host_reaches_every_other(gateways):
    mesh = Mesh(scenario(TREE, gateways)).run(0.1)
    pairs = [pair for pair in permutations(mesh.address, 2) if {*pair} - {OUTSIDE, *gateways} or OUTSIDE not in pair]
    for pair in pairs:
        mesh.send(*pair)
    mesh.run(2)
    assert [pair for pair in pairs if mesh.numbers(*pair) != [1]] == []
    assert not mesh.air.lost


@pytest.mark.parametrize("downward", ["", "abcde", "ace"])
@pytest.mark.parametrize("greedy", ["", "a", "c"])
def test_each_router_gets_its_share_in_either_direction_whatever_another_offers(downward, greedy):
    mesh = Mesh(scenario(TREE))
    flows = {node: (OUTSIDE, node) if node in downward else (node, OUTSIDE) for node in "abcde"}
    for node, ends in flows.items():
        mesh.offer(*ends, mesh.planned_mbps[node] * (10 if node == greedy else 0.97), 5.1)
    if greedy:
        mesh.offer(*flows[greedy][::-1], 3 * mesh.planned_mbps[greedy], 5.1)
    mesh.run(5.1)
    for node, ends in flows.items():
        assert mesh.mbps(*ends, 1.8, 5) + mesh.mbps(*ends[::-1], 1.8, 5) > 0.94 * mesh.planned_mbps[node], node
    assert not mesh.air.lost


def test_time_that_one_leaves_goes_to_the_others_by_their_weights():
    mesh = Mesh(scenario("g-a a-b a-c", channels=1, b={"weight": 2}, c={"weight": 0.5}))
    mesh.offer("a", OUTSIDE, 10, 4)
    mesh.run(4)
    assert mesh.mbps("a", OUTSIDE, 2, 4) > 0.95 * sum(mesh.planned_mbps.values())


def test_a_flood_leaves_room_for_the_same_routers_other_flows():
    mesh = Mesh(scenario(CHAIN))
    mesh.offer("c", OUTSIDE, 30, 3)
    mesh.offer("c", OUTSIDE, 0.1, 2, port=2)
    mesh.run(3)
    assert mesh.numbers("c", OUTSIDE, 2) == list(range(1, 17))


def test_queues_are_bounded_by_delay_and_by_size():
    mesh = Mesh(scenario("g-a"), settings=AgentSettings(max_queue_delay_s=0.1))
    mesh.offer("a", OUTSIDE, 40, 1)
    assert 0.09 < max(delay_s for _, delay_s, *_ in mesh.run(1).arrivals["a", OUTSIDE, 1]) < 0.13
    mesh = Mesh(scenario("g-a"), settings=AgentSettings(max_queued_packets=50))
    for _ in range(200):
        mesh.send("a", OUTSIDE)
    assert (len(mesh.run(1).numbers("a", OUTSIDE)), mesh.drops("queue full")) == (50, 150)


def test_a_flow_keeps_to_one_path_while_that_can_carry_it():
    mesh = diamond()
    assert len(mesh.plan.routes["c"]) == 2
    for port in (1, 2):
        mesh.offer("c", OUTSIDE, 0.4 * mesh.planned_mbps["c"], 2, port)
        mesh.run(0.04)
    mesh.run(3)
    for port in (1, 2):
        numbers = mesh.numbers("c", OUTSIDE, port)
        assert len(numbers) == max(numbers)
        assert sum(later < earlier for earlier, later in pairwise(numbers)) <= 3


@pytest.mark.parametrize("ends", [("c", OUTSIDE), (OUTSIDE, "c")])
def test_one_flow_fills_all_of_a_split(ends):
    mesh = diamond()
    mesh.offer(*ends, mesh.planned_mbps["c"], 4)
    assert mesh.run(4).mbps(*ends, 2, 4) > 0.95 * mesh.planned_mbps["c"]


def test_the_two_directions_share_a_split():
    mesh = diamond()
    for ends in permutations(("c", OUTSIDE)):
        mesh.offer(*ends, 0.42 * mesh.planned_mbps["c"], 2)
    mesh.run(2)
    assert mesh.mbps("c", OUTSIDE, 1, 2) + mesh.mbps(OUTSIDE, "c", 1, 2) > 0.8 * mesh.planned_mbps["c"]


def test_routes_to_two_gateways_leave_the_mesh_at_one():
    mesh = Mesh(scenario("g-c c-h", gateways="gh", g={"radios": 1}, h={"radios": 1}))
    assert {route.path[-1] for route in mesh.plan.routes["c"]} == {"g", "h"}
    mesh.offer("c", OUTSIDE, mesh.planned_mbps["c"], 2)
    assert mesh.run(2).mbps("c", OUTSIDE, 1, 2) > 0.95 * mesh.planned_mbps["c"]
    assert len(mesh.exits) == 1


def test_packets_queued_under_the_old_plan_take_the_new_route():
    whole = scenario("g-a g-b a-c b-c", channels=1)
    mesh = Mesh(whole)
    relay = mesh.plan.routes["c"][0].path[1]
    mesh.silent.add(relay)
    mesh.run(1)
    for _ in range(20):
        mesh.send("c", OUTSIDE)
    mesh.run(0.1)
    mesh.follow("lmmba", whole.model_copy(update={"links": [k for k in whole.links if relay not in (k.a, k.b)]}))
    numbers = mesh.run(1).numbers("c", OUTSIDE)
    assert sorted(numbers) == list(range(1, 21))


def test_the_hop_limit_ends_a_loop():
    mesh = Mesh(scenario(CHAIN))
    a, b, c = (mesh.address[node] for node in "abc")
    mesh.routings["a"] = mesh.routings["a"]._replace(up=(NextHop(c, b, 1.0),))
    mesh.send("c", OUTSIDE)
    mesh.run(5)
    assert (mesh.drops("hop limit"), mesh.numbers("c", OUTSIDE)) == (1, [])
    assert a not in dict(mesh.stations["b"].forwarder.queued())


def test_a_packet_larger_than_a_turn_crosses_in_several():
    mesh = Mesh(scenario(CHAIN, mbps=0.25))
    mesh.send("c", OUTSIDE)
    mesh.send(OUTSIDE, "c")
    mesh.run(3)
    assert mesh.numbers("c", OUTSIDE) == mesh.numbers(OUTSIDE, "c") == [1]


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.floats(0, 0.1), st.floats(-0.0009, 0.0009))
def test_lost_frames_and_unequal_clocks_cost_no_packet_no_order_and_no_collision(seed, loss, skew_s):
    random, mesh = Random(seed), Mesh(scenario("g-a"), {"g": skew_s, "a": -skew_s / 2})
    for station in mesh.stations.values():
        station.from_radio = lambda *heard, hear=station.from_radio: random.random() < loss or hear(*heard)
    for ends in permutations(("a", OUTSIDE)):
        for count in range(200):
            mesh.air.timeline.at(count / 400, mesh.send, *ends, random.randrange(40, 1501))
    mesh.run(1.5)
    assert mesh.numbers("a", OUTSIDE) == mesh.numbers(OUTSIDE, "a") == list(range(1, 201))
    assert mesh.air.lost.keys() <= {"off channel"}


@pytest.mark.parametrize("node", "ga")
def test_a_link_recovers_when_one_end_restarts(node):
    mesh = Mesh(scenario("g-a"))
    mesh.offer("a", OUTSIDE, 5, 2)
    mesh.offer(OUTSIDE, "a", 5, 2)
    mesh.run(0.5).stations[node] = mesh.start(node)
    mesh.run(1.5)
    assert min(mesh.mbps("a", OUTSIDE, 1, 2), mesh.mbps(OUTSIDE, "a", 1, 2)) > 4.8


def test_nothing_crosses_to_a_mistuned_radio_or_through_a_collision():
    mesh = Mesh(scenario("g-a a-b", channels=2, a={"radios": 1}, b={"demand_mbps": 0}, g={"channels": [1]}))
    mesh.mistuned["a"] = 2
    mesh.send(OUTSIDE, "a")
    assert not mesh.run(2).numbers(OUTSIDE, "a")
    assert mesh.air.lost.keys() == {"off channel"}
    mesh.mistuned.clear()
    mesh.air.transmit(TransmitWindow("b", 0, 1, "a", 0, 9), bytes(11_000_000 // 8), mesh.now_s)
    mesh.send(OUTSIDE, "a")
    assert not mesh.run(0.9).numbers(OUTSIDE, "a")
    assert mesh.air.lost["collision"]
    mesh.run(1).send(OUTSIDE, "a")
    assert mesh.run(0.2).numbers(OUTSIDE, "a")[-1] == 3


@pytest.fixture(scope="module")
def pair():
    return Mesh(scenario("g-a")).run(0.1)


short, long = st.integers(0, 2**16 - 1), st.integers(0, 2**32 - 1) | st.integers(0, 3)


@given(st.tuples(short, long, short, short, long, long, long, short, long), st.binary(max_size=80), st.booleans())
def test_no_bytes_from_anywhere_stop_a_forwarder(pair, fields, noise, to_gateway):
    sender, receiver = ("a", "g") if to_gateway else ("g", "a")
    station = pair.stations[receiver]
    station.from_radio(0, pack_frame(Header(pair.address[sender], pair.address[receiver], *fields), noise))
    station.from_radio(0, noise)
    station.from_backbone(b"\1" + noise)
    station.from_host(noise)
    before = len(pair.run(0.06).numbers(sender, receiver))
    pair.send(sender, receiver)
    assert len(pair.run(0.2).numbers(sender, receiver)) == before + 1
