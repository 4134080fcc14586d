"""The check between two nodes: against models of cards, and as two processes."""

import json
import signal
import subprocess
import time
from pathlib import Path
from random import Random

import pytest

from agent.cards import PROFILE, WIRE_S, Card, Node, RatedCard, Watch, run
from fairmesh_agent import DriverError, InputError, QuietPeriod
from fairmesh_agent.hardware.doctor.pair.measured import measured_profile
from fairmesh_agent.hardware.frequencies import Ranges, parse_ranges
from fairmesh_agent.hardware.profile import Profile


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("card.toml").write_text(PROFILE)


def written(node):
    Path("measured.toml").write_text(measured_profile(node.check, Path(), "2026-01-01"))
    return Profile("measured.toml", "a").radios[0]


def test_cards_that_keep_their_word_pass_at_every_rate_on_every_channel_both_ways():
    a, b = run(Node(RatedCard()), Node(RatedCard()))
    assert a.check.healthy and not a.not_ok()
    assert a.check.sides == b.check.sides
    for side in a.check.sides:
        tried = [(trial.centre_mhz, trial.asked_mbps) for trial in side.trials]
        assert tried == [(mhz, mbps) for mhz in (2412, 2437, 2462) for mbps in (None, 6, 24, 54)]
        assert all(trial.true_mbps == trial.claimed_mbps and trial.received == trial.sent for trial in side.trials)


@pytest.mark.parametrize("seed", range(8))
def test_the_figures_are_those_of_the_model(seed):
    pick = Random(seed)
    mbps, latency_s, delivery = pick.choice([0.5, 1, 2, 6, 20]), pick.uniform(0, 0.15), pick.uniform(0.6, 1)
    card = Card(true_mbps=mbps, true_latency_s=latency_s, delivery=delivery, jitter_s=20e-6)
    a, _ = run(Node(card, trains=24), Node(trains=3, drift_ppm=pick.uniform(-80, 80)))
    trials = a.check.own.trials
    assert sum(t.received for t in trials) / sum(t.sent for t in trials) == pytest.approx(delivery, abs=0.07)
    for trial in trials:
        assert trial.true_mbps == pytest.approx(mbps, rel=0.03)
        assert trial.overhead_us == pytest.approx(200, abs=20)
        assert trial.latency_us == pytest.approx(latency_s * 1e6, abs=150)
    clock = a.finding("clock at a").figures
    assert clock["drift_ppm"] == pytest.approx(a.other.drift_ppm, abs=5)
    assert clock["error_us"] == pytest.approx(WIRE_S * 1e6, abs=20)


@pytest.mark.parametrize(
    ("flaw", "failed"),
    [
        ({"true_mbps": 1}, {"rate a to b", "late frames a to b"}),
        ({"true_latency_s": 0.012}, {"latency a to b", "late frames a to b"}),
        ({"true_retune_s": 0.06}, {"hop a"}),
    ],
)
def test_a_slow_or_late_card_fails_and_then_passes_with_its_measured_profile(flaw, failed):
    a, _ = run(Node(Card(**flaw)))
    assert a.not_ok() == dict.fromkeys(failed, "failed")
    part = written(a)
    assert all("fairmesh-agent pair" in source for source in part.sources.values())
    assert {"latency_s", *(key for key in part.figures if key == "rate_mbps")} <= set(part.sources)
    again, _ = run(Node(Card(**flaw, **part.settings), profile="measured.toml"))
    assert not again.not_ok()


