from collections import defaultdict

import pytest

from fairmesh.control.measuring.collector import Collector
from fairmesh.model.addresses import addresses
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.run.emulation import Emulation
from fairmesh_agent.runtime.counting import CounterReader

FIXED = Policy(slots=10, adapt=False)
IDLE = {"up": {"kind": "none"}}


def line(routers=1, mbps=12, channels=1, router=None, gateway=None, **fields):
    """A gateway `g` and routers `r1`, `r2` and so on, each in range of its neighbours only."""
    reach = {"capacity_mbps": mbps, "range_m": 120, "interference_range_m": 250}
    nodes = [{"id": f"r{n}", "x": 100 * n, "y": 0, **(router or {})} for n in range(1, routers + 1)]
    return Scenario(
        channels=[{"id": number, **reach} for number in range(1, channels + 1)],
        nodes=[{"id": "g", "x": 0, "y": 0, "gateway": True, **(gateway or {})}, *nodes],
        **fields,
    )


def link(at_s, delivery, channel=None, a="g", b="r1"):
    return {"at_s": at_s, "do": "link", "a": a, "b": b, "delivery": delivery, "channel": channel}


def run(scenario, duration_s, policy=FIXED, **options):
    return Emulation(scenario, policy, duration_s, series=True, interval_s=1, **options).run()


def mean(result, column, from_s, until_s):
    values = [row[column] for row in result.links if row["node"] == "r1" and from_s < row["t"] <= until_s]
    return sum(values) / len(values)


@pytest.fixture
def readings(monkeypatch):
    """The counters that the controller is sent, by time and node."""
    found, take = defaultdict(dict), Collector.take

    def note(collector, node, boot, counters, *rest):
        found[counters.at_us][node] = counters
        return take(collector, node, boot, counters, *rest)

    monkeypatch.setattr(Collector, "take", note)
    return found


@pytest.mark.parametrize(("mbps", "delivery"), [(0.25, 0.5), (12, 0.2), (12, 0.8), (900, 0.5)])
def test_a_lossy_link_carries_what_is_planned_for_its_delivery(mbps, delivery):
    result = run(line(mbps=mbps, links=[{"a": "g", "b": "r1", "delivery": delivery}]), 20)
    assert result.window.mbps["r1"] == pytest.approx(result.reported.planned_mbps["r1"], rel=0.06)
    assert mean(result, "delivery", 1, 20) == pytest.approx(delivery, abs=0.03)
    assert not result.events


def test_light_traffic_is_repeated_until_it_arrives(readings):
    result = run(line(router={"up": {"kind": "constant", "mbps": 1}}, events=[link(0, 0.5)]), 20)
    assert result.window.mbps["r1"] == pytest.approx(1, rel=0.01)
    (counted,) = readings[max(readings)]["r1"].links
    assert counted.repeated == pytest.approx(counted.sent / 2, rel=0.1)


def test_link_events_change_one_channel_or_all_and_the_planner_is_not_told():
    events = [link(3, 0, channel=2), link(6, 0.5), link(9, 0), link(12, 1, a="r1", b="g")]
    result = run(line(channels=2, router={"radios": 2}, gateway={"radios": 2}, events=events), 15)
    full_mbps = result.reported.planned_mbps["r1"]
    shares = [mean(result, "throughput_mbps", at_s + 1, at_s + 3) / full_mbps for at_s in range(0, 15, 3)]
    assert shares == pytest.approx([1, 0.5, 0.5, 0, 1], abs=0.04)
    assert {period.planned_mbps["r1"] for period in result.periods} == {full_mbps}
    assert result.window.disturbed


def test_a_change_outlasts_a_move_out_of_range_and_back():
    moves = [{"at_s": at_s, "do": "move", "node": "r1", "x": x, "y": 0} for at_s, x in ((2, 900), (7, 90))]
    assert mean(run(line(events=[link(1, 0.4), *moves]), 20), "delivery", 14, 20) == pytest.approx(0.4, abs=0.03)


def test_a_played_air_acts_like_events_but_is_not_recorded():
    changes = [(2.005, "g", "r1", 1, 0.3), (4.005, "r1", "g", None, 0.9)]
    listed = run(line(events=[link(at_s, delivery, channel) for at_s, _, _, channel, delivery in changes]), 6)
    emulation, records = Emulation(line(), FIXED, 6, air=iter(changes), air_source="a trace"), []
    emulation.trace.subscribe(records.append, "scenario.event")
    played = emulation.run()
    assert played.mean_mbps == pytest.approx(listed.mean_mbps)
    assert not records
    assert any("a trace" in note for note in played.notes)


