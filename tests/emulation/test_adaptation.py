"""The controller finds out from the counters what the emulated air delivers, and plans by it."""

from collections import defaultdict
from statistics import mean

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, Event, Link, NetworkFaults, Node, Scenario, TrafficModel
from fairmesh.run.emulation import Emulation

DIAMOND = [("g", "far", 10), ("g", "relay", 10), ("relay", "far", 5)]


def mesh(links, *events, channels=2, traffic=None, **fields):
    names = dict.fromkeys(end for link in links for end in link[:2])
    return Scenario(
        channels=[Channel(id=number + 1, capacity_mbps=10) for number in range(channels)],
        nodes=[Node(id=name, gateway=name == "g", up=(traffic or {}).get(name, TrafficModel())) for name in names],
        links=[Link(a=a, b=b, capacity_mbps=mbps) for a, b, mbps in links],
        events=events,
        **fields,
    )


def link(at_s, delivery, a="g", b="far", channel=None):
    return Event(at_s=at_s, do="link", a=a, b=b, delivery=delivery, channel=channel)


class Run:
    def __init__(self, scenario, duration_s, seed=0, **policy):
        emulation = Emulation(scenario, Policy(slots=50, **policy), duration_s, seed=seed)
        self.records = defaultdict(list)
        sources = ("node.sample", "alarm.raised", "alarm.cleared", "planning.started", "mesh.measured")
        emulation.trace.subscribe(lambda record: self.records[record["event"]].append(record), *sources)
        assert emulation.run().collisions == 0

    def mbps(self, router, from_s, until_s):
        return mean(
            sample["throughput_mbps"]
            for sample in self.records["node.sample"]
            if (sample["node"], sample["direction"]) == (router, "up") and from_s < sample["t"] <= until_s
        )

    def alarms(self, event="alarm.raised"):
        return {(record["alarm"], *record["nodes"]): record["t"] for record in reversed(self.records[event])}

    def replans_s(self, from_s=1):
        return [record["t"] for record in self.records["planning.started"] if record["t"] > from_s]


@pytest.mark.parametrize(("delivery", "alarm"), [(0, "link.dead"), (0.2, "link.lossy")])
def test_a_failed_link_is_named_avoided_and_taken_back(delivery, alarm):
    run = Run(mesh(DIAMOND, link(10, delivery), link(40, 1)), 65)
    assert 10 < run.alarms()[alarm, "far", "g"] < 14
    assert run.mbps("far", 25, 40) > 3.5
    assert 40 < run.alarms("alarm.cleared")[alarm, "far", "g"] < 55
    assert run.mbps("far", 55, 65) == pytest.approx(run.mbps("far", 4, 10), rel=0.05)


@pytest.mark.parametrize("delivery", [0.75, 0.88])
def test_a_mild_loss_is_forgotten_as_soon_as_it_has_passed(delivery):
    run = Run(mesh(DIAMOND, link(5, delivery), link(8, 1)), 18)
    assert any(record["observed"] for record in run.records["planning.started"])
    assert not run.records["planning.started"][-1]["observed"]


def test_with_adaptation_off_alarms_are_raised_and_the_plan_stays():
    run = Run(mesh(DIAMOND, link(5, 0)), 25, adapt=False)
    assert {("link.dead", "far", "g"), ("router.starved", "far")} <= run.alarms().keys()
    assert not run.replans_s()
    assert run.mbps("far", 15, 25) == 0
    measured = run.records["mesh.measured"][-1]["routers"]["far"]
    assert measured["delivered_mbps"] == 0 < measured["planned_mbps"]


def test_a_router_that_was_cut_off_comes_back():
    run = Run(mesh(DIAMOND[:2], link(5, 0), link(45, 1)), 65)
    assert run.mbps("relay", 25, 45) > 1.8 * run.mbps("relay", 2, 5)
    assert run.mbps("far", 55, 65) == pytest.approx(run.mbps("far", 2, 5), rel=0.05)


@pytest.mark.parametrize("good", [2, 5])
def test_a_link_ends_up_on_its_good_channel(good):
    poor = [link(0, 0.3, channel=channel) for channel in range(1, 6) if channel != good]
    scenario = mesh(DIAMOND[:1], *poor, channels=5)
    one_radio = tuple(node.model_copy(update={"radios": 1}) for node in scenario.nodes)
    assert Run(scenario.model_copy(update={"nodes": one_radio}), 70).mbps("far", 60, 70) > 8.5


@pytest.mark.parametrize(("seed", "delivery"), [(0, 0.5), (1, 0.8), (2, 0.95)])
def test_steady_loss_does_not_make_plans_flap(seed, delivery):
    events = [link(0, delivery, a, b) for a, b, _ in DIAMOND]
    run = Run(mesh(DIAMOND, *events, network=NetworkFaults(loss=0.05)), 300, seed)
    assert len(run.replans_s(60)) <= 2


def test_a_restless_link_cannot_keep_the_planner_busy():
    run = Run(mesh(DIAMOND, *(link(at_s, at_s // 3 % 2) for at_s in range(3, 150, 3))), 150)
    assert 5 < len(run.replans_s()) <= 25


@pytest.mark.parametrize("seed", range(4))
def test_reboots_and_lost_reports_do_not_look_like_loss(seed):
    events = [
        Event(at_s=4 * turn + 0.13 * seed + wait_s, do=do, node=("far", "relay")[turn % 2])
        for turn in range(1, 6)
        for wait_s, do in ((0, "node_down"), (0.21 * turn, "node_up"))
    ]
    run = Run(mesh(DIAMOND, *events, network=NetworkFaults(loss=0.2)), 30, seed)
    assert not any(record["observed"] for record in run.records["planning.started"])
    assert not any(alarm.startswith("link.") for alarm, *_ in run.alarms())


def test_estimates_survive_a_restart():
    restart = [Event(at_s=30, do="controller_down"), Event(at_s=31, do="controller_up")]
    run = Run(mesh(DIAMOND, link(5, 0), *restart, Event(at_s=40, do="policy", allocator="mmba")), 50)
    later = [record for record in run.records["planning.started"] if record["t"] > 31]
    assert later
    assert all(record["observed"]["links"][0]["delivery"] == 0 for record in later)
    assert run.mbps("far", 31, 50) > 3.5


def test_following_demand_gives_an_idle_routers_share_away_until_it_wakes():
    idle = {"relay": TrafficModel(kind="none")}
    star = mesh(DIAMOND[:2], channels=1, traffic=idle)
    fixed, following = (Run(star, 20, follow_demand=follow).mbps("far", 12, 20) for follow in (False, True))
    assert following > 1.8 * fixed

    bursts = {"relay": TrafficModel(kind="on_off", mbps=4, mean_on_s=40, mean_off_s=40)}
    run = Run(mesh(DIAMOND[:2], channels=1, traffic=bursts), 200, seed=1, follow_demand=True)
    offered = [s for s in run.records["node.sample"] if (s["node"], s["direction"]) == ("relay", "up")]
    # The samples at which it has been offering for 8 s, after a long rest.
    awake = [
        offered[n]
        for n in range(20, len(offered))
        if all(one["offered_mbps"] > 3.9 for one in offered[n - 7 : n + 1])
        and not any(one["offered_mbps"] for one in offered[n - 19 : n - 8])
    ]
    assert awake
    assert all(sample["throughput_mbps"] > 3.9 for sample in awake)