@pytest.mark.parametrize("claimed_mbps", [0.25, 1, 6, 54])
@pytest.mark.parametrize("share", [0.7, 1])
def test_latency_that_grows_with_a_frames_size_is_not_taken_for_air_time(claimed_mbps, share):
    mbps = share * claimed_mbps
    longest_s = 0.001 + 1400 * (byte_latency_s := 4e-6 / claimed_mbps)
    card = Card(true_mbps=mbps, claimed_mbps=claimed_mbps, byte_latency_s=byte_latency_s, latency_s=longest_s)
    a, _ = run(Node(card, trains=5, changes=["agent.max_sensing_age_s=0.5"]), Node(trains=3))
    assert [trial.true_mbps for trial in a.check.own.trials] == pytest.approx([mbps] * 3, rel=0.02)
    assert a.finding("rate a to b").verdict == ("ok" if share == 1 else "failed")
    assert a.finding("latency a to b").figures["p95_us"] == pytest.approx(longest_s * 1e6, rel=0.05)


@pytest.mark.parametrize("retune_s", [0.007, 0.06, 0.5])
def test_a_retune_that_the_driver_cannot_time_is_found_over_the_air(retune_s):
    a, _ = run(Node(Card(true_retune_s=retune_s), trains=3), Node(trains=3))
    assert retune_s <= a.finding("hop a").figures["through_us"] / 1e6 <= retune_s * 1.07


@pytest.mark.parametrize("reports_rate", [False, True])
@pytest.mark.parametrize(
    ("does", "figures"),
    [
        (lambda mhz, mbps: 6, {"rates_mbps": (6,)}),
        (lambda mhz, mbps: 54, {"rates_mbps": (54,)}),
        (lambda mhz, mbps: min(mbps, 24), {"rates_mbps": (6, 24)}),
        (lambda mhz, mbps: 1, {"rates_mbps": (6,), "rate_mbps": 1}),
        (lambda mhz, mbps: 1 if mhz == 2412 else 6, {"rates_mbps": (6,), "centres_mhz": (2437, 2462)}),
    ],
)
def test_a_card_that_ignores_rates_is_found_out(does, figures, reports_rate):
    a, _ = run(Node(RatedCard(does=does), trains=4), Node(Card(reports_rate=reports_rate), trains=3))
    assert [t.true_mbps for t in a.check.own.trials] == [does(t.centre_mhz, t.claimed_mbps) for t in a.check.own.trials]
    assert a.not_ok()["rate a to b"] == "failed"
    assert figures.items() <= written(a).figures.items()


@pytest.mark.parametrize(
    ("a_card", "b_card", "expected", "said"),
    [
        ({"delivery": 0}, {}, {"delivery a to b": "failed"}, "none of"),
        ({}, {"deaf": True}, {"delivery a to b": "failed"}, "none of"),
        ({"deaf": True}, {"deaf": True}, {"delivery a to b": "failed", "delivery b to a": "failed"}, "none of"),
        ({"mute_on": (2437,)}, {}, {"delivery a to b": "failed"}, "none on 2437 MHz"),
        ({"longest_bytes": 1000}, {}, {"delivery a to b": "failed"}, "none of 1400 bytes"),
        ({"damages": True}, {}, {"delivery a to b": "failed"}, "damaged"),
        ({"delivery": 0.3}, {}, {"delivery a to b": "failed"}, "as few as"),
        ({"delivery": 0.8}, {}, {"delivery a to b": "warning"}, "as few as"),
    ],
)
def test_frames_that_do_not_arrive_are_reported_on_both_nodes(a_card, b_card, expected, said):
    for node in run(Node(Card(**a_card)), Node(Card(**b_card))):
        assert {check: verdict for check, verdict in node.not_ok().items() if "rate" not in check} == expected
        assert said in node.finding("delivery a to b").detail and node.finding("delivery a to b").fix
        assert node.check.healthy == ("failed" not in expected.values())


