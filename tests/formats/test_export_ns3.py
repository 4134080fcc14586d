"""The ns-3 export. Its program is compiled once, and then runs every plan."""

import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from benchmarks.ns3_program import DECODED_SNR_DB, Ns3, by_ranges, is_installed, with_wifi_overheads
from fairmesh.cli import application
from fairmesh.formats import read_scenario
from fairmesh.formats.exporters import Export, render
from fairmesh.model.plan import Cell, Frame, Ideal, Plan, Route
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh.run.fixed_plan import run_plan
from fairmesh_agent.common.errors import InputError
from system import lacks

RADIO = {"noise_dbm": -94, "rates": "802.11a"}
CHANNELS = [
    {"id": 1, "capacity_mbps": 54, "frequency_mhz": 5180},
    {"id": 2, "capacity_mbps": 54, "frequency_mhz": 5200},
]
NAMES = [
    ')plan"; int x = 1 / 0; //',
    "a b\\\n",
    "%41 %s %n",
    "end",
    "caf\u00e9 \u202e\U0001f4e1",
    "@PLAN@",
    "#",
    "\x1b[2J",
]


def mesh(signals, radio=RADIO, channels=CHANNELS, **nodes):
    """A node whose name starts with g is a gateway."""
    names = dict.fromkeys(name for ends in signals for name in ends[:2])
    return {
        "radio": radio,
        "channels": channels,
        "nodes": [{"id": name, "gateway": name[0] == "g", **nodes.get(name, {})} for name in names],
        "signals": [dict(zip(("from", "to", "channel"), ends, strict=False), dbm=dbm) for ends, dbm in signals.items()],
    }


def scenario_of(*arguments, **options):
    return Scenario.model_validate(mesh(*arguments, **options))


def by_hand(slots, *paths, guard_us=2000):
    """Each slot lists (a, b, channel, Mb/s). Nothing checks that they can share the air."""
    cells = tuple(tuple(Cell(a, b, channel, 0, 0).at(mbps) for a, b, channel, mbps in slot) for slot in slots)
    frame = Frame({path[0]: 50.0 for path in paths}, (), 20_000, guard_us, cells)
    routes = {path[0]: (Route(tuple(path), 50.0),) for path in paths}
    return Plan("mmba", "exhaustive", "heuristic", None, 0.0, (), Ideal({}, (), ()), frame, routes)


def plan_of(scenario):
    return Planner(scenario).plan(Policy(slots=50), scenario.free_channels())


def losses(result):
    return [link["loss_percent"] for link in result["links"]]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    """The export of a mesh with awkward names, built by the command in its own heading."""
    if not is_installed():
        lacks("needs g++ and libns3-dev: run `make system-packages`")
    scenario, source = scenario_of({("g", name): -60 for name in NAMES}), tmp_path_factory.mktemp("ns3") / "plan.cc"
    source.write_text(text := render(Export(scenario, plan_of(scenario), source, print), "ns3")[source], "utf-8")
    command = next(line for line in text.splitlines() if "g++" in line).split()[1:]
    subprocess.run([*command, "-Wall", "-Werror"], cwd=source.parent, check=True)
    return source.with_suffix("")


@pytest.fixture
def ns3(program):
    return Ns3(program.parent)


