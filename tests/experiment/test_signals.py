"""A script's radio, path loss, signals and shadowing."""

import json
import math
from statistics import fmean, stdev

import pytest

import fairmesh as fm


def experiment_on(placement, channels=None, **path_loss):
    experiment = fm.Experiment(placement, channels or fm.channels([54]))
    experiment.phy("802.11a")
    experiment.path_loss(3, **path_loss)
    return experiment


@pytest.fixture
def saved(tmp_path):
    def signals_of(experiment, **draw):
        experiment.save_scenario(tmp_path / "mesh.json", **draw)
        signals = json.loads((tmp_path / "mesh.json").read_text())["signals"]
        return {(one["from"], one["to"], one.get("channel")): one["dbm"] for one in signals}

    return signals_of


def test_shadowing_is_normal_about_the_path_loss_and_follows_the_seed(saved):
    experiment = experiment_on(fm.line(40, spacing_m=10), shadowing_db=6)
    signals = saved(experiment, seed=1)
    mean_dbm = {(u, v, on): 16 - 46.7 - 30 * math.log10(10 * (int(v[1:]) - int(u[1:]))) for u, v, on in signals}
    shadows_db = [signals[key] - mean_dbm[key] for key in signals]
    assert len(signals) == 40 * 39 / 2
    assert (fmean(shadows_db), stdev(shadows_db)) == pytest.approx((0, 6), abs=0.6)
    assert saved(experiment, seed=2) != saved(experiment, seed=1) == signals != saved(experiment, seed=1, run=1)
    assert saved(experiment_on(fm.line(5, spacing_m=10), shadowing_db=6), seed=1).items() <= signals.items()


def test_shadowing_keeps_given_signals_and_each_channels_own_loss(saved):
    channels = [fm.Channel(id=n, capacity_mbps=54, frequency_mhz=2500 * n) for n in (1, 2)]
    experiment = experiment_on(fm.line(3, spacing_m=10), channels, shadowing_db=6)
    experiment.signals({("n1", "n0"): -40})
    experiment.signals({("n1", "n0"): -50})
    experiment.signals({("n2", "n1"): -55}, channel=2)
    signals = saved(experiment)
    assert signals.pop(("n0", "n2", 1)) - signals.pop(("n0", "n2", 2)) == pytest.approx(6.02, abs=0.02)
    assert signals.pop(("n1", "n2", 1))
    assert signals == {("n1", "n0", None): -50, ("n2", "n1", 2): -55}


def test_a_run_sends_at_the_rate_that_the_signal_allows():
    experiment = fm.Experiment(fm.line(2), fm.channels([54]))
    experiment.phy({6: 5, 24: 15, 54: 25}, noise_dbm=-90, margin_db=2)
    experiment.signals({("n0", "n1"): -70})
    (router,) = experiment.run(3, attributes={"guard_us": 2000, "slot_us": 20_000}).routers
    assert router["planned_mbps"] == pytest.approx(24 * 0.9)


def test_a_plan_by_ranges_fails_on_an_air_that_is_too_faint():
    experiment = fm.Experiment(fm.line(2, spacing_m=100), fm.channels([54]))
    assert experiment.run(3).routers[0]["delivered_mbps"] > 40
    experiment.air(experiment_on(fm.line(2, spacing_m=100)))
    assert experiment.run(3).routers[0]["delivered_mbps"] < 1
    with pytest.raises(fm.InputError, match="a live testbed has its own air"):
        experiment.run(3, "127.0.0.1:21000")


def test_a_change_of_signal_is_saved_as_an_event(tmp_path):
    experiment = experiment_on(fm.line(2, spacing_m=10))
    experiment.at(2).signal("n0", "n1", -90)
    experiment.save_scenario(tmp_path / "mesh.json")
    events = json.loads((tmp_path / "mesh.json").read_text())["events"]
    assert events == [{"at_s": 2, "do": "link", "a": "n0", "b": "n1", "dbm": -90}]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda e: fm.Experiment(fm.line(2)).path_loss(), r"call phy\(\) first"),
        (lambda e: e.phy("802.11ax"), "there is no rate table '802.11ax'"),
        (lambda e: e.path_loss(0), "exponent=0"),
        (lambda e: e.path_loss(shadowing_db=-1), "shadowing_db must be a number above 0"),
        (lambda e: e.signals([("n0", "n1", -70)]), "needs a dict"),
        (lambda e: e.signals({("n0", "n0"): -70}), "a sender and another node"),
        (lambda e: e.signals({("n0", "n9"): -70}), "there is no node 'n9'"),
        (lambda e: e.signals({("n0", "n1"): -70}, channel=7), "there is no channel 7"),
        (lambda e: e.air("air.json"), "needs an Experiment"),
        (lambda e: (e.at(1).move("n1", 5, 5), e.run(1)), "'n1' cannot move in a mesh with shadowing"),
    ],
)
def test_a_mistake_gets_one_clear_error(mistake, message):
    with pytest.raises(fm.InputError, match=message):
        mistake(experiment_on(fm.line(2), shadowing_db=4))
