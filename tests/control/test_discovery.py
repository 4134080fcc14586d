"""Link discovery: real cores on a pretend clock and air, and then as separate processes."""

import json
import math
import signal
import subprocess
import sys
from itertools import combinations
from random import Random

import pytest

from fairmesh.control.discovery.core import Discovery, DiscoverySettings
from fairmesh.control.discovery.findings import measured
from fairmesh.control.discovery.strengths import surveyed
from fairmesh.control.settings import ControllerSettings
from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.scenario import Scenario
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.sensors.static import StaticSensor
from fairmesh_agent.protocol.messages import PROBING
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.probing import Prober


def unknown_mesh(ids, **fields):
    channels = [{"id": number, "capacity_mbps": 10} for number in (1, 2)]
    return {"channels": channels, "nodes": [{"id": node, "gateway": node == ids[0]} for node in ids], **fields}


class Radio(FrameDriver):
    def __init__(self, field, node):
        self.field, self.node, self.channel, self.inbox = field, node, None, []

    def activate(self, radio, channel, peer, start_s, until_s):
        self.channel = channel
        if peer == PROBING:
            self.field.turns.append((self.node, channel, start_s, until_s))

    def silence(self, radio):
        self.channel = None

    def send(self, radio, frame):
        field = self.field
        for node, other in field.radios.items():
            chance = field.delivery.get(self.node + node, 0)
            chance = chance.get(self.channel, 0) if isinstance(chance, dict) else chance
            if other.channel == self.channel and field.random.random() < chance:
                dbm = field.dbm.get(self.node + node)
                dbm = dbm[self.channel] if isinstance(dbm, dict) else dbm
                other.inbox.append(Received(0, frame, field.now_s, dbm))

    def receive(self):
        heard, self.inbox = self.inbox, []
        return heard

    def sockets(self):
        return []


class Field:
    """`delivery` and `dbm` are by sender and listener, as in {"ab": 0.5}."""

    def __init__(self, ids, delivery, taken=None, absent="", loss=0.0, seed=1, rounds=4, dbm=None, **fields):
        self.dbm = dbm or {}
        self.scenario = Scenario(**unknown_mesh(ids, links=[], **fields))
        self.delivery, self.random, self.now_s, self.turns = delivery, Random(seed), 0.0, []
        self.radios = {node: Radio(self, node) for node in ids if node not in absent}
        probers = {node: Prober(node, radio, radio, lambda: self.now_s) for node, radio in self.radios.items()}
        agents = {
            node: AgentCore(node, 1, prober, StaticSensor((taken or {}).get(node, [])), 0.0, probes=prober.counts)
            for node, prober in probers.items()
        }
        settings = DiscoverySettings(100_000, 10_000, rounds, 5.0, first=False)
        discovery = Discovery(self.scenario, settings, ControllerSettings(), 7, 0.0)
        while not discovery.done:
            self.now_s += 0.005
            assert self.now_s < 120
            discovery.tick(self.now_s)
            for node, agent in agents.items():
                reports = agent.tick(self.now_s) if self.now_s >= agent.next_deadline_s else []
                while reports:
                    report = reports.pop()
                    answers = discovery.receive(b"", report, self.now_s) if self.random.random() >= loss else []
                    for answer in answers:
                        reports += agent.receive(answer, self.now_s) if self.random.random() >= loss else []
                probers[node].on_deadline()
        self.findings = discovery.findings
        self.plain = found = measured(self.scenario, discovery.findings.pairs(self.scenario))
        self.links = {link.a + link.b: link.delivery for link in found.links}
        self.hears = {a + b for a, b in found.hears}

    def survey(self, faint_dbm=None, **choices):
        return surveyed(self.scenario, self.findings, self.findings.pairs(self.scenario), choices, faint_dbm)


@pytest.mark.parametrize("seed", range(6))
def test_the_links_are_found_one_sender_at_a_time_on_free_channels_whatever_messages_are_lost(seed):
    random = Random(seed)
    links = {a + b for a, b in combinations("abcde", 2) if random.random() < 0.5}
    taken = {node: [2] for node in random.sample("abcde", 2)}
    field = Field("abcde", dict.fromkeys([*links, *(link[::-1] for link in links)], 1), taken, loss=0.2, seed=seed)
    assert field.links == dict.fromkeys(links, 1)
    assert not field.hears
    assert not [turn for turn in field.turns if turn[1] in taken.get(turn[0], ())]
    assert min(turn[2] for turn in field.turns) > ControllerSettings().lease_s
    for one, other in combinations(field.turns, 2):
        assert one[1] != other[1] or one[3] <= other[2] or other[3] <= one[2]


