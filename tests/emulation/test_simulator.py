"""The fault simulator passes the shipping code, and fails code that is broken on purpose."""

import json
import subprocess
import sys

import pytest

from fairmesh.control.core import ControllerCore
from fairmesh.control.replanner import Replanner
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.medium import MediumSensor
from fairmesh.interference.model import Occupancy
from fairmesh.run.faults.campaign import CampaignReport, run_seeds
from fairmesh.run.faults.trial import Trial
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.timetable import Revision

QUICK_SEEDS = range(40)


def test_the_first_seeds_are_safe_recover_and_meet_every_kind_of_fault():
    report = CampaignReport()
    for outcome in run_seeds(QUICK_SEEDS):
        report.add(outcome)
    assert report.failures == {}, "replay one with `fairmesh simulate --seed N`"
    assert len(report.recoveries_s) == len(QUICK_SEEDS)
    counts = report.counts
    assert counts["messages_lost"] == pytest.approx(0.2 * counts["messages"], rel=0.05)
    assert counts["radio_seconds_in_storms"] > 10 * len(QUICK_SEEDS)
    assert counts["plan_changes"] > 2 * len(QUICK_SEEDS)
    crashes = ["before_write", "after_write", "amid_sends", "losing_nothing", "losing_clock", "losing_store"]
    crashes += ["shorter_than_a_lease", "longer_than_a_lease"]
    kinds = [f"controller_crashes_{kind}" for kind in crashes]
    kinds += [f"messages_{kind}" for kind in ("delayed", "duplicated", "reordered", "very_late", "cut_off")]
    kinds += ["partitions_one_way", "node_restarts", "second_agents_with_one_id", "policy_swaps"]
    kinds += ["primary_user_arrivals_on_a_channel_in_use"]
    assert [kind for kind in kinds if counts[kind] < 3] == []


def without_the_commit_rule(patch):
    patch.setattr(Occupancy, "blocked_slots", lambda *_: 0)


def without_the_lease_check(patch):
    cells = Revision.cells

    def ignoring_the_lease(table, start_us, end_us):
        until_us, table.until_us = table.until_us, end_us
        try:
            return cells(table, start_us, end_us)
        finally:
            table.until_us = until_us

    patch.setattr(Revision, "cells", ignoring_the_lease)


def with_deaf_agents(patch):
    patch.setattr(MediumSensor, "read", lambda _, channels, now_s: (channels, now_s))


def without_replanning(patch):
    changed = Replanner.availability_changed
    patch.setattr(Replanner, "availability_changed", lambda self, *args: args[-1] > 5 or changed(self, *args))


def without_traffic(patch):
    patch.setattr(FluidTraffic, "carry", lambda *_: None)


def with_a_core_that_spins(patch):
    patch.setattr(AgentCore, "tick", lambda *_: [])


def with_a_core_that_raises(patch):
    patch.setattr(ControllerCore, "set_policy", lambda *_: 1 / 0)


@pytest.mark.parametrize(
    ("sabotage", "verdict"),
    [
        (without_the_commit_rule, "collision of"),
        (without_the_lease_check, "collision of"),
        (with_deaf_agents, "exposure of"),
        (without_replanning, "no recovery: the plan"),
        (without_traffic, "delivers 0.000"),
        (with_a_core_that_spins, "time stands still"),
        (with_a_core_that_raises, "ZeroDivisionError"),
    ],
)
def test_the_simulator_finds_what_is_broken(monkeypatch, sabotage, verdict):
    with monkeypatch.context() as patch:
        sabotage(patch)
        seed = next((o.seed for o in run_seeds(QUICK_SEEDS) if verdict in " ".join(o.failures)), None)
    assert seed is not None
    assert Trial(seed).run().failures == ()


def test_a_failure_prints_the_seed_that_replays_it():
    program = (
        "from fairmesh.emulation.medium import MediumSensor; MediumSensor.read = lambda _, *reading: reading\n"
        "from fairmesh.cli import main; main()"
    )
    command = [sys.executable, "-c", program, "simulate", "--seeds", "4", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1
    assert f"`fairmesh simulate --seed {json.loads(done.stdout)['failures'][0]['seed']}`" in done.stderr


def test_seeds_give_the_same_report_in_any_number_of_processes(fairmesh):
    one, two = (
        fairmesh("simulate", "--first", 5, "--seeds", 3, "--jobs", jobs, "--json", env={"PYTHONHASHSEED": jobs})
        for jobs in "12"
    )
    assert (one.returncode, json.loads(one.stdout)["recovered"]) == (0, 3)
    assert one.stdout == two.stdout


def test_a_replay_is_the_same_run_and_writes_a_scenario_that_can_be_planned(fairmesh, tmp_path):
    replay = fairmesh("simulate", "--seed", 3, "--json", cwd=tmp_path)
    assert json.loads(replay.stdout)["counts"] == Trial(3).run().counts
    lines = (tmp_path / "fairmesh-seed-3/trace.jsonl").read_text().splitlines()
    assert {"fault", "plan.active", "radio.active"} <= {json.loads(line)["event"] for line in lines}
    assert fairmesh("plan", tmp_path / "fairmesh-seed-3/scenario.json").returncode == 0


def test_an_outside_judge_passes_a_replay(fairmesh, shared, tmp_path):
    assert "Failed seeds:     none" in fairmesh("simulate", "--seed", 4, "--out", tmp_path).stdout
    files = [tmp_path / "scenario.json", tmp_path / "trace.jsonl"]
    subprocess.run([sys.executable, shared / "check.py", "trace", *files], check=True)
