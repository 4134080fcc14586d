"""A study from `sweep` to `plot`, against a script's own sums."""

import csv
import json
import shutil
import statistics
from collections import Counter

import pytest

import fairmesh as fm
from fairmesh.emulation.spectrum import active_spans
from fairmesh.formats.files.source import Source
from fairmesh.model.scenario import PrimaryUser
from fairmesh.studies.perform import perform
from fairmesh.studies.read_tables import read_sweep_table

pytest.importorskip("matplotlib")

ACTIVITY = "primary_users/*/duty_cycle"
POLICIES = ("lmmba", "round-robin", "max-weight")
TABLES = ("runs.csv", "nodes.csv", "summary.csv")
LOAD = {"kind": "poisson", "mbps": 2}
MESH = {
    "channels": [
        {"id": number, "capacity_mbps": mbps, "range_m": 120, "interference_range_m": 300}
        for number, mbps in ((1, 24), (2, 4))
    ],
    "nodes": [
        {"id": "gate", "x": 0, "y": 0, "gateway": True},
        {"id": "near", "x": 100, "y": 0, "up": LOAD, "down": {"mbps": 0.5}},
        {"id": "far", "x": 200, "y": 0, "up": LOAD},
    ],
    "primary_users": [{"x": 100, "y": 0, "channel": 1, "active_s": [[50, 60]], "repeat_s": 100}],
}


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def mesh(tmp_path):
    (path := tmp_path / "mesh.json").write_text(json.dumps(MESH))
    return path


@pytest.fixture
def sweep(run, mesh, tmp_path, monkeypatch):
    """Runs the command without a worker, which takes longer to start than these runs do."""
    monkeypatch.setattr("fairmesh.studies.runner.run_locally", lambda orders, _: ((n, perform(o)) for n, o in orders))

    def call(*flags, out="out", code=0):
        done = run("sweep", mesh, "--slots", 10, *flags, "--out", tmp_path / out)
        assert done.code == code, done.err
        return done

    return call


def own_sums(mesh, policy, duty_cycle, seed, duration_s, warm_up_s):
    attributes = {"allocator": policy, "slots": 10, ACTIVITY: duty_cycle}
    result = fm.Experiment(fm.from_file(mesh)).run(duration_s, seed=seed, attributes=attributes)
    samples = [row for row in result.nodes if row["t"] > warm_up_s]
    arrived = [(row["delay_s"], row["throughput_mbps"] * row["interval_s"]) for row in samples if row["delay_s"]]
    mbit, lost_mbit = sum(part for _, part in arrived), sum(row["lost_mbit"] for row in samples)
    return {
        "throughput_total_mbps": mbit / (duration_s - warm_up_s),
        "mean_delay_s": sum(delay_s * part for delay_s, part in arrived) / mbit,
        "loss": lost_mbit / (lost_mbit + mbit),
        "p95_interval_delay_s": min(
            limit_s for limit_s, _ in arrived if sum(part for s, part in arrived if s <= limit_s) >= 0.95 * mbit
        ),
        "queued_mbit": sum(row["queue_mbit"] for row in samples if row["t"] == duration_s),
    }


def test_one_sweep_and_one_plot_match_a_scripts_own_sums(sweep, run, mesh, texts_of, tmp_path, monkeypatch):
    from matplotlib.axes import Axes

    flags = [word for policy in POLICIES for word in ("--policy", policy)]
    assert "from 0.6 to 3 s" in sweep(*flags, "--vary", f"{ACTIVITY}=0,0.6", "--duration", 3, "--seeds", 2).out
    own = {
        (policy, share): [own_sums(mesh, policy, share, seed, 3, 0.6) for seed in (0, 1)]
        for policy in POLICIES
        for share in (0, 0.6)
    }
    for row in rows(tmp_path / "out/runs.csv"):
        expected = own[row["policy"], float(row[ACTIVITY])][int(row["seed"])]
        assert {name: float(row[name]) for name in expected} == pytest.approx(expected, abs=2e-6)

    drawn, errorbar = [], Axes.errorbar
    monkeypatch.setattr(Axes, "errorbar", lambda axes, *data, **style: drawn.append(data) or errorbar(axes, *data))
    done = run("plot", tmp_path / "out", "-o", image := tmp_path / "figure.svg")
    assert (done.code, "note" in done.err) == (0, False), done.err
    assert {"Primary-user duty cycle", "Total throughput (Mb/s)", "Mean delay (s)", *POLICIES} <= set(texts_of(image))
    for metric, lines in (("throughput_total_mbps", drawn[:3]), ("mean_delay_s", drawn[6:9])):
        for policy, (shares, means, margins) in zip(POLICIES, lines, strict=True):
            values = [[sums[metric] for sums in own[policy, share]] for share in shares]
            assert means == pytest.approx([statistics.fmean(pair) for pair in values], abs=2e-6)
            assert margins == pytest.approx([12.7062 * abs(a - b) / 2 for a, b in values], abs=1e-4)
    (_, (calm_mbps, busy_mbps), _), (_, (calm_s, busy_s), _) = drawn[0], drawn[6]
    assert calm_mbps > busy_mbps
    assert calm_s < busy_s


