"""The round trip that a schedule implies, against packets sent through forwarders on a pretend clock."""

import json
from random import Random

import pytest

from dataplane.mesh import OUTSIDE, Mesh, scenario
from fairmesh.model.plan import Cell, Frame, Ideal, Plan, Route
from fairmesh.model.round_trip import round_trip_bounds_s


def plan_of(slots, *paths):
    """`slots` is like "ab - ga", and a path like "bag". Slots last a second."""
    cells = tuple(() if link == "-" else (Cell(*link, 1, 0, 0),) for link in slots.split())
    routes = {paths[0][0]: tuple(Route(tuple(path), 1.0) for path in paths), "starved": ()}
    return Plan("", "", "optimal", None, 0, (), Ideal({}, (), ()), Frame({}, (), 10**6, 0, cells), routes)


@pytest.mark.parametrize(
    ("slots", "paths", "bound_s"),
    [
        ("ag", ["ag"], 3),  # the slot just missed, one there and one back
        ("ag - - -", ["ag"], 9),
        ("ag ag - -", ["ag"], 5),
        ("ba ag - -", ["bag"], 13),  # in the right order on the way up, and so in the wrong one down
        ("ag ah ah ah", ["ag", "ah"], 9),
        ("ab bc cd dg - ax xc cy yg -", ["abcdg", "axcyg"], 56),  # changing paths at c
    ],
)
def test_bounds_worked_out_by_hand(slots, paths, bound_s):
    assert round_trip_bounds_s(plan_of(slots, *paths)) == {paths[0][0]: bound_s}


class Echoing(Mesh):
    """The outside answers at once, and each ping has a port of its own."""

    def _arrive(self, node, data):
        super()._arrive(node, data)
        if int.from_bytes(data[16:20]) == self.address[OUTSIDE]:
            source, port = self.node_at[int.from_bytes(data[12:16])], int.from_bytes(data[20:22])
            self.air.timeline.at(self.now_s, self.send, OUTSIDE, source, len(data), port)


@pytest.mark.parametrize(
    "mesh",
    [
        scenario("g-a a-b b-c g-d d-e", channels=1),
        scenario("g-a g-b a-c b-c c-d c-e", a={"radios": 1}, b={"radios": 1}),
        scenario("g-a a-b b-c c-d d-e e-h", gateways="gh"),
    ],
    ids=["tree", "split", "two gateways"],
)
def test_no_ping_exceeds_the_bound_and_the_bound_is_of_their_order(mesh):
    mesh = Echoing(mesh).run(0.4)
    bounds_s, slot_s = round_trip_bounds_s(mesh.plan), mesh.policy.slot_us / 1e6
    ports = range(1, 5 * len(mesh.plan.frame.slots))
    for router in bounds_s:
        for port in ports:
            mesh.air.timeline.at(mesh.now_s + port * slot_s * 0.21, mesh.send, router, OUTSIDE, 84, port)
    mesh.run(2 * mesh.plan.frame.duration_s + max(bounds_s.values()))
    for router, bound_s in bounds_s.items():
        legs = [mesh.arrivals[router, OUTSIDE, port] + mesh.arrivals[OUTSIDE, router, port] for port in ports]
        slowest_s = max(up[1] + down[1] for up, down in legs)
        assert slowest_s <= bound_s
        assert slowest_s > bound_s / 3 or len(mesh.plan.routes[router]) > 1


@pytest.mark.parametrize("seed", range(8))
def test_pings_keep_their_bounds_among_full_packets_and_beside_a_flood(seed):
    random = Random(seed)
    nodes = random.sample("abcde", 5)
    # The order of the nodes decides which end of a link leads.
    links = [f"{node}-{random.choice(['g', *nodes[:n]])}" for n, node in enumerate(nodes)]
    random.shuffle(links)
    mesh = Mesh(scenario(" ".join(links), channels=random.choice([1, 2]), mbps=random.choice([3, 6]))).run(0.1)
    bounds_s, greedy = round_trip_bounds_s(mesh.plan), random.choice(nodes) if seed % 2 else None
    for router in nodes:
        ways = random.sample([(router, OUTSIDE), (OUTSIDE, router)], random.choice([1, 2]))
        for ends in ways:
            mesh.offer(*ends, mesh.planned_mbps[router] * (3 if router == greedy else 0.8) / len(ways), 3)
    for router in nodes:
        mesh.run(0.1).ping(router, 0.237, 2.4)
    mesh.run(2.4 + max(bounds_s.values()))
    assert [router for router in nodes if max(mesh.round_trips_s(router)) > bounds_s[router]] == []
    assert greedy or not mesh.drops("waited too long")
    assert not mesh.plan.notes


@pytest.mark.parametrize("links", ["g-a a-b", "b-a a-g"])
def test_a_flood_of_sparse_flows_takes_no_other_routers_share(links):
    mesh = Mesh(scenario(links, channels=2, mbps=2, a={"weight": 3}))
    mesh.offer(OUTSIDE, "a", mesh.planned_mbps["a"], 3)
    for port in range(100):
        mesh.run(0.02).offer("b", OUTSIDE, 0.02, 3 - port * 0.02, port, 200)
        mesh.offer(OUTSIDE, "b", 0.01, 3 - port * 0.02, port, 200)
    assert mesh.run(1).mbps(OUTSIDE, "a", 1.4, 3) > 0.85 * mesh.planned_mbps["a"]


def test_a_plan_says_when_its_turns_are_too_short_for_the_bound():
    (note,) = Mesh(scenario("g-a", mbps=1)).plan.notes
    assert "longer than round_trip_s" in note and "g - a holds only 2250 bytes" in note
    assert not Mesh(scenario("g-a", mbps=1), slot_us=40_000).plan.notes


def test_plan_prints_the_bounds(fairmesh, checkout):
    document = json.loads(fairmesh("plan", checkout / "examples/packets.toml", "--json").stdout)
    assert document["round_trip_s"] == round_trip_bounds_s(Plan.from_dict(document)) != {}