@pytest.fixture
def export(tmp_path, monkeypatch):
    """Plan a mesh and export it, as a user does."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words):
        return CliRunner().invoke(application(list(words)), words, catch_exceptions=False)

    def plan_and_export(content, *flags, air=None):
        Path("mesh.json").write_text(json.dumps(content))
        Path("air.json").write_text(json.dumps(air))
        Path("plan.json").write_text(invoke("plan", "mesh.json", "--json").stdout)
        flags = (*flags, "--air", "air.json") if air else flags
        return " ".join(invoke("export", "plan.json", "--format", "ns3", "-o", "plan.cc", *flags).stderr.split())

    return plan_and_export


def test_an_export_runs_by_itself_and_keeps_any_name(program):
    result = json.loads(subprocess.check_output([program, "--json", "--frames=1"]))
    assert set(result["routers"]) == set(NAMES)
    assert all(0.8 < router["mbps"] / router["planned_mbps"] < 0.9 for router in result["routers"].values())
    table = subprocess.check_output([program, "--frames=1"], text=True)
    assert "caf\u00e9" in table and "\x1b" not in table and "frames arrived" in table
    for flag in ("--plan=missing.cc", "--frames=0", "--errorModel=ns3::Node"):
        refused = subprocess.run([program, flag], capture_output=True, text=True)
        assert (refused.returncode, refused.stdout, refused.stderr.count("\n")) == (2, "", 1)


@pytest.mark.parametrize("case", ["signal-12", "signal-20-table"])
def test_frames_arrive_and_routers_get_what_the_emulator_gives(ns3, checkout, case):
    scenario = with_wifi_overheads(read_scenario(checkout / f"benchmarks/cases/{case}.json"))
    plan = plan_of(scenario)
    result, both_ways = (ns3.run(scenario, plan, "--frames=2", *flags) for flags in ([], ["--uploadShare=0.5"]))
    assert all(run["arrived"] >= 0.98 * run["sent"] > 0 for run in (result, both_ways))
    assert all(one["down_mbps"] == pytest.approx(one["up_mbps"], rel=0.3) for one in both_ways["routers"].values())
    delivered_mbps = {name: router["mbps"] for name, router in result["routers"].items()}
    assert delivered_mbps == pytest.approx(run_plan(plan, scenario).delivered_mbps, rel=0.1)


def test_two_cells_forced_onto_one_channel_both_lose_frames(ns3):
    scenario = scenario_of({("a", "g1"): -60, ("b", "g2"): -60, ("a", "g2"): -70, ("b", "g1"): -70})
    apart, together = (
        ns3.run(scenario, by_hand([[("a", "g1", 1, 54), ("b", "g2", channel, 54)]], ["a", "g1"], ["b", "g2"]))
        for channel in (2, 1)
    )
    assert losses(apart) == [0, 0]
    assert min(losses(together)) > 50


def test_signals_under_ns3s_default_sensitivity_add_up(ns3):
    def loss_beside(count):
        others = [(f"r{number}", f"g{number}") for number in range(count)]
        signals = {("a", "g"): -69.5} | dict.fromkeys(others, -50) | {(sender, "g"): -102 for sender, _ in others}
        plan = by_hand([[("a", "g", 1, 54), *((*ends, 1, 6) for ends in others)]], ["a", "g"], *others)
        return losses(ns3.run(scenario_of(signals), plan))[0]

    assert loss_beside(1) < 3 and loss_beside(10) > 90


@pytest.mark.parametrize(("sinr_db", "least", "most"), [(26, 0, 1), (20, 90, 100)])
def test_a_receiver_leaves_another_links_frame_which_still_interferes(ns3, sinr_db, least, most):
    scenario = scenario_of({("a", "g1"): -50, ("b", "g2"): -50, ("b", "g1"): -50 - sinr_db})
    plan = by_hand([[("a", "g1", 1, 54), ("b", "g2", 1, 6)]], ["a", "g1"], ["b", "g2"])
    assert least <= losses(ns3.run(scenario, plan, "--frames=50"))[0] <= most
    assert losses(ns3.run(scenario, plan, "--frames=50", "--captureUs=0"))[0] > 3


def test_a_relay_passes_on_only_what_it_got_on_that_channel(ns3):
    scenario = scenario_of({("a", "b"): -60, ("a", "b", 2): -92, ("b", "g"): -60})
    good, bad = (
        ns3.run(scenario, by_hand([[("a", "b", channel, 54)], [("b", "g", 1, 54)]], "abg")) for channel in (1, 2)
    )
    assert good["min_mbps"] > 15
    assert bad["routers"]["a"]["mbps"] == 0
    assert [(link["sent"] > 0, link["loss_percent"]) for link in bad["links"]] == [(True, 100), (False, 0)]


@pytest.mark.parametrize(("retune_us", "share"), [(0, 1 - 250 / 20_000), (5000, 0.75)])
def test_a_retune_that_outlasts_the_guard_shortens_the_turn(ns3, retune_us, share):
    scenario = scenario_of({("a", "g"): -60}, a={"abilities": [{"retune_us": retune_us}]})
    plan = by_hand([[("a", "g", 1, 54)], [("a", "g", 2, 54)]], "ag", guard_us=0)
    assert ns3.run(scenario, plan)["min_mbps"] == pytest.approx(share * 12_000 / 264, rel=0.01)


def test_a_slow_radio_that_keeps_its_channel_loses_no_time(ns3):
    scenario = scenario_of({("a", "g"): -60}, a={"abilities": [{"retune_us": 1_000_000}]})
    plan = by_hand([[("a", "g", 2, 54)], []], "ag")
    assert ns3.run(scenario, plan)["min_mbps"] == pytest.approx(0.45 * 12_000 / 264, rel=0.01)


@pytest.mark.parametrize(
    "nodes",
    [
        {"a": {"abilities": [{"rate_mbps": 20, "frame_overhead_us": 50}]}},
        {"a": {"abilities": [{"frame_overhead_us": 200, "max_frame_bytes": 333, "latency_us": 500}]}},
    ],
)
def test_caps_and_overheads_hold(ns3, nodes):
    scenario = scenario_of({("a", "g"): -60}, **nodes)
    plan = plan_of(scenario)
    assert ns3.run(scenario, plan, "--frames=1")["min_mbps"] == pytest.approx(plan.frame.bandwidth_mbps["a"], rel=0.05)


def test_a_gateway_takes_no_more_than_its_uplink(ns3):
    scenario = scenario_of({("a", "g"): -60}, g={"uplink_mbps": 5})
    result = ns3.run(scenario, by_hand([[("a", "g", 1, 54)]], "ag"), "--frames=100")
    assert result["min_mbps"] == pytest.approx(5, rel=0.01)


def test_a_plan_by_ranges_meets_the_interference_that_it_did_not_know(ns3):
    air = scenario_of({("a", "g1"): -67, ("b", "g2"): -67} | {(x, y): -91 for x in ("a", "g1") for y in ("b", "g2")})
    air = air.model_copy(update={"radio": air.radio.model_copy(update={"margin_db": 0}), "channels": air.channels[:1]})
    ranges = by_ranges(air, DECODED_SNR_DB)
    assert min(losses(ns3.run(ranges, plan_of(ranges), "--frames=1", air=air))) > 10
    assert max(losses(ns3.run(air, plan_of(air), "--frames=1"))) < 2


PAIR = mesh({("a", "g"): -60})
RANGES = {"channels": CHANNELS, "nodes": PAIR["nodes"], "links": [{"a": "a", "b": "g"}]}


def test_the_air_of_another_scenario_is_exported(export):
    export(RANGES, "--upload-share", "0.25", air=mesh({("a", "g"): -61.5}))
    assert "uploadShare = 0.25," in Path("plan.cc").read_text()
    assert "signal 0 g a -61.500" in Path("plan.cc").read_text()


@pytest.mark.parametrize(
    ("content", "flags", "air", "message"),
    [
        (RANGES, (), None, "plan.json: ns-3 needs signal strengths.*--air FILE"),
        (RANGES, (), RANGES, "plan.json on air.json: the scenario of --air has no `radio`"),
        (RANGES, (), mesh({("b", "g"): -60}), "uses node 'a', which the scenario of --air does not have"),
        (RANGES, (), PAIR | {"channels": CHANNELS[1:]}, "uses channel 1, which"),
        (RANGES, ("-o", "air.json"), PAIR, "air.json: is the input"),
        (RANGES, ("--format", "emane"), PAIR, "--air is for --format ns3"),
        (PAIR | {"radio": RADIO | {"rates": [{"mbps": 0.25, "sinr_db": 1}]}}, (), None, "send at 0.25 Mb/s on channel"),
    ],
)
def test_what_ns3_cannot_run_is_refused(export, content, flags, air, message):
    with pytest.raises(InputError, match=message):
        export(content, *flags, air=air)
    assert not Path("plan.cc").exists()


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        ({}, "give the radios a frame_overhead_us of 50"),
        ({"radio": RADIO | {"fading": {"sigma_db": 2}}}, "the fading is left out"),
        ({"radio": RADIO | {"rates": [{"mbps": 54, "sinr_db": 15}]}}, "needs more SINR .* at 54 Mb/s"),
        ({"channels": [one | {"frequency_mhz": 2407 + 5 * one["id"]} for one in CHANNELS]}, "1 and 2 overlap"),
        ({"channels": [{"id": 1, "capacity_mbps": 54}, CHANNELS[0] | {"id": 2}]}, "with their signals: 1 as 40"),
    ],
)
def test_what_differs_in_ns3_is_said(export, change, notice):
    assert re.search(notice, export(PAIR | change))


def test_the_other_formats_give_each_cell_its_own_rate():
    scenario, path = scenario_of({("a", "g"): -60}), Path("out")
    plan = by_hand([[("a", "g", 1, 54)], [("a", "g", 1, 12)]], "ag")
    job = Export(scenario, replace(plan, ideal=Ideal({"a": 50.0}, (), ())), path, lambda notice: None)
    schedule = render(job, "emane")[path]
    assert schedule.count('datarate="54000000"') == schedule.count('datarate="12000000"') == 2
    [link] = json.loads(render(job, "netjson")[path])["links"]
    assert link["properties"]["plan_supply_mbps"] == pytest.approx(0.9 * (54 + 12) / 2)
    assert link["properties"]["plan_rates_mbps"] == "12 54"


@pytest.mark.parametrize("kind", ["netjson", "geojson", "graphml"])
def test_signals_come_back_from_a_graph(tmp_path, kind):
    scenario, path = scenario_of({("a", "g"): -60, ("g", "a", 2): -70, ("b", "a"): -99}), tmp_path / f"mesh.{kind}"
    path.write_text(render(Export(scenario, plan_of(scenario), path, lambda notice: None), kind)[path])
    assert read_scenario(path, on_notice=print) == scenario.model_copy(update={"name": "mesh"})


@pytest.mark.parametrize("kind", ["emane", "csv"])
def test_a_format_with_no_place_for_signals_says_so(kind):
    scenario, notices = scenario_of({("a", "g"): -60}), []
    render(Export(scenario, plan_of(scenario), Path("out"), notices.append), kind)
    assert any("signals are left out" in notice for notice in notices)