@pytest.mark.parametrize("flags", [("--warm-up", 0), ("--warm-up", 0.05), ("--slots", 100), ("--slot-us", 70_000)])
def test_start_up_is_no_loss_but_starving_is(sweep, tmp_path, flags):
    sweep("--policy", "lmmba", "--policy", "mba", "--set", "network/delay_s=0.0005", "--duration", 1.5, *flags)
    losses = {(row["policy"], row["node"]): row for row in rows(tmp_path / "out/nodes.csv")}
    assert [float(row["loss"]) for row in losses.values()] == [0, 0, 0, 1]
    assert losses["mba", "far"]["mean_delay_s"] == ""


def test_a_warm_up_within_a_frame_is_kept_to(sweep, tmp_path):
    steady = "--set", "nodes/*/up/kind=constant", "--set", "nodes/*/up/mbps=100", "--set", "nodes/far/up/mbps=0"
    sweep(*steady, "--duration", 2, "--warm-up", 0.9)
    [row] = rows(tmp_path / "out/runs.csv")
    assert float(row["offered_total_mbps"]) == pytest.approx(100.5)


def test_what_cannot_be_told_is_empty_and_noted(sweep, run, tmp_path):
    sources = "--set", "nodes/*/down/kind=none", "--vary", "nodes/*/up/kind=saturating,none"
    done = sweep(*sources, "--set", "nodes/*/up/mbps=none", "--duration", 1)
    assert "a saturating source" in done.err
    assert "nothing arrived after the warm-up in 1 " in done.err
    saturating, silent = rows(tmp_path / "out/runs.csv")
    assert (saturating["offered_total_mbps"], silent["mean_delay_s"]) == ("", "")
    assert "mean_delay_s is drawn without the 1 of 2" in run("plot", tmp_path / "out", "-o", tmp_path / "a.svg").err


def test_more_seeds_run_only_what_is_new_and_give_the_same_tables(sweep, tmp_path):
    grid = "--vary", f"{ACTIVITY}=0,0.5", "--duration", 1
    sweep(*grid, "--seeds", 4, out="whole")
    for first, count in ((1, 1), (1, 2), (3, 1), (3, 1), (0, 4)):
        sweep(*grid, "--first", first, "--seeds", count)
    for name in TABLES:
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert len((tmp_path / "out/journal.jsonl").read_text().splitlines()) == 8
    assert "give --first 0 --seeds 7" in sweep(*grid, "--first", 6, code=2).err
    assert "other warm_up_s" in sweep(*grid, "--seeds", 4, "--warm-up", 0.4, code=2).err


def test_a_released_folder_takes_more_seeds_and_is_drawn_from_what_all_runs_have(
    run, checkout, texts_of, tmp_path, monkeypatch
):
    monkeypatch.chdir(samples := shutil.copytree(checkout / "tests/public/version-1", tmp_path / "samples"))
    then = rows(samples / "sweep/runs.csv")
    grid = "sweep scenario.toml --out sweep --policy lmmba --policy mba --vary nodes/well/radios=1,2 --duration 1"
    for _ in range(2):
        done = run(*grid.split(), "--slots", 4, "--jobs", 1, "--seeds", 3)
        assert (done.code, "an earlier release made 8 " in done.err) == (0, True), done.err
    now = [row for row in rows(samples / "sweep/runs.csv") if row["seed"] != "2"]
    assert all(old.items() <= new.items() for old, new in zip(then, now, strict=True))
    counts = Counter((row["metric"], row["runs"]) for row in rows(samples / "sweep/summary.csv"))
    assert counts["loss", "1"] == counts["mean_jain", "3"] == 4
    assert read_sweep_table(Source.read(samples / "sweep/runs.csv", 10**6)).count("mean_jain") == 12
    assert run("plot", "sweep", "-o", "figure.svg").code == 0
    assert "Whole-run total (Mb/s)" in texts_of("figure.svg")


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9, 1])
def test_a_primary_user_is_on_for_its_duty_cycle(share):
    user, on_s = PrimaryUser(x=0, y=0, channel=1, duty_cycle=share, mean_on_s=0.5), 0.0
    for start_s, end_s in active_spans(user, 1, ("user",)):
        if start_s > 5000:
            break
        on_s += min(end_s, 5000) - start_s
    assert on_s / 5000 == pytest.approx(share, abs=0.01)
    assert user.is_active(0) == (share == 1)


def test_a_duty_cycle_beside_other_times_is_refused(run, mesh):
    mesh.write_text(json.dumps(MESH | {"primary_users": [MESH["primary_users"][0] | {"duty_cycle": 0.5}]}))
    done = run("plan", mesh)
    assert (done.code, "cannot be given with duty_cycle" in done.err) == (2, True), done.err
