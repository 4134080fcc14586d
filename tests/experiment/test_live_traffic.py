"""What scripts measure on a live testbed. The checks compare counts with counts, so a slow machine fails none."""

import json
from random import Random

import pytest

import fairmesh as fm
from benchmarks.live_testbed import Testbed
from control.deployment import until
from fairmesh.run.live_counters import CounterTotals, Key


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    flags = ("--slots=10", "--slot-us=50000", "--guard-us=10000", "--mode-finder=greedy-hops")
    with Testbed(tmp_path_factory.mktemp("live"), 1, *flags) as testbed:
        yield testbed


def script(testbed):
    experiment = fm.Experiment(fm.from_file(testbed.scenario), mode_finder="greedy-hops")
    experiment.set("adapt", False)
    return experiment


@pytest.mark.long
def test_two_policies_deliver_what_the_medium_counts(testbed, tmp_path):
    experiment = script(testbed)
    experiment.traffic("saturating")
    experiment.traffic("constant", 0.05, direction="down", nodes="d", packet_bytes=200)
    experiment.at(6).swap_policy("mba")
    emulated = experiment.run(2)

    @experiment.at(1).call
    def a_second_script_is_refused_and_changes_nothing():
        rival = fm.Experiment(fm.from_file(testbed.scenario), allocator="mmba")
        rival.traffic("constant", 1)
        with pytest.raises(fm.FairmeshError, match="another script is running traffic"):
            rival.run(1, testbed.endpoint)
        assert testbed.operator.status()["policy"]["allocator"] == "lmmba"

    result = testbed.run(experiment, 14, trace=tmp_path / "trace.jsonl")
    rates = testbed.compare(result)
    assert {allocator for (allocator, _), (_, mbps, _) in rates.items() if mbps} == {"lmmba", "mba"}
    for key, (_, mbps, tapped_mbps) in rates.items():
        assert mbps == pytest.approx(tapped_mbps, rel=0.1, abs=0.01), key
    rows = {row["node"]: row for row in result.routers}
    assert 0 < rows["d"]["down_mbps"] == pytest.approx(testbed.tapped_mbps("d", "down", 0, 14), rel=0.1)
    into_gateway = sum(row["throughput_mbps"] * row["interval_s"] for row in result.links if row["peer"] == "g")
    assert into_gateway / 14 == pytest.approx(sum(row["up_mbps"] for row in rows.values()))
    for table in ("routers", "plans", "nodes", "links"):
        assert getattr(result, table)[0].keys() == getattr(emulated, table)[0].keys()
    traced = map(json.loads, (tmp_path / "trace.jsonl").read_text().splitlines())
    assert [record for record in traced if record.pop("event") == "node.sample"] == result.nodes
    assert not testbed.operator.counters()["traffic"]


def test_callbacks_act_on_a_live_testbed_and_calls_wait_for_samples(testbed):
    experiment, heard = script(testbed), []
    found = testbed.operator.status()["policy"]
    experiment.traffic("constant", 0.05)
    experiment.at(0.1).swap_policy(settings={"p": 2, "slots": 12})
    experiment.on("node.sample", lambda sample: heard.append(sample["t"]))
    experiment.at(1.01).call(heard.append, 1.01)

    @experiment.on("policy.changed")
    def swap_again(record):
        if record["allocator"] == "mba":
            assert (record["policy"]["slots"], record["policy"]["settings"]) == (12, {"p": 3})
            experiment.at(1.02).call(finish)
            return
        assert record["policy"]["settings"] == {"p": 2}
        with pytest.raises(fm.InputError, match="only an emulation"):
            experiment.at(0).node_down("d")
        with pytest.raises(fm.InputError, match=r"does not report radio\.active"):
            experiment.on("radio.active", print)
        with pytest.raises(fm.InputError, match="setting 'pp'"):
            experiment.set("pp", 3)
        experiment.at(record["t"]).swap_policy("mba", settings={"p": 3})

    def finish():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        experiment.run(60, testbed.endpoint, interval_s=1)
    assert heard == sorted(heard)
    assert {1, 1.01} <= set(heard)
    assert testbed.operator.status()["policy"] == found


def test_a_node_that_carries_no_frames_leaves_only_its_routers_unmeasured(testbed):
    testbed.agents["c"].terminate()
    testbed.agents["c"].wait()
    testbed.start_agent("c", "airless")
    until(lambda: "c" in testbed.operator.counters()["unmeasured"])
    experiment = script(testbed)
    experiment.traffic("poisson", 0.1)
    result = testbed.run(experiment, 4)
    rows = {row["node"]: row for row in result.routers}
    assert rows["c"]["delivered_mbps"] is rows["c"]["up_mbps"] is None
    assert rows["d"]["up_mbps"] > 0
    assert "unmeasured, and given no traffic, for some or all of the run: 'c'" in str(result)
    assert "c" not in {row.get(key) for row in result.nodes + result.links for key in ("node", "peer")}


@pytest.mark.parametrize("seed", range(20))
def test_totals_lose_nothing_to_lost_reports_or_restarts(seed):
    random, totals, key = Random(seed), CounterTotals({7: "r"}, 10**6), Key("flow", "r", "up", "delivered")
    boot, counted_bytes, reported_bytes, unreported_bytes, seen = 1, 5000, 0, 0, [0.0]
    totals.take("g", boot, 0, [], [(7, False, 0, counted_bytes, 0, 0)])
    for second in range(1, 40):
        if random.random() < 0.1:
            boot, counted_bytes, unreported_bytes = boot + 1, 0, 0
        grown_bytes = random.randrange(1000)
        counted_bytes, unreported_bytes = counted_bytes + grown_bytes, unreported_bytes + grown_bytes
        if random.random() < 0.6:
            # A controller that has just restarted may lack the entry.
            flows = [(7, False, 0, counted_bytes, 0, 0)] if random.random() < 0.8 else []
            totals.take("g", boot, second * 10**6, [], flows)
            if flows:
                reported_bytes, unreported_bytes = reported_bytes + unreported_bytes, 0
        totals.advance((second - 2) * 10**6)
        seen.append(totals.totals[key])
    totals.advance(40 * 10**6)
    assert seen == sorted(seen)
    assert totals.totals[key] == pytest.approx(reported_bytes * 8e-6)
