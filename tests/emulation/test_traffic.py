import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh.emulation.fluid.sources import default_sources
from fairmesh.emulation.fluid.traffic import QUEUE_FRAMES, FluidTraffic
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.messages import Hop


def forwarding(table):
    return {origin: tuple(Hop(origin, *hop) for hop in hops.items()) for origin, hops in table.items()}


def traffic_with(tables, **fields_by_node):
    """Frames last one second, and `g` is the gateway."""
    nodes = [{"id": node, "gateway": node == "g", **fields_by_node.get(node, {})} for node in ["g", *tables]]
    scenario = Scenario(channels=[], nodes=nodes)
    traffic = FluidTraffic(scenario, default_sources(scenario), frame_s=1.0)
    for node in tables:
        traffic.connect(node, lambda node=node: forwarding(tables[node]))
    return traffic


def last_frame_mbit(traffic, turns, frames, first=0):
    for frame in range(first, first + frames):
        before = dict(traffic.delivered_mbit)
        for index, (a, b, mbit) in enumerate(turns):
            traffic.carry(a, b, mbit, frame + (index + 1) / len(turns))
        traffic.run_uplinks(frame + 1)
    return {node: mbit - before[node] for node, mbit in traffic.delivered_mbit.items()}


@st.composite
def routed_meshes(draw):
    """Nodes in a row, each with two routes that may skip nodes. Links get just enough turns, in any order."""
    names = ["g", *(f"n{i}" for i in range(draw(st.integers(1, 7))))]
    tables, planned, load = {name: {} for name in names[1:]}, {}, {}
    for index, origin in list(enumerate(names))[1:] * 2:
        mbps = draw(st.floats(0.01, 20))
        planned[origin] = planned.get(origin, 0) + mbps
        while index:
            node, index = names[index], max(0, index - draw(st.integers(1, 2)))
            hops = tables[node].setdefault(origin, {})
            hops[names[index]] = hops.get(names[index], 0) + mbps
            load[node, names[index]] = load.get((node, names[index]), 0) + mbps
    turns = []
    for link, mbps in load.items():
        count = draw(st.integers(1, 4))
        turns += [(*link, mbps * draw(st.sampled_from([1, 1, 1, 3])) / count)] * count
    return tables, planned, draw(st.permutations(turns))


@settings(derandomize=True, deadline=None)
@given(routed_meshes())
def test_every_node_gets_its_rate_after_a_frame_for_each_hop_and_nothing_is_made_or_lost_unseen(mesh):
    tables, planned, turns = mesh
    traffic = traffic_with(tables)
    delivered = last_frame_mbit(traffic, turns, frames=len(tables) + 1)
    assert all(delivered[node] >= 0.95 * mbps for node, mbps in planned.items())
    accounted_mbit = sum(traffic.delivered_mbit.values()) + traffic.dropped_mbit + traffic.queued_mbit()
    assert accounted_mbit == pytest.approx(traffic.sent_mbit)
    table_mbps = sum(sum(hops.values()) for table in tables.values() for hops in table.values())
    assert traffic.queued_mbit() <= QUEUE_FRAMES * table_mbps + 1e-6


def test_a_node_sends_no_more_than_its_demand():
    traffic = traffic_with({"a": {"a": {"g": 2}}}, a={"demand_mbps": 2})
    assert last_frame_mbit(traffic, [("a", "g", 50)], frames=5) == pytest.approx({"a": 2})


@pytest.mark.parametrize(("uplink_mbps", "last_mbit"), [(None, 1.5), (1.5, 9)])
@pytest.mark.parametrize(("demand_mbps", "is_lost"), [(None, False), (4, True)])
def test_a_saturating_source_sends_what_its_path_takes_and_no_more(uplink_mbps, last_mbit, demand_mbps, is_lost):
    tables = {"a": {"a": {"b": 1}}, "b": {"a": {"g": 1}}}
    traffic = traffic_with(tables, a={"demand_mbps": demand_mbps}, g={"uplink_mbps": uplink_mbps})
    delivered = last_frame_mbit(traffic, [("a", "b", 9), ("b", "g", last_mbit / 4)] * 4, frames=9)
    assert (delivered["a"], traffic.dropped_mbit > 0) == (pytest.approx(1.5), is_lost)


def test_an_uplink_limits_delivery_and_is_shared_as_the_tables_say():
    traffic = traffic_with({"a": {"a": {"g": 1}}, "b": {"b": {"g": 3}}}, g={"uplink_mbps": 4})
    delivered = last_frame_mbit(traffic, [("a", "g", 50), ("b", "g", 5)], frames=5)
    assert delivered == pytest.approx({"a": 1, "b": 3})


def test_traffic_left_at_a_relay_by_an_old_plan_is_still_delivered():
    tables = {"a": {"a": {"b": 1}}, "b": {"a": {"c": 1}}, "c": {"a": {"g": 1}}, "d": {}}
    traffic = traffic_with(tables, a={"demand_mbps": 4})
    traffic.run_sources(0)
    traffic.carry("a", "b", 2, 0.5)
    tables.update(a={}, b={"b": {"d": 5}}, c={}, d={"b": {"g": 5}})
    last_frame_mbit(traffic, [("b", "d", 5), ("d", "g", 5)], frames=30, first=1)
    assert traffic.delivered_mbit["a"] == pytest.approx(2)