def test_a_radio_that_carries_nothing_gets_no_profile():
    a, _ = run(Node(Card(delivery=0)))
    assert measured_profile(a.check, Path(), "today") is None


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_sent_on_a_channel_once_either_node_finds_it_taken(seed):
    pick = Random(seed)
    mhz, at_s = pick.choice([2412, 2437, 2462]), pick.choice([0, pick.uniform(0, 0.5), pick.uniform(0, 1.5)])
    nodes = [Node(sensor=Watch({mhz: at_s})), Node()]
    watcher, other = nodes
    pick.shuffle(nodes)
    run(*nodes)
    assert not [sent for sent in watcher.card.sent if sent[1] == mhz and sent[0] >= at_s]
    assert not [sent for sent in other.card.sent if sent[1] == mhz and sent[0] > at_s + WIRE_S]
    assert watcher.check.healthy and len({sent[1] for sent in watcher.card.sent}) >= 2
    assert max(length_s for _, _, length_s in watcher.card.windows) <= 0.1 + 1e-9


def test_a_channel_that_is_taken_in_the_middle_of_a_window_is_left_at_once():
    a, open_windows = Node(Card(delivery=0), Watch({2412: 0.08})), []
    run(a, at=(0.091, lambda: open_windows.append(a.card.window)))
    assert a.card.sent[0][0] < 0.08 and open_windows == [(0, 0)]


def test_a_sensor_that_fails_stops_all_sending_and_fails_the_check():
    sensor = Watch()
    sensor.read = lambda channels, now_s: 1 / 0
    a, b = run(Node(sensor=sensor))
    assert not (a.card.windows or a.card.sent or b.card.sent or a.check.healthy or b.check.healthy)


def test_both_nodes_keep_an_energy_sensors_quiet_periods():
    sensor = Watch()
    sensor.quiet_period = QuietPeriod(25_000, 200_000)
    a, b = run(Node(), Node(sensor=sensor))
    assert a.check.healthy
    periods = sensor.quiet_periods
    assert not [
        at_s for at_s, _ in a.card.sent + b.card.sent for since_s, until_s in periods if since_s < at_s < until_s
    ]
    assert sum(until_s - since_s for since_s, until_s in periods) > a.card.sent[-1][0] / 8


def test_only_channels_that_both_lists_and_regulation_allow_are_used():
    card = Card()
    card.configure = lambda bands, power_dbm: Card.configure(card, bands, power_dbm) or {2}
    a, b = run(Node(card), Node(allowed=Ranges(parse_ranges("2427-2472"))))
    assert {event[1] for event in a.card.windows + a.card.sent + b.card.sent} == {2437}
    with pytest.raises(InputError, match="no channel in common"):
        run(Node(allowed=Ranges(parse_ranges("2402-2422"))), Node(allowed=Ranges(parse_ranges("2427-2472"))))


def test_a_radio_that_fails_is_reported_without_its_settings():
    def check():
        if card.sent:
            raise DriverError("cannot reach user:hunter2@box")

    card = Card()
    card.check = check
    for node in run(Node(card, changes=["radios.driver.device=user:hunter2@box"])):
        assert "cannot reach" in node.finding("channels a to b").detail and not node.check.healthy
        assert "hunter2" not in repr([(side.machine, side.trials, side.findings) for side in node.check.sides])


def test_a_channel_that_the_driver_finds_mute_fails():
    card = Card(mute_on=(2437,))
    card.mute_channels = lambda: {2: "no frame is echoed"} if card.mhz == 2437 and card.sent[-1][1] == 2437 else {}
    a, _ = run(Node(card))
    assert not a.check.healthy and "no frame is echoed" in a.finding("channels a to b").detail


def test_clocks_that_break_their_claims_are_reported():
    a, _ = run(Node(wall_error_s=0.0002), Node(wall_error_s=0.0002, wall_offset_s=0.003 - ord("b") * 1000))
    assert a.finding("clock at a").verdict == "failed"
    assert a.finding("clock at a").figures["system_clocks_apart_us"] == pytest.approx(3000, abs=10)
    a, _ = run(Node(), Node(drift_ppm=2000))
    assert "max_drift_ppm" in a.finding("clock at a").fix


def test_a_peer_that_sends_nonsense_ends_the_check():
    a = Node()
    run(a, at=(0.2, lambda: a.inbox.append(b"nonsense")))
    assert a.not_ok() == a.other.not_ok() == {"peer": "failed"} and a.card.window == (0, 0)


