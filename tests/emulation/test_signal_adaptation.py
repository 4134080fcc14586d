"""The controller finds out from the agents' strengths how the air differs from its table, and plans by it."""

from collections import defaultdict
from statistics import mean

import pytest

from fairmesh.control.measuring.monitor import Monitor
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.recording import read_recording
from fairmesh.results.trace import json_lines
from fairmesh.run.emulation import Emulation
from fairmesh.studies.replay import replay

RADIO = {"noise_dbm": -94, "rates": "802.11a"}
ONE_LINK = {("g", "far"): -66}
DIAMOND = ONE_LINK | {("g", "relay"): -66, ("relay", "far"): -72}


def mesh(dbm, *events, channels=1, **radio):
    names = dict.fromkeys(end for ends in dbm for end in ends)
    return Scenario(
        channels=[{"id": number + 1, "capacity_mbps": 54} for number in range(channels)],
        nodes=[{"id": name, "gateway": name == "g", "radios": 1} for name in names],
        radio=RADIO | radio,
        signals=[{"from": a, "to": b, "dbm": level} for (a, b), level in dbm.items()],
        events=events,
    )


def link(at_s, **change):
    return {"at_s": at_s, "do": "link", "a": "g", "b": "far", **change}


class Run:
    def __init__(self, scenario, duration_s, air=None, seed=0, file=None, slots=50, **policy):
        emulation = Emulation(scenario, Policy(slots=slots, **policy), duration_s, seed=seed, air_scenario=air)
        self.records = defaultdict(list)
        sources = ("node.sample", "alarm.raised", "planning.started", "planning.adapted", "mesh.measured")
        emulation.trace.subscribe(lambda record: self.records[record["event"]].append(record), *sources)
        if file:
            emulation.trace.subscribe(json_lines(file))
        emulation.run()
        self.observed = [record["observed"] for record in self.records["planning.started"] if record["t"] > 1]

    def mbps(self, from_s, until_s):
        return mean(
            sample["throughput_mbps"]
            for sample in self.records["node.sample"]
            if (sample["node"], sample["direction"]) == ("far", "up") and from_s < sample["t"] <= until_s
        )

    def link(self):
        return next(one for one in self.records["mesh.measured"][-1]["links"] if (one["a"], one["b"]) == ("far", "g"))

    def deliveries(self):
        return [link["delivery"] for observed in self.observed for link in observed.get("links", ())]


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("dbm", "mbps"), [(-72, 36), (-80, 18), (-88, 6)])
def test_a_link_slows_down_with_its_signal_pays_for_that_once_and_speeds_up_again(dbm, mbps, channels):
    run = Run(mesh(ONE_LINK, link(10, dbm=dbm), link(35, dbm=-66), channels=channels), 50)
    full_mbps = run.mbps(3, 10)
    assert run.mbps(25, 35) == pytest.approx(full_mbps * mbps / 54, rel=0.03)
    assert run.mbps(43, 50) == pytest.approx(full_mbps, rel=0.03)
    assert set(run.deliveries()) <= {1}
    assert len(run.observed) <= 4


def test_a_link_that_plans_have_left_is_taken_back_when_its_signal_returns():
    run = Run(mesh(DIAMOND, link(10, dbm=-85), link(35, dbm=-66)), 50)
    assert run.mbps(25, 35) > 0.45 * run.mbps(3, 10)
    assert run.mbps(43, 50) == pytest.approx(run.mbps(3, 10), rel=0.03)


def test_a_link_that_no_probe_has_room_for_is_tried_again_in_the_end():
    run = Run(mesh(DIAMOND, link(10, dbm=-85), link(35, dbm=-66)), 660, slots=4, slot_us=250_000)
    assert run.mbps(500, 600) < 0.7 * run.mbps(640, 660)


@pytest.mark.parametrize(("told_dbm", "true_dbm"), [(-66, -79), (-79, -66)])
def test_a_wrong_table_is_put_right_unless_adaptation_is_off(told_dbm, true_dbm):
    told, air = mesh({("g", "far"): told_dbm}), mesh({("g", "far"): true_dbm})
    run, fixed = Run(told, 25, air), Run(told, 25, air, adapt=False)
    assert run.mbps(15, 25) == pytest.approx(Run(air, 5).mbps(2, 5), rel=0.03)
    assert (run.link()["signal_dbm"], run.link()["planned_signal_dbm"]) == (true_dbm, true_dbm)
    assert not fixed.observed
    assert fixed.mbps(15, 25) < 0.5 * run.mbps(15, 25)


@pytest.mark.parametrize("adapt", [True, False])
def test_the_measured_scenario_has_a_drop_as_signal_and_not_as_loss(monkeypatch, adapt):
    measured, review = [], Monitor.review
    told = mesh(ONE_LINK)

    def fetch(monitor, *arguments):
        measured.append(monitor.measured_scenario(told, arguments[-1]))
        return review(monitor, *arguments)

    monkeypatch.setattr(Monitor, "review", fetch)
    run = Run(mesh(ONE_LINK, link(5, dbm=-72)), 15, adapt=adapt)
    assert run.records["alarm.raised"]
    assert [signal.dbm for signal in measured[-1].signals] == [-72, -72]
    assert not measured[-1].measured_links


@pytest.mark.parametrize(("sigma_db", "coherence_s"), [(0.01, 1), (4, 0.1), (4, 2)])
def test_fading_causes_no_stream_of_plans(sigma_db, coherence_s):
    fading = {"sigma_db": sigma_db, "coherence_s": coherence_s}
    run = Run(mesh({("g", "far"): -72}, fading=fading), 120)
    assert len(run.observed) <= 1


def test_a_drop_is_found_under_fading():
    run = Run(mesh(ONE_LINK, link(20, dbm=-77), fading={"sigma_db": 2}), 50)
    assert run.link()["planned_signal_dbm"] == pytest.approx(-77, abs=3)
    assert run.mbps(40, 50) > 0.25 * run.mbps(5, 20)
    assert len(run.observed) <= 4


@pytest.mark.parametrize("delivery", [0, 0.4])
def test_loss_at_a_steady_signal_counts_as_loss(delivery):
    run = Run(mesh(ONE_LINK, link(5, delivery=delivery), link(40, delivery=1)), 60)
    assert min(run.deliveries()) == pytest.approx(delivery, abs=0.1)
    assert run.records["alarm.raised"][0]["t"] < 9
    assert run.mbps(53, 60) == pytest.approx(run.mbps(2, 5), rel=0.03)


def test_signals_survive_a_restart_and_replay_repeats_the_plans(tmp_path):
    restart = [{"at_s": 20, "do": "controller_down"}, {"at_s": 21, "do": "controller_up"}]
    swap = {"at_s": 28, "do": "policy", "allocator": "mmba"}
    with (tmp_path / "run.jsonl").open("w") as file:
        run = Run(mesh(DIAMOND, link(5, dbm=-80), *restart, swap), 32, file=file)
    assert {signal["dbm"] for signal in run.observed[-1]["signals"]} == {-80}
    steps = list(replay(read_recording(tmp_path / "run.jsonl", pytest.fail), lambda policy: policy))
    assert len({step.recorded.digest for step in steps}) > 1
    assert all(step.same for step in steps)
