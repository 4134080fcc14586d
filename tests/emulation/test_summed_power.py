"""Whole runs on an air that sums power."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from fairmesh.control.measuring.collector import Collector
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.run.emulation import Emulation
from fairmesh.run.fixed_plan import run_plan
from fairmesh_agent.common.errors import InputError

FIXED = Policy(slots=10, adapt=False)
RADIO = {"noise_dbm": -94, "rates": "802.11a", "power_dbm": 16, "path_loss": {"exponent": 3, "reference_db": 46.7}}


def two_pairs(channels=1, radio=RADIO, gap_m=40, **fields):
    """Two gateways with a router 15 m from each, which is near enough for 54 Mb/s. By ranges they never meet."""
    reach = {} if radio else {"range_m": 20, "interference_range_m": 30}
    places = {"g": 0, "r": 15, "s": 15 + gap_m, "h": 30 + gap_m}
    return Scenario(
        channels=[{"id": number, "capacity_mbps": 54, **reach} for number in range(1, channels + 1)],
        nodes=[{"id": node, "x": x, "y": 0, "gateway": node in "gh", "radios": 1} for node, x in places.items()],
        radio=radio,
        **fields,
    )


def run(scenario, duration_s=3, **options):
    return Emulation(scenario, FIXED, duration_s, series=True, interval_s=1, **options).run()


def delivery(result, at_s):
    return next(row["delivery"] for row in result.links if row["node"] == "r" and row["t"] == at_s)


def saved(path, scenario):
    path.write_text(scenario.model_dump_json(exclude_defaults=True))
    return path


def test_a_plan_by_signals_is_delivered_and_an_outside_judge_passes_the_trace(fairmesh, shared, tmp_path):
    case, trace = shared / "cases/signal-12.json", tmp_path / "trace.jsonl"
    done = fairmesh("emulate", case, "--clock=virtual", "--duration=8", "--slots=50", "--json", "--trace", trace)
    result = json.loads(done.stdout)
    assert result["collisions"] == 0
    assert all(result["delivered_mbps"][node] >= 0.99 * mbps > 0 for node, mbps in result["planned_mbps"].items())
    judged = subprocess.run([sys.executable, shared / "check.py", "trace", case, trace], capture_output=True, text=True)
    assert judged.returncode == 0, judged.stdout


@pytest.mark.parametrize("clock", ["virtual", "real"])
def test_a_plan_by_ranges_loses_everything_where_the_air_does_not_allow_it(clock):
    result = run(two_pairs(radio=None), 2, clock=clock, air_scenario=two_pairs())
    assert min(result.reported.planned_mbps.values()) > 45
    assert result.collisions
    assert delivery(result, 2) < 0.5
    assert Scenario.model_validate(result.setup()["air"]) == two_pairs()


def test_an_air_that_allows_a_plan_by_ranges_delivers_it():
    result = run(two_pairs(radio=None), air_scenario=two_pairs(gap_m=400))
    assert result.window.mbps == pytest.approx(result.reported.planned_mbps, rel=0.01)
    assert not result.collisions


def test_a_move_changes_the_other_air_too():
    moves = [{"at_s": 1, "do": "move", "node": node, "x": x, "y": 0} for node, x in (("s", 500), ("h", 515))]
    result = run(two_pairs(radio=None, events=moves), 10, air_scenario=two_pairs())
    assert (delivery(result, 1), delivery(result, 10)) == (0, 1)


def test_a_changed_signal_and_a_changed_delivery_multiply_and_agents_report_what_they_hear(monkeypatch):
    heard, take = set(), Collector.take

    def note(collector, node, boot, counters, *rest):
        heard.update((link.signal_dbm, link.rate_mbps) for link in counters.links if node == "g" and link.received)
        return take(collector, node, boot, counters, *rest)

    monkeypatch.setattr(Collector, "take", note)
    link = {"do": "link", "a": "r", "b": "g"}
    events = [{"at_s": 2, "dbm": -71.3, **link}, {"at_s": 4, "delivery": 0.5, **link}, {"at_s": 6, "dbm": -66, **link}]
    result = run(two_pairs(gap_m=5000, events=events), 8)
    assert [delivery(result, at_s) for at_s in (2, 4, 6, 8)] == pytest.approx([1, 0.9, 0.45, 0.5], abs=0.03)
    assert heard == {(-66.0, 54), (-71.3, 54)}


def test_a_primary_user_and_a_move_cost_no_cell_its_rate():
    user = {"x": 0, "y": 0, "channel": 1, "range_m": 5000, "active_s": [(1.01, 99)]}
    moves = [{"at_s": 3, "do": "move", "node": node, "x": x, "y": 0} for node, x in (("s", 900), ("h", 915))]
    result = run(two_pairs(channels=2, primary_users=[user], events=moves), 12)
    assert not result.collisions
    assert 0 < result.longest_exposure_s < 0.1
    assert any(0 < min(period.planned_mbps.values()) < 30 for period in result.periods)
    assert min(result.window.mbps.values()) > 45


def test_a_change_of_signal_is_refused_on_an_air_without_signals():
    with pytest.raises(InputError, match=r"events\[0\].dbm"):
        run(two_pairs(radio=None, events=[{"at_s": 1, "do": "link", "a": "g", "b": "r", "dbm": -70}]))


def test_fading_costs_frames_and_repeats_with_the_seed():
    scenario = two_pairs(gap_m=5000, radio=RADIO | {"fading": {"sigma_db": 6}})
    first, again, other = (run(scenario, seed=seed) for seed in (1, 1, 2))
    assert first.links == again.links != other.links
    assert 0 < first.mean_mbps["r"] < 0.95 * run(two_pairs(gap_m=5000)).mean_mbps["r"]


def test_two_cells_forced_onto_one_channel_lose_frames():
    scenario = two_pairs(channels=2)
    plan = run(scenario, 1).reported.plan
    outcome = run_plan(plan, scenario)
    assert outcome.delivered_mbps == pytest.approx(plan.frame.bandwidth_mbps, rel=1e-3)
    assert (set(outcome.loss.values()), outcome.collisions) == ({0}, 0)
    slots = tuple(tuple(cell._replace(channel=1) for cell in slot) for slot in plan.frame.slots)
    outcome = run_plan(replace(plan, frame=replace(plan.frame, slots=slots)), scenario)
    assert set(outcome.loss.values()) == {1}
    assert outcome.collisions


@pytest.mark.parametrize(
    ("air", "cause"),
    [
        (two_pairs(2, radio=None), "has no `radio`"),
        (two_pairs(1), "has no channel 2"),
        (two_pairs(2).model_copy(update={"nodes": two_pairs().nodes[:3]}), "has no node 'h'"),
    ],
)
def test_an_air_that_does_not_fit_is_refused_by_name(fairmesh, tmp_path, air, cause):
    paths = saved(tmp_path / "mesh.json", two_pairs(2, radio=None)), saved(tmp_path / "air.json", air)
    done = fairmesh("emulate", paths[0], "--air", paths[1], "--duration=1", "--clock=virtual")
    assert done.returncode == 2
    assert f"air.json: the air's scenario {cause}" in " ".join(done.stderr.split())


def test_what_the_other_air_cannot_do_is_said():
    slow = RADIO | {"rates": [{"mbps": 6, "sinr_db": 4.6}]}
    air = two_pairs(radio=slow, events=[{"at_s": 0.5, "do": "node_down", "node": "r"}])
    notes = " ".join(run(two_pairs(radio=None), 1, air_scenario=air).notes)
    assert "`events` of the air's scenario were left out" in notes
    assert "fastest rate is 6 Mb/s" in notes
