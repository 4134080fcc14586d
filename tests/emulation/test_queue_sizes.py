"""Queues of a set size."""

import pytest

import fairmesh as fm


def starved(size_mbit, kind="constant", direction="up"):
    """`mba` gives all to n1, and no route to n2."""
    experiment = fm.Experiment(fm.line(3, spacing_m=200), fm.channels([10], range_m=250), allocator="mba")
    experiment.set("policy/slots", 10)
    experiment.set("nodes/*/queue_mbit", size_mbit)
    experiment.traffic("none")
    experiment.traffic(kind, 1, direction=direction, nodes="n2")
    return experiment


def rows_of(result, direction="up"):
    return {row["t"]: row for row in result.nodes if (row["node"], row["direction"]) == ("n2", direction)}


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_router_with_no_route_fills_its_queue_and_a_later_plan_delivers_it(direction):
    experiment = starved(2.5, direction=direction)
    experiment.at(4).swap_policy("lmmba")
    rows = rows_of(experiment.run(9, interval_s=1), direction)
    assert [rows[t]["queue_mbit"] for t in (1, 2, 3, 4)] == pytest.approx([1, 2, 2.5, 2.5])
    assert [rows[t]["lost_mbit"] for t in (1, 2, 3, 4)] == pytest.approx([0, 0, 0.5, 1])
    assert rows[9]["queue_mbit"] < 0.3
    assert rows[5]["delay_s"] > 2
    accounted_mbit = rows[9]["queue_mbit"] + sum(row["throughput_mbps"] + row["lost_mbit"] for row in rows.values())
    assert accounted_mbit == pytest.approx(9)


@pytest.mark.parametrize(("size_mbit", "queued_mbit"), [(None, 0), (3, 3)])
def test_a_starved_saturating_source_has_a_backlog_only_if_a_size_is_set(size_mbit, queued_mbit):
    assert rows_of(starved(size_mbit, "saturating").run(1))[1]["queue_mbit"] == queued_mbit


def test_a_node_that_is_off_queues_nothing():
    experiment = starved(10)
    experiment.at(1.2).node_down("n2")
    experiment.at(2.5).node_up("n2")
    rows = rows_of(experiment.run(3, interval_s=1))
    assert [row["queue_mbit"] for row in rows.values()] == pytest.approx([1, 0, 0.5])
    assert sum(row["lost_mbit"] for row in rows.values()) == pytest.approx(2.5)
