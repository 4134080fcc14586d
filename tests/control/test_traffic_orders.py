"""A script's orders for test traffic, from the operator's request to the agents, on a pretend clock."""

import msgpack
import pytest

from control.rig import OPERATOR, Rig, chain, plan_of
from fairmesh.control.operators.experiments import ORDERS_LAST_S
from fairmesh.control.operators.messages import Request
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Cell
from fairmesh.model.signals import PathLoss, RadioModel
from fairmesh.planning.planner import Planner
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.messages import LinkCounters, TrafficOrder
from fairmesh_agent.runtime.core import AgentCore

ADDRESS = {node: int(address) for node, address in addresses(chain(4)).items()}
RADIO = RadioModel(noise_dbm=-94, rates="802.11a", power_dbm=20, path_loss=PathLoss(exponent=2, reference_db=40))


def order(router, down=False):
    return TrafficOrder(ADDRESS[router], down, "constant", 2.0, 1500, 1.0, 1.0, 0)


def mesh(old="", links=None):
    rig = Rig(4)
    rig.flags = rig.flags.changed({"slots": 12})
    rig.restart_controller()
    rig.planner = lambda request: Planner(rig.scenario).plan(request.policy, request.free)
    for node, station in rig.stations.items():
        if node not in old:
            counters = lambda node=node: ((links or {}).get(node, ()), ())  # noqa: E731
            station.core = AgentCore(node, 99, station, station, station.local_s, forwards=True, counters=counters)
    return rig.run(2)


def ask(rig, command, **arguments):
    rig.to_controller(OPERATOR, encode(Request(1, command, arguments)))
    return msgpack.unpackb(rig.replies.pop())


def generating(rig):
    return {node: set(station.core.traffic) for node, station in rig.stations.items() if station.core.traffic}


def test_orders_reach_their_senders_and_last_only_while_they_are_renewed():
    rig = mesh()
    ask(rig, "order_traffic", script=1, orders=[order("2"), order("3", down=True)])
    for _ in range(3):
        assert generating(rig.run(3)) == {"2": {order("2")}, "0": {order("3", down=True)}}
        assert ask(rig, "order_traffic", script=1)["result"] == {"orders": 2}
    assert not generating(rig.run(ORDERS_LAST_S + 0.6))
    assert ask(rig, "order_traffic", script=1)["result"] == {"orders": 0}


def test_an_agent_that_is_cut_off_stops_with_its_lease():
    rig = mesh()
    ask(rig, "order_traffic", script=1, orders=[order("2")])
    assert generating(rig.run(0.6))
    rig.deaf.add("2")
    assert not generating(rig.run(rig.settings.lease_s + 0.1))


def test_one_script_at_a_time_has_the_traffic():
    rig = mesh()
    ask(rig, "order_traffic", script=1, orders=[order("2")])
    assert "another script" in ask(rig, "order_traffic", script=2, orders=[order("3")])["error"]
    ask(rig, "stop_traffic", script=2)
    assert generating(rig.run(1)) == {"2": {order("2")}}
    ask(rig, "stop_traffic", script=1)
    ask(rig, "order_traffic", script=2, orders=[order("3")])
    assert generating(rig.run(1)) == {"3": {order("3")}}


@pytest.mark.parametrize(
    ("options", "blamed"),
    [
        ({"old": "0"}, {"1": "0", "2": "0", "3": "0"}),
        ({"old": "2"}, {"2": "2", "3": "2"}),
        ({"links": {"3": [LinkCounters("2", 1, 0, 0, 0, 0, 0, 0)]}}, {"3": "2"}),
    ],
)
def test_no_traffic_is_sent_where_it_could_not_be_counted(options, blamed):
    rig = mesh(**options)
    ask(rig, "order_traffic", script=1, orders=[order(router, down) for router in "123" for down in (False, True)])
    served = {one.router for orders in generating(rig.run(1)).values() for one in orders}
    assert served == {ADDRESS[router] for router in "123" if router not in blamed}
    assert ask(rig, "counters")["result"]["unmeasured"] == blamed


BAD_FIELDS = {
    "router": [ADDRESS["0"], 5, -1, "1"],
    "down": [1, None],
    "kind": ["none", 3],
    "mbps": [-1, float("nan"), float("inf"), "1"],
    "packet_bytes": [0, 2**40, 1.5],
    "mean_on_s": [0, float("inf")],
    "mean_off_s": [0, float("nan")],
    "seed": [-1, 2**63],
}


def test_bad_arguments_are_refused_and_reserve_nothing():
    rig = mesh()
    bad = [[order("1")._replace(**{field: value})] for field, values in BAD_FIELDS.items() for value in values]
    requests = [("order_traffic", {"script": 1, "orders": orders}) for orders in (*bad, [order("1")] * 51, [[]], 4)]
    requests += [("order_traffic", {}), ("stop_traffic", {"script": "x"})]
    requests += [("counters", arguments) for arguments in ({"start": -1}, {"epoch": 0.5}, {"nodes": 1})]
    for command, arguments in requests:
        reply = ask(rig, command, **arguments)
        assert reply["bad_input"] and reply["error"].startswith(command), arguments
    assert not ask(rig, "counters")["result"]["traffic"]


def test_a_turn_is_worth_the_mean_of_its_pairs_rates():
    rig = Rig(2)
    rig.scenario = rig.scenario.model_copy(update={"radio": RADIO})
    rig.restart_controller()
    rig.planner = lambda request: plan_of(
        [[Cell("0", "1", 1, 0, 0).at(mbps)] for mbps in (6, 6, 6, 10)], request.policy
    )
    (turn,) = ask(rig.run(2), "counters")["result"]["plan"]["turn_mbit"]
    assert turn == ["0", "1", 1, pytest.approx(7 * 0.018)]
