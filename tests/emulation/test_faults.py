"""Every `network` field and every event, through the command, on both clocks."""

import json
import subprocess
import sys

import pytest

HARSH = {"loss": 0.2, "delay_s": 0.1, "jitter_s": 0.05, "clock_offset_s": 5, "clock_drift_ppm": 300}
EVERY_VERB = [
    {"at_s": 4, "do": "node_down", "node": "north"},
    {"at_s": 4.5, "do": "node_up", "node": "north"},
    {"at_s": 5, "do": "partition", "node": "south"},
    {"at_s": 6, "do": "heal", "node": "south"},
    {"at_s": 6.5, "do": "controller_down"},
    {"at_s": 7, "do": "controller_up"},
    {"at_s": 8, "do": "policy", "allocator": "mmba"},
]


@pytest.fixture
def emulate(fairmesh, example, tmp_path):
    def run(*flags, env=None, **fields):
        (tmp_path / "s.json").write_text(example("faults.toml", **fields).model_dump_json(exclude_none=True))
        done = fairmesh("emulate", "s.json", "--json", "--trace", "trace", *flags, cwd=tmp_path, env=env)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), [json.loads(line) for line in (tmp_path / "trace").read_text().splitlines()]

    return run


def test_traffic_flows_through_every_fault_on_the_virtual_clock(emulate):
    result, _ = emulate("--duration", 30, "--clock", "virtual", network=HARSH, events=EVERY_VERB)
    assert (result["allocator"], result["collisions"], len(result["planned_mbps"])) == ("mmba", 0, 3)
    assert all(result["delivered_mbps"][node] >= 0.8 * mbps > 0 for node, mbps in result["planned_mbps"].items())


@pytest.mark.parametrize("clock", ["virtual", "real"])
@pytest.mark.long
def test_an_outside_judge_passes_a_run_with_every_fault(emulate, shared, tmp_path, clock):
    # A restarted controller starts its planner anew, which takes a busy machine several seconds.
    flags = ["--duration", 25, "--clock", clock, "--slots", 6, "--slot-us", 80_000, "--guard-us", 20_000]
    result, records = emulate(*flags, network=HARSH, events=EVERY_VERB)
    assert result["plans"][-1]["allocator"] == "mmba"
    assert min(result["mean_mbps"].values()) > 0
    assert {r["node"] for r in records if r["event"] == "radio.active" and r["t"] > 10} >= set(result["mean_mbps"])
    subprocess.run([sys.executable, shared / "check.py", "trace", "s.json", "trace"], check=True, cwd=tmp_path)


@pytest.mark.parametrize("away_s", [0, 0.3, 2])
def test_a_controller_outage_shorter_than_the_lease_costs_no_slot_and_keeps_the_policy(emulate, away_s):
    swap = [{"at_s": 1, "do": "policy", "allocator": "mmba"}]
    outage = [{"at_s": 4, "do": "controller_down"}, {"at_s": 4 + away_s, "do": "controller_up"}]
    steady, restarted = (
        emulate("--duration", 12, "--clock", "virtual", network={}, events=events)[0]
        for events in (swap, swap + outage)
    )
    assert restarted["allocator"] == "mmba"
    assert restarted["mean_mbps"] == pytest.approx(steady["mean_mbps"], rel=1e-3)


def test_a_plugin_that_hangs_is_stopped_on_the_virtual_clock_and_its_policy_refused(emulate, tmp_path):
    (tmp_path / "hang.py").write_text(
        "from fairmesh.planning.policies.allocators import Allocator\n"
        "class Hang(Allocator):\n"
        "    def allocate(self, problem):\n"
        "        while True: pass\n"
    )
    (info := tmp_path / "hang-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: hang\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[fairmesh.allocators]\nhang = hang:Hang\n")
    events = [{"at_s": 2, "do": "policy", "allocator": "hang"}]
    flags = ["--duration", 10, "--clock", "virtual", "--time-limit", 1]
    result, records = emulate(*flags, events=events, env={"PYTHONPATH": str(tmp_path)})
    assert result["allocator"] == "lmmba"
    assert any(note.startswith("a change of policy was refused") and "time limit" in note for note in result["notes"])
    assert not any(note.startswith("planning failed") for note in result["notes"])
    assert {"policy.refused", "planning.failed"} & {record["event"] for record in records} == {"policy.refused"}
