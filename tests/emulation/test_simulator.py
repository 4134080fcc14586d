"""The fault simulator passes the shipping code, and fails code that is broken on purpose."""

import json
import subprocess
import sys
from functools import cache
from itertools import combinations

import pytest

from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.requests import Operators
from fairmesh.control.replanner import Replanner
from fairmesh.control.rollout import ledger
from fairmesh.control.storage.journal import Journal
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.medium import MediumSensor
from fairmesh.interference.handover import _EarlierCells
from fairmesh.interference.model import InterferenceModel, Occupancy
from fairmesh.model.consistency import scenario_faults
from fairmesh.run.faults.campaign import CampaignReport, run_seeds
from fairmesh.run.faults.mesh import ScenarioFile
from fairmesh.run.faults.storm import HUNG_ALLOCATOR, draw_storm
from fairmesh.run.faults.trial import Trial
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.timetable import Revision

QUICK_SEEDS = range(40)
SMALL_SEEDS = [seed for seed in range(60) if not draw_storm(seed).is_large]


@pytest.mark.long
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
    reloads = ["adding_a_node", "removing_a_node", "removing_a_gateway", "replacing_a_node", "adding_a_channel"]
    reloads += ["removing_a_channel", "changing_a_weight_or_demand", "changing_links_or_hears", "amid_a_plan_change"]
    reloads += ["amid_a_trial", "amid_a_partition", "amid_two_agents_with_one_id", "amid_the_wait_after_a_restart"]
    kinds += [f"reloads_{kind}" for kind in reloads] + ["controller_restarts_with_an_edited_file"]
    kinds += ["writes_longer_than_a_lease", "writes_failed", "disk_stalls_after_recovery", "policy_swaps_confirmed"]
    kinds += ["controller_crashes_during_write", "controller_crashes_while_the_store_was_behind"]
    kinds += ["hung_trials_ended_by_set_policy", "hung_trials_ended_by_cancel_policy"]
    assert [kind for kind in kinds if counts[kind] < 3] == []
    assert counts["large_meshes"] == 2
    assert counts["hung_trials_that_outlast_the_storm"] > 0


def test_every_version_of_a_scenario_is_valid_and_true_about_who_hears_whom():
    for seed in range(100):
        storm = draw_storm(seed)
        truth, file = InterferenceModel(storm.scenario), ScenarioFile(storm.scenario)
        for edits in [storm.first_edits, *(fault.details["edits"] for fault in storm.faults if fault.do == "reload")]:
            file.edit(edits)
            assert list(scenario_faults(file.scenario)) == []
            told = InterferenceModel(file.scenario)
            for channel in told.channel_index:
                for a, b in combinations(told.index, 2):
                    assert told.hears(a, b, channel) == truth.hears(a, b, channel)
                    assert told.link_mbps(a, b, channel) in (0, truth.link_mbps(a, b, channel))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(857, id="a reload raises the noise, and takes away a link of the plan in force"),
        pytest.param(557, id="each end of a link sends alone in turn, which is no loss"),
    ],
)
def test_a_rare_storm_on_summed_power_is_survived(seed):
    assert Trial(seed, summed_power=True).run().failures == ()


def test_storms_on_summed_power_leave_no_cell_below_its_rate():
    report = CampaignReport(summed_power=True)
    for outcome in run_seeds(range(6, 9), summed_power=True):
        report.add(outcome)
    assert report.failures == {}, "replay one with `fairmesh simulate --summed-power --seed N`"
    assert report.counts["plan_changes"] > 2 * report.seeds
    assert report.counts["reloads_changing_signals"] and report.counts["reloads_changing_the_noise_or_margin"]


def test_the_simulator_finds_a_drowned_cell_without_the_test_of_mixes(monkeypatch):
    def with_only_the_pairwise_test(patch):
        patch.setattr(ledger, "withheld_slots", lambda *_: {})

    assert_found(monkeypatch, with_only_the_pairwise_test, "which leaves", range(4, 19), summed_power=True)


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
    changed = Replanner.mesh_changed
    patch.setattr(Replanner, "mesh_changed", lambda self, *args: args[-1] > 5 or changed(self, *args))


def without_traffic(patch):
    patch.setattr(FluidTraffic, "carry", lambda *_: (0.0, 0.0))


def with_a_core_that_spins(patch):
    patch.setattr(AgentCore, "tick", lambda *_: [])


def with_a_core_that_raises(patch):
    patch.setattr(ControllerCore, "serve", lambda *_: 1 / 0)