EMULATED = "--profile emulated --channels 2412:20,2437:20 --set air_folder=air --set radios.count=1"


@pytest.fixture
def pair(start):
    """Start both nodes, and give their processes."""

    def launch(flags):
        line = f"pair {EMULATED} {flags} --node".split()
        a = start("fairmesh-agent", *line, "a", "--listen", "ipc://meet", "--json", stdout=subprocess.PIPE)
        return a, start("fairmesh-agent", *line, "b", "--connect", "ipc://meet", stdout=subprocess.PIPE)

    return launch


def test_two_processes_report_and_write_profiles_that_agents_and_scenarios_load(pair, fairmesh):
    # A frame's latency is never under the model's, however busy the machine is.
    a, b = pair("--trains 3 --set radios.driver.latency_us=5000 --set radios.driver.signal_dbm=-55 --note=bench")
    report, text = json.loads(a.communicate(timeout=60)[0]), b.communicate(timeout=60)[0]
    assert (a.returncode, b.returncode) == (0 if report["healthy"] else 1,) * 2
    assert (report["version"], report["finished"]) == (1, True)
    assert [(t["from"], t["to"], t["centre_mhz"], t["signal_dbm"]) for t in report["trials"]] == [
        (*ends, mhz, -55) for ends in ("ab", "ba") for mhz in (2412, 2437)
    ]
    assert all(t["received"] > t["sent"] / 2 and t["longest_delay_us"] > 4000 for t in report["trials"])
    assert report["nodes"][1]["kernel"] in text and "driver emulated" in text and "bench" in text
    assert "meet" not in text + json.dumps(report)

    flags = ("--profile", "measured-a.toml", "--no-controller")
    assert "fairmesh-agent pair" in fairmesh("doctor", *flags, program="fairmesh-agent").stdout.splitlines()[-1]
    assert Profile("measured-a.toml", "a").radios[0].settings["signal_dbm"] == -55
    nodes = [{"id": node, "gateway": node == "a", "profile": f"measured-{node}.toml"} for node in "ab"]
    channels = [{"id": 1, "capacity_mbps": 6, "frequency_mhz": 2412, "width_mhz": 20}]
    mesh = {"channels": channels, "nodes": nodes, "links": [{"a": "a", "b": "b"}]}
    Path("mesh.json").write_text(json.dumps(mesh))
    done = fairmesh("plan", "mesh.json")
    assert done.returncode == 0, done.stderr


def test_ctrl_c_silences_the_radio_and_stops_the_peer(pair):
    a, b = pair("--trains 1000 --set radios.driver.latency_us=20000 --set radios.driver.trace_file={node}.jsonl")
    due_s = time.monotonic() + 60
    while not (Path("a.jsonl").exists() and Path("a.jsonl").read_text().count("radio.active") > 3):
        assert time.monotonic() < due_s
        time.sleep(0.02)
    a.send_signal(signal.SIGINT)
    assert "it was interrupted" in b.communicate(timeout=60)[0]
    assert (a.wait(60), b.returncode) == (130, 1)
    for node in "ab":
        assert json.loads(Path(f"{node}.jsonl").read_text().splitlines()[-1])["event"] == "radio.silenced"
    assert not list(Path().glob("measured*"))


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("--profile ath9k", 2, "--allow-mhz"),
        ("--profile emulated", 2, "--channels"),
        (f"{EMULATED} -o card.toml", 2, "left alone"),
        (f"{EMULATED} -o no/such.toml", 2, "cannot be written"),
        (f"{EMULATED} --wait 0.1", 1, "no other node has connected"),
    ],
)
def test_what_is_wrong_is_said_before_anything_is_sent(fairmesh, flags, status, said):
    done = fairmesh(*f"pair --node a --listen ipc://meet {flags}".split(), program="fairmesh-agent")
    assert done.returncode == status and said in done.stdout + done.stderr