def test_a_lossy_link_gets_its_delivery_and_a_weak_or_one_way_one_only_interferes():
    field = Field("abcd", {"ab": 0.8, "ba": 0.75, "bc": 0.2, "cb": 0.2, "cd": 1}, rounds=25)
    assert field.links == {"ab": pytest.approx(0.8 * 0.75, abs=0.1)}
    assert field.hears == {"bc", "cd"}


def test_channels_that_clearly_differ_get_their_own_delivery():
    field = Field("abc", {"ab": {1: 0.9}, "ba": 1, "bc": {1: 1, 2: 0.6}, "cb": 1}, rounds=25)
    assert field.links == {"ab": pytest.approx({1: 0.9}, abs=0.11), "bc": pytest.approx({1: 1, 2: 0.6}, abs=0.11)}


def test_what_could_not_be_measured_or_was_known_counts_as_interference():
    field = Field("abcde", {"ab": 1, "ba": 1}, {"a": [1], "c": [2]}, absent="d", hears=[("e", "b")])
    assert field.links == {"ab": 1}
    assert field.hears == {"ac", "ad", "bd", "cd", "de", "be"}


def heard_at(ids, dbm, **options):
    return Field(ids, dict.fromkeys(dbm, 1) | options.pop("delivery", {}), dbm=dbm, **options)


def scattered(seed):
    """A survey of nodes at random places, with the true signals, and whether each can be decoded."""
    random = Random(seed)
    places = {node: (random.uniform(0, 160), random.uniform(0, 160)) for node in "abcdef"}
    truth = {
        a + b: {c: round(-30 - 30 * math.log10(math.dist(p, q)) + random.gauss(0, 2), 1) for c in (1, 2)}
        for a, p in places.items()
        for b, q in places.items()
        if a != b
    }
    arrives = {way: {c: int(dbm >= -89.4) for c, dbm in of.items()} for way, of in truth.items()}
    return Field("abcdef", arrives, dbm=truth).survey(), truth, arrives


@pytest.mark.parametrize("seed", range(4))
def test_signals_are_as_measured_and_no_faint_pair_is_taken_to_be_weaker_than_it_is(seed):
    survey, truth, arrives = scattered(seed)
    assert not list(scenario_faults(survey.scenario))
    assert not survey.scenario.hears
    model = InterferenceModel(survey.scenario)
    for way, of in truth.items():
        for channel, dbm in of.items():
            found_dbm = model.signal_dbm(*way, channel)
            assert found_dbm == pytest.approx(dbm, abs=0.6) if arrives[way][channel] else found_dbm > dbm - 0.6


@pytest.mark.parametrize("seed", range(2))
def test_the_outside_judge_passes_a_plan_of_the_survey_on_the_true_air_too(seed, shared, tmp_path, fairmesh):
    survey, truth, _ = scattered(seed)
    found = scenario_to_dict(survey.scenario)
    signals = [{"from": a, "to": b, "dbm": of[c], "channel": c} for (a, b), of in truth.items() for c in of]
    # Channels that share an entry are up to half a decibel from it.
    true = found | {"signals": signals, "radio": found["radio"] | {"margin_db": 2, "carrier_sense_dbm": None}}
    for name, document in {"found.json": found, "true.json": true}.items():
        (tmp_path / name).write_text(json.dumps(document))
    plan = fairmesh("plan", tmp_path / "found.json", "--slots=20", "--json").stdout
    assert min(json.loads(plan)["frame"]["bandwidth_mbps"].values()) > 0
    (tmp_path / "plan.json").write_text(plan)
    for name in ("found.json", "true.json"):
        subprocess.run([sys.executable, shared / "check.py", "plan", name, "plan.json"], cwd=tmp_path, check=True)


def test_the_radio_fits_the_channels_unless_it_is_chosen_and_what_was_assumed_is_said():
    field = heard_at("abc", {"ab": -60, "ba": -62, "bc": -80, "cb": -80})
    scenario, notes, faint_dbm = field.survey()
    assert (scenario.radio.noise_dbm, scenario.radio.carrier_sense_dbm) == (-94, -82)
    assert scenario.links == field.plain.links
    assert faint_dbm == -94 + 4.6
    assert any("1 of 3 pairs" in note and "-89.4 dBm" in note for note in notes)
    scenario, notes, _ = field.survey(-100, noise_dbm=-90, margin_db=6)
    assert InterferenceModel(scenario).signal_dbm("c", "a", 2) == -100
    assert any("too weak" in note and "b - c" in note for note in notes)


