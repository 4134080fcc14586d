"""Test traffic, from its orders to the counters where it arrives."""

import pytest

from dataplane.mesh import Mesh, scenario
from fairmesh_agent.dataplane.generator import Generator
from fairmesh_agent.protocol.messages import TrafficOrder


def order(mesh, router, kind, mbps=0, down=False, packet_bytes=1500, mean_s=0.02):
    return TrafficOrder(mesh.address[router], down, kind, mbps, packet_bytes, mean_s, 3 * mean_s, 7)


def generate(mesh, orders, for_s):
    mesh.run(0.1)
    for node, of_node in orders.items():
        generator = Generator(mesh.stations[node].forwarder)
        generator.follow(tuple(of_node), mesh.now_s)
        for step in range(int(for_s / 0.006)):
            mesh.air.timeline.at(mesh.now_s + step * 0.006, lambda one=generator: one.tick(mesh.now_s))
    mesh.run(for_s)


def mbit(mesh, router, figure, down=False):
    flows = [flow for station in mesh.stations.values() for flow in station.forwarder.counters()[1]]
    return sum(getattr(flow, f"{figure}_bytes") for flow in flows if flow[:2] == (mesh.address[router], down)) * 8e-6


@pytest.mark.parametrize(
    ("kind", "packet_bytes", "mean_mbps"),
    [("constant", 700, 1), ("poisson", 500, 1), ("poisson", 2000, 1), ("on_off", 1500, 0.25), ("unheard of", 1500, 0)],
)
@pytest.mark.parametrize("down", [False, True])
def test_every_kind_arrives_at_its_mean_rate_and_reaches_no_kernel(kind, packet_bytes, mean_mbps, down):
    mesh = Mesh(scenario("g-a a-b", channels=1))
    generate(mesh, {"g" if down else "b": [order(mesh, "b", kind, 1, down, packet_bytes)]}, 8)
    mesh.run(2)
    assert mbit(mesh, "b", "delivered", down) == mbit(mesh, "b", "offered", down)
    assert mbit(mesh, "b", "delivered", down) / 8 == pytest.approx(mean_mbps, rel=0.01 if kind == "constant" else 0.2)
    assert not mesh.exits


@pytest.mark.parametrize("down", [False, True])
def test_saturating_routers_get_their_plan_on_every_route(down):
    mesh = Mesh(scenario("g-a h-a a-b", gateways="gh", mbps=3, a={"radios": 3}, g={"radios": 1}, h={"radios": 1}))
    assert any(len(routes) > 1 for routes in mesh.plan.routes.values())
    ordered = {router: order(mesh, router, "saturating", down=down) for router in "ab"}
    generate(mesh, dict.fromkeys("gh", ordered.values()) if down else {r: [one] for r, one in ordered.items()}, 8)
    for router, planned_mbps in mesh.planned_mbps.items():
        assert mbit(mesh, router, "delivered", down) / 8 == pytest.approx(planned_mbps, rel=0.12)
        assert mbit(mesh, router, "dropped", down) < 0.05 * mbit(mesh, router, "offered", down)


def test_a_flood_is_bounded_and_starves_no_other_order():
    mesh = Mesh(scenario("g-a g-b"))
    flood, modest = order(mesh, "a", "poisson", 1e6, True, 1), order(mesh, "b", "constant", 1, True)
    generate(mesh, {"g": [flood, modest]}, 0.5)
    assert 0 < mbit(mesh, "a", "offered", True) < 5
    assert mbit(mesh, "b", "offered", True) == pytest.approx(0.5, rel=0.1)