def forgetting_cells_of_an_earlier_scenario(patch):
    patch.setattr(_EarlierCells, "blocked_slots", lambda *_: 0)


def assuming_that_no_added_node_hears_a_removed_one(patch):
    blocked = _EarlierCells.blocked_slots

    def only_between_known_nodes(cells, a, b, channel):
        return blocked(cells, a, b, channel) if a in cells._nodes and b in cells._nodes else 0

    patch.setattr(_EarlierCells, "blocked_slots", only_between_known_nodes)


def ignoring_reloads(patch):
    patch.setattr(ControllerCore, "_switch_to", lambda *_: [])


def answering_before_the_policy_is_stored(patch):
    patch.setattr(Journal, "holds_policy", True)


def never_syncing_a_policy(patch):
    take = Journal.take
    patch.setattr(Journal, "take", lambda *a, **k: [save._replace(durable=False) for save in take(*a, **k)])


def with_leases_that_wait_for_the_store(patch):
    receive = ControllerCore.receive
    patch.setattr(ControllerCore, "receive", lambda core, *args: [] if core._journal._open else receive(core, *args))


def without_cancelling_trials(patch):
    patch.setattr(Replanner, "cancel", lambda *_: [])


def without_replanning_beside_a_trial(patch):
    step = Replanner.step

    def held_up(replanner, mesh, now_s):
        if not replanner.trial:
            return step(replanner, mesh, now_s)
        replanner._due_s = now_s + 0.1
        return []

    patch.setattr(Replanner, "step", held_up)


def without_replies(patch):
    patch.setattr(Operators, "await_rollout", lambda *_: None)


@pytest.mark.parametrize(
    ("sabotage", "verdict", "likely_seed"),
    [
        (without_the_commit_rule, "collision of", 0),
        (without_the_lease_check, "collision of", 8),
        (with_deaf_agents, "exposure of", 9),
        (without_replanning, "no recovery: the plan", 8),
        (without_traffic, "delivers 0.000", 8),
        (with_a_core_that_spins, "time stands still", 8),
        (with_a_core_that_raises, "ZeroDivisionError", 8),
        (forgetting_cells_of_an_earlier_scenario, "collision of", 11),
        (assuming_that_no_added_node_hears_a_removed_one, "collision of", 11),
        (ignoring_reloads, "was removed, and is not silent", 8),
        (answering_before_the_policy_is_stored, "forgotten its policy", 9),
        (never_syncing_a_policy, "forgotten its policy", 8),
        (with_leases_that_wait_for_the_store, "was not answered at once", 1),
        (with_leases_that_wait_for_the_store, "lapsed while the disk was stalled", 11),
        (without_cancelling_trials, "did not cancel a hung trial", 8),
        (without_replies, "was never answered", 8),
    ],
)
def test_the_simulator_finds_what_is_broken(monkeypatch, sabotage, verdict, likely_seed):
    """Any seed may find it. The likely one is tried first, and is worth replacing if this test has become slow."""
    assert_found(monkeypatch, sabotage, verdict, sorted(SMALL_SEEDS, key=lambda seed: seed != likely_seed))


def test_the_simulator_finds_a_replan_that_waits_for_a_hung_trial(monkeypatch):
    def ends_hung(seed):
        requests = [fault.details for fault in draw_storm(seed).faults if fault.do.startswith("policy")]
        return requests[-1:] == [{"allocator": HUNG_ALLOCATOR}]

    assert_found(monkeypatch, without_replanning_beside_a_trial, "no recovery", filter(ends_hung, SMALL_SEEDS))


def assert_found(monkeypatch, sabotage, verdict, seeds, summed_power=False):
    with monkeypatch.context() as patch:
        sabotage(patch)
        seed = next((seed for seed in seeds if verdict in " ".join(Trial(seed, summed_power).run().failures)), None)
    assert seed is not None
    assert unbroken(seed, summed_power).failures == ()


@cache
def unbroken(seed, summed_power):
    return Trial(seed, summed_power).run()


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
        fairmesh("simulate", "--first", 8, "--seeds", 3, "--jobs", jobs, "--json", env={"PYTHONHASHSEED": jobs})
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


@pytest.mark.parametrize("flags", [(), ("--summed-power",)])
def test_an_outside_judge_passes_a_replay(fairmesh, shared, tmp_path, flags):
    assert "Failed seeds:     none" in fairmesh("simulate", *flags, "--seed", 4, "--out", tmp_path).stdout
    files = [tmp_path / "scenario.json", tmp_path / "trace.jsonl"]
    subprocess.run([sys.executable, shared / "check.py", "trace", *files], check=True)