def test_a_scenarios_own_radio_and_what_it_knew_of_faint_pairs_are_kept():
    radio = {"noise_dbm": -100, "margin_db": 1, "rates": [{"mbps": 10, "sinr_db": 9}]}
    signals = [{"from": "a", "to": "c", "dbm": -110}, {"from": "a", "to": "b", "dbm": -30, "channel": 1}]
    field = heard_at("abc", {"ab": -60, "ba": -60}, radio=radio, signals=signals, hears=[("b", "a")])
    scenario = field.survey().scenario
    assert (scenario.radio, scenario.hears) == (field.scenario.radio, (("a", "b"),))
    assert [InterferenceModel(scenario).signal_dbm(*way, 1) for way in ("ab", "ca", "bc")] == [-60, -110, -91]


def test_nodes_that_report_no_strength_or_took_no_part_stay_pairwise():
    dbm = {"ab": -60, "ba": -60, "cb": -70}
    scenario = heard_at("abcde", dbm, delivery={"bc": 1, "cd": 1, "dc": 1}, absent="e").survey().scenario
    model = InterferenceModel(scenario)
    assert model.signal_dbm("b", "c", 1) == -70
    assert model.link_mbps("c", "d", 1) == 6
    assert {a + b for a, b in scenario.hears} == {"cd", "ae", "be", "ce", "de"}


def test_with_no_strengths_no_signals_are_written():
    field = Field("abc", {"ab": 1, "ba": 1, "bc": 0.2})
    assert field.survey(-100, noise_dbm=-90) == (field.plain, [], None)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--rates=802.11z"], "--rates: there is no rate table '802.11z'"),
        (["--noise=nan"], "--noise: "),
        (["--faint=500"], "--faint takes"),
        (["--no-signals", "--margin=2"], "--margin cannot go with --no-signals"),
    ],
)
def test_bad_flags_are_refused_before_the_wait(tmp_path, fairmesh, flags, cause):
    (tmp_path / "nodes.json").write_text(json.dumps(unknown_mesh("ab")))
    done = fairmesh("discover", tmp_path / "nodes.json", "-o", tmp_path / "out.json", "--bind=127.0.0.1:0", *flags)
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.fixture
def discover(tmp_path, start):
    (tmp_path / "nodes.json").write_text(json.dumps(unknown_mesh("abc")))

    def run(*flags):
        flags = ["-o", tmp_path / "measured.json", "--bind=127.0.0.1:0", "--first-start", "--json", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = start("fairmesh", "discover", tmp_path / "nodes.json", *flags, **pipes)
        return process, process.stderr.readline().split()[-1]

    return run


def test_unmodified_agents_give_a_scenario_that_can_be_planned(tmp_path, discover, start, fairmesh):
    process, endpoint = discover("--rounds=2", "--slot-us=200000", "--guard-us=50000")
    for node, air in zip("abc", ("near", "near", "far"), strict=True):
        setting = f"--set=air_folder={tmp_path / air}"
        start("fairmesh-agent", "--controller", endpoint, "--node", node, "--profile=emulated", setting)
    pairs = json.loads(process.communicate()[0])["pairs"]
    assert {pair["a"] + pair["b"]: pair["verdict"] for pair in pairs} == {"ab": "link", "ac": "apart", "bc": "apart"}
    plan = json.loads(fairmesh("plan", tmp_path / "measured.json", "--json").stdout)
    assert plan["frame"]["bandwidth_mbps"]["b"] > 0
    assert plan["unreachable"] == ["c"]


@pytest.mark.parametrize("interrupted", [False, True])
def test_nothing_is_written_if_nothing_was_measured(tmp_path, discover, interrupted):
    process, _ = discover(f"--wait={600 if interrupted else 0}")
    if interrupted:
        process.send_signal(signal.SIGINT)
    assert process.wait() == (130 if interrupted else 1)
    assert interrupted or "its agent never reported" in process.stderr.read()
    assert [path.name for path in tmp_path.iterdir()] == ["nodes.json"]