def test_losses_follow_the_seed():
    first, again, other = (run(line(events=[link(0, 0.5)]), 3, seed=seed).links for seed in (1, 1, 2))
    assert first == again != other


def test_the_air_is_lossy_on_the_real_clock_too():
    result = run(line(events=[link(0, 0)]), 2, clock="real")
    assert result.mean_mbps == {"r1": 0}
    assert {row["delivery"] for row in result.links} - {None} == {0}


def test_a_dead_link_is_among_the_results_events():
    result = run(line(router=IDLE, events=[link(3, 0)]), 10, Policy(slots=10))
    events = result.to_saved()["summary"]["events"]
    assert any(event.get("alarm") == "link.dead" and list(event["nodes"]) == ["g", "r1"] for event in events)
    assert any(event["event"] == "planning.adapted" for event in events)
    assert min(event["t"] for event in events) > 3


@pytest.mark.parametrize("costs", [{"frame_overhead_us": 200}, {"frame_overhead_us": 90, "latency_us": 1000}])
def test_fluid_traffic_pays_a_radios_costs_as_the_plan_does(costs):
    result = run(line(mbps=54, router={"radios": 1, "abilities": [costs]}), 4)
    assert result.reported.planned_mbps["r1"] < 40
    assert result.window.mbps["r1"] == pytest.approx(result.reported.planned_mbps["r1"], rel=0.01)


@pytest.mark.parametrize("router", [IDLE, {}, {"down": {"kind": "poisson", "mbps": 1}}])
def test_the_two_ends_of_a_lossless_link_count_the_same_turns_and_frames(readings, router):
    run(line(3, router=router, network={"clock_offset_s": 9, "clock_drift_ppm": 40}), 8)
    first, last = ({(n, one.peer): one for n, of in readings[s * 10**6].items() for one in of.links} for s in (3, 7))
    assert len(last) == 6
    for (node, peer), ours in last.items():
        theirs, ours_before, theirs_before = last[peer, node], first[node, peer], first[peer, node]
        turns = ours.turns - ours_before.turns
        assert turns == theirs.turns - theirs_before.turns > 0
        assert ours.sent - ours_before.sent == theirs.received - theirs_before.received >= turns
        assert ours.repeated == 0


@pytest.mark.parametrize("delivery", [1, 0.3])
def test_all_that_is_offered_is_counted_as_delivered_dropped_or_queued(readings, delivery):
    rates = {"up": {"kind": "constant", "mbps": 5}, "down": {"kind": "constant", "mbps": 2}}
    scenario = line(2, router=rates, gateway={"uplink_mbps": 3}, events=[link(0, delivery)])
    run(scenario, 11)
    flows = [(node, flow) for node, counters in readings[10**7].items() for flow in counters.flows]
    for router in ("r1", "r2"):
        for down, mbps, entry, end in ((False, 5, router, "g"), (True, 2, "g", router)):
            key = (int(addresses(scenario)[router]), down)
            parts = {node: flow for node, flow in flows if flow[:2] == key}
            assert parts[entry].offered_bytes == pytest.approx(mbps * 10 * 125_000, rel=0.001)
            assert [node for node, flow in parts.items() if flow.delivered_bytes] == [end]
            found_bytes = sum(one.delivered_bytes + one.dropped_bytes + one.queued_bytes for one in parts.values())
            assert found_bytes == pytest.approx(parts[entry].offered_bytes, rel=0.03)


@pytest.mark.parametrize("name", ["demo.toml", "faults.toml"])
def test_counting_a_lossless_mesh_changes_nothing(example, monkeypatch, name):
    scenario = example(name)
    scenario = scenario.model_copy(update={"events": tuple(one for one in scenario.events if one.do != "link")})
    counted = run(scenario, 40, Policy(slots=20))
    monkeypatch.setattr(CounterReader, "at_boundary", lambda *_: None)
    uncounted = run(scenario, 40, Policy(slots=20))
    assert (counted.nodes, counted.links, counted.events) == (uncounted.nodes, uncounted.links, ())


def test_a_gateway_may_lose_power_while_traffic_goes_down():
    events = [{"at_s": 2, "do": "node_down", "node": "g"}, {"at_s": 3, "do": "node_up", "node": "g"}]
    result = run(line(router={**IDLE, "down": {"kind": "constant", "mbps": 1}}, events=events), 10)
    mbps = {row["t"]: row["throughput_mbps"] for row in result.nodes if row["direction"] == "down"}
    assert (mbps[3], mbps[9]) == pytest.approx((0, 1), abs=0.03)
