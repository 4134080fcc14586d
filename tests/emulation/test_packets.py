"""The parts of `emulate --netns` that need no root."""

import struct
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh.emulation.netns.counts import PacketCounts
from fairmesh.emulation.netns.hosts import Host, hosts_file, labels
from fairmesh.emulation.netns.mesh import LagMonitor
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.emulation.netns.port import Uplink
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.result import PacketReport
from fairmesh.results.trace import Trace
from fairmesh.results.wording import lateness_note
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.errors import InputError

A, B, OUTSIDE = b"\n\x4d\1\2", b"\n\x4d\1\3", b"\n\x4d\0\1"
MESH = Scenario.model_validate(
    {
        "channels": [{"id": 1, "capacity_mbps": 10}],
        "nodes": [{"id": "g", "gateway": True, "uplink_mbps": 8}, {"id": "a", "demand_mbps": 4}, {"id": "b"}],
        "links": [{"a": "g", "b": "a", "capacity_mbps": 6}, {"a": "a", "b": "b"}],
    }
)


def packet(source, target, number=0):
    """Of 0.01 Mbit."""
    return struct.pack("!BxHH6x4s4s", 0x45, 1250, number, source, target).ljust(1250, b"\0")


AWKWARD_IDS = st.sampled_from(["internet", "internet~2", "a/b", "a%2Fb", "é" * 200, "é" * 201, "a\n1.2.3.4 b", "\0"])


@given(st.lists(AWKWARD_IDS | st.text(min_size=1), unique=True))
def test_every_id_gets_a_name_of_its_own_that_a_file_can_have(ids):
    found = labels([*ids, "plain-node"])
    assert found["plain-node"] == "plain-node"
    assert len({*found.values(), "internet"}) == len(found) + 1
    for label in found.values():
        assert "/" not in label and label.isprintable() and len(f"{label}.pcapng".encode()) <= 255
    lines = hosts_file([Host(node, label, "10.77.1.1") for node, label in found.items()]).splitlines()
    assert all(line.startswith("10.77.1.1 ") and len(line.split()) <= 3 for line in lines)


def test_a_rate_scale_scales_every_planned_rate():
    def planned_mbps(scenario):
        return Emulation(scenario, Policy(), 0.5).run().reported.plan.frame.bandwidth_mbps

    tenth = {node: mbps / 10 for node, mbps in planned_mbps(MESH).items()}
    assert planned_mbps(NetnsOptions(0.1).scaled(MESH)) == pytest.approx(tenth, rel=1e-3)


@pytest.mark.parametrize("scale", [0, -1, 1e9, float("nan")])
def test_a_senseless_rate_scale_is_refused(scale):
    with pytest.raises(InputError, match="rate scale"):
        NetnsOptions(scale)


def test_real_packets_need_the_real_clock():
    with pytest.raises(InputError, match="--clock real"):
        Emulation(MESH, Policy(), 1, "virtual", netns=NetnsOptions())


def test_every_packet_is_delivered_lost_or_still_on_its_way():
    now_s, waiting = 0.0, packet(A, OUTSIDE, 1)
    counts = PacketCounts({A: "a", B: "b"}, lambda: now_s, lambda: [("a", "g", waiting)])
    twin, dropped, vanished, down = packet(A, B), packet(A, OUTSIDE, 2), packet(B, OUTSIDE), packet(OUTSIDE, B)
    for data in (waiting, twin, twin, dropped, vanished, down):
        counts.enter(data)
    now_s = 0.25
    for data in (twin, twin, down):
        counts.arrive(data)
    counts.lose(dropped)
    counts.run_sources(2.0)
    assert counts.up["b"].lost_mbit == 0, "it may be on the air"
    counts.run_sources(4.0)
    assert counts.delivered_mbit == pytest.approx({"a": 0.02, "b": 0})
    assert (counts.up["a"].lost_mbit, counts.up["b"].lost_mbit) == pytest.approx((0.01, 0.01))
    assert counts.down["b"].waited_mbit_s / counts.down["b"].delivered_mbit == pytest.approx(0.25)
    assert (counts.sent_mbit, counts.dropped_mbit, counts.queued_mbit()) == pytest.approx((0.06, 0.02, 0.01))


def test_an_uplink_keeps_to_its_rate_and_shares_it_as_planned():
    uplink, passed = Uplink(4.0), Counter()
    uplink.planned_mbps = {A: 1.0, B: 3.0}
    for millisecond in range(2000):
        for sender in (A, A, A, B):
            uplink.admit(packet(sender, OUTSIDE), millisecond / 1000)
        passed.update(data[12:16] for data in uplink.take_due(millisecond / 1000))
    assert {sender: count * 0.01 / 2 for sender, count in passed.items()} == pytest.approx({A: 1, B: 3}, rel=0.02)
    assert len(uplink.queued()) * 0.01 <= 4.0 * 0.5


def test_falling_behind_is_reported_once_while_it_lasts_and_marks_the_result():
    trace, records, late_s = Trace(), [], 0.0
    trace.subscribe(records.append, "run.behind")
    monitor = LagMonitor(trace, lambda: late_s)
    for now_s in range(1, 21):
        late_s += 0.3 if now_s > 10 else 0.001
        monitor.check(now_s)
    assert [(record["t"], record["late_fraction"]) for record in records] == [(12, 0.3)]

    def note(behind_s, unread_packets):
        return lateness_note(0.0, PacketReport(1.0, {}, {}, 0.0, {}, {}, 900, unread_packets, 0.0, behind_s), 10.0)

    assert note(0.1, 5) is None
    assert "30% of the run" in note(3.0, 0)
    assert "10% of the packets" in note(0.0, 100)
