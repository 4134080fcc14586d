"""Real packets in queues of a set size."""

import pytest

from dataplane.mesh import OUTSIDE, Mesh, scenario

SIZE_BYTES = 50 * 1500


def starving():
    """`mba` gives all to a, and no route to b."""
    sized = {node: {"queue_mbit": SIZE_BYTES * 8e-6} for node in "gab"}
    return Mesh(scenario("g-a a-b", channels=1, **sized), allocator="mba").run(0.1)


def queued_bytes(mesh):
    return sum(flow.queued_bytes for one in mesh.stations.values() for flow in one.forwarder.counters()[1])


@pytest.mark.parametrize("ends", [("b", OUTSIDE), (OUTSIDE, "b")])
@pytest.mark.parametrize("lacks", ["route", "turn"])
def test_packets_wait_up_to_the_size_for_as_long_as_it_takes(ends, lacks):
    mesh = starving()
    if lacks == "turn":
        mesh.follow("lmmba")
        mesh.run(0.1).silent = {"a"}
        mesh.run(1)
    for _ in range(80):
        mesh.send(*ends)
    mesh.run(4)
    assert (queued_bytes(mesh), mesh.drops("queue full")) == (SIZE_BYTES, 30)
    mesh.silent = set()
    mesh.follow("lmmba")
    mesh.run(2)
    assert (mesh.numbers(*ends), queued_bytes(mesh)) == (list(range(1, 51)), 0)


@pytest.mark.parametrize("allocator", ["mba", "lmmba"])
def test_a_saturating_source_fills_its_queue_and_loses_nothing(allocator):
    mesh = starving()
    mesh.follow(allocator)
    forwarder = mesh.run(0.1).stations["b"].forwarder
    forwarder.route_by(mesh.routings["b"], mesh.now_s)
    assert [forwarder.saturate(mesh.address["b"], False, 1500, 40, mesh.now_s) for _ in range(3)] == [40, 10, 0]
    assert (queued_bytes(mesh), forwarder.drops) == (SIZE_BYTES, {})
