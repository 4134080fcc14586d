"""Tables of links and k7 traces, imported with --signals."""

import json
import runpy

import pytest

from fairmesh.formats import read_scenario
from fairmesh.formats.importing.mesh import import_files
from fairmesh_agent.common.errors import InputError

TRACE = """{"channels": [11, 12]}
datetime,src,dst,channel,mean_rssi,pdr
2018-01-11 16:00:00,a,b,11,-70,1
2018-01-11 16:00:10,b,a,11,-72,0.9
2018-01-11 16:00:20,a,b,12,-80,0.8
2018-01-11 16:00:30,b,a,12,-81,0.8
2018-01-11 17:00:00,a,b,11,-74,1
2018-01-11 17:00:20,a,b,12,-100,0
2018-01-11 17:00:30,a,c,11,-91,0.02
"""


@pytest.fixture
def imported(read):
    return lambda text, **options: read(text, "links.csv", signals=True, gateways="a", **options)


def signals_of(scenario):
    return {(one.sender, one.receiver, one.channel): one.dbm for one in scenario.signals}


def links_of(scenario):
    return {link.a + link.b: (link.capacity_mbps, link.delivery) for link in scenario.links}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("from,to,rssi\na,b,-70\na,b,-73\nb,a,-75\n", {}),
        ("Sender;Receiver;Signal (dBm)\na;b;-71,500\nb;a;\N{MINUS SIGN}75 dBm\nb;a;0\n", {}),
        ("from,to,dbm,reverse_dbm\na,b,-71.5,-75\n", {}),
        ("tx,rx,rx_power_dbm\na,b,-71.5\nb,a,-75\nb,a,n/a\n", {}),
        ("from,to,snr_db\na,b,22.5\nb,a,19\n", {}),
        ("from,to,signal,noise\na,b,30.5,8\nb,a,29,10\n", {}),
        ("a,b,-71.5\nb,a,-75\n", {}),
        ("7,a,b,-71.5,-94\n7,b,a,-75,-94\n", {"link_columns": "-,from,to,signal,noise"}),
    ],
)
def test_each_direction_gets_its_mean_however_the_table_spells_it(imported, text, options):
    scenario = imported(text, **options)
    assert signals_of(scenario) == {("a", "b", None): -71.5, ("b", "a", None): -75}
    assert (scenario.radio.noise_dbm, scenario.radio.fastest_mbps(99)) == (-94, 54)


def test_without_the_flag_a_strength_is_unused_even_if_it_is_unreadable(read, notices):
    scenario = read("from,to,rssi,channel\na,b,loud,x\n", "links.csv", gateways="a")
    assert scenario == read("from,to\na,b\n", "links.csv", gateways="a")
    assert any("not used (2): 'rssi', 'channel'" in notice for notice in notices)
    assert read(TRACE.replace("-70", "loud"), gateways="a").radio is None


def test_a_pair_still_disturbs_on_a_channel_where_it_was_not_measured(imported, notices):
    scenario = imported("from,to,channel,rssi,pdr\na,b,1,-60,1\na,b,6,-64,0.5\nb,c,6,-70,1\n")
    assert [(channel.id, channel.frequency_mhz) for channel in scenario.channels] == [(1, 2412), (6, 2437)]
    assert signals_of(scenario) == {("a", "b", 1): -60, ("a", "b", 6): -64, ("b", "c", 6): -70, ("b", "c", 1): -70}
    assert links_of(scenario) == {"ab": (None, {1: 1, 6: 0.25}), "bc": (None, {6: 1})}
    for assumed in ("rates of 802.11g", "-94 dBm", "its mean on the others", "other is the same", "no strength (1)"):
        assert any(assumed in notice for notice in notices), assumed


def test_only_a_pair_with_no_strength_interferes_outright(imported, tmp_path):
    scenario = imported("from,to,rssi,pdr\na,b,-60,1\na,c,-88,0.1\nb,c,,1\n")
    assert (links_of(scenario), scenario.hears) == ({"ab": (None, 1)}, (("b", "c"),))
    assert signals_of(scenario)["a", "c", None] == -88
    assert import_files([tmp_path / "links.csv"], signals=True, gateways="a").account().links.listed == 3


def test_a_measured_rate_caps_a_link_only_if_the_survey_tried_a_faster_one(imported):
    probes = "from,to,rate,pdr,rssi\na,b,6,1,-60\na,c,6,0.9,-80\n"
    assert links_of(imported(probes)) == {"ab": (None, 1), "ac": (None, 0.81)}
    assert links_of(imported(probes + "a,b,54,0.9,-60\na,c,54,0.2,-80\n")) == {"ab": (None, 0.81), "ac": (6, 0.81)}


def test_flags_win_over_the_file_and_the_file_over_defaults(imported):
    text = "from,to,rssi,noise\na,b,-60,-90\nb,a,-60,-91\na,c,-60,-99\n"
    assert imported(text).radio.noise_dbm == -91
    scenario = imported(text, noise_dbm=-100, rates="802.15.4")
    assert (scenario.radio.noise_dbm, scenario.radio.fastest_mbps(99), len(scenario.channels)) == (-100, 0.25, 16)


def test_a_scenario_among_the_files_keeps_its_radio_channels_and_signals(tmp_path, notices):
    mesh = {"channels": [{"id": 5, "capacity_mbps": 9}], "nodes": [{"id": "a", "gateway": True}, {"id": "b"}]}
    mesh |= {"radio": {"noise_dbm": -90, "rates": "802.11b"}, "signals": [{"from": "a", "to": "b", "dbm": -50}]}
    (tmp_path / "mesh.json").write_text(json.dumps(mesh))
    (tmp_path / "links.csv").write_text("from,to,rssi\nb,a,-60\nb,c,-70\n")
    scenario = read_scenario(tmp_path / "links.csv", tmp_path / "mesh.json", signals=True, on_notice=notices.append)
    assert (scenario.radio.noise_dbm, scenario.radio.fastest_mbps(99), len(scenario.channels)) == (-90, 11, 1)
    assert signals_of(scenario) == {("a", "b", None): -50, ("b", "c", None): -70}


def test_a_trace_gives_means_by_direction_and_channel_and_keeps_its_deliveries(imported, read):
    scenario = imported(TRACE)
    strong = {("a", "b", 11): -72, ("a", "b", 12): -80, ("b", "a", 11): -72, ("b", "a", 12): -81}
    assert signals_of(scenario) == strong | {("a", "c", 11): -91, ("a", "c", 12): -91}
    assert (scenario.radio.fastest_mbps(99), scenario.hears) == (0.25, ())
    assert scenario.links == read(TRACE, gateways="a").links


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("from,to,pdr\na,b,1\n", {}, "has no signal strengths for --signals"),
        ('{"channels": [], "nodes": [{"id": "a", "x": 0, "y": 0}]}', {}, "has no signal strengths for --signals"),
        ("from,to,rssi\na,b,loud\n", {}, "line 2: .*must be a number of dB or dBm, not 'loud'"),
        ("from,to,rssi\na,b,40\n", {}, "is not in dBm; if it is dB over the noise, call the column snr"),
        ("from,to,signal %\na,b,40\n", {}, "is a percentage"),
        ("from,to,rssi,channel\na,b,-60,1.5\n", {}, "must be a channel's number"),
        ("a,b,-60,-94\nb,a,-61,-95\n", {}, "unclear which column holds the signal.* from,to,signal,noise"),
        ("a,b,-60\nb,a,-61\n", {"link_columns": "from,to,rssi", "signals": False}, "is read only with --signals"),
        ("from,to,rssi\na,b,-60\n", {"rates": "802.11n"}, "--rates: there is no rate table"),
        ("from,to,rssi\na,b,-60\n", {"noise_dbm": 94}, "--noise: must be from -200 to below 0"),
        ("from,to,rssi\na,b,-60\n", {"rates": "802.11a", "signals": False}, "are for --signals"),
        (TRACE.replace("-70", "loud"), {}, "line 3: mean_rssi: 'loud' is no strength in dBm"),
        (TRACE.replace("mean_rssi", "lqi"), {}, "needs one column 'mean_rssi'"),
    ],
)
def test_what_cannot_be_signals_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, "links.csv", gateways="a", **{"signals": True} | options)


def test_roofnet_is_planned_by_its_signals_to_the_judges_satisfaction(shared, fairmesh):
    columns = "rate:*00=1/*01=2/*02=5.5/*03=11,-,-,from,to,delivery,signal,noise"
    flags = ("--signals", "--rates", "802.11b", "--link-columns", columns, "--gateway", "auto", "--time-limit", "2")
    done = fairmesh("plan", shared / "meshes/roofnet-links.csv", *flags, "--allocator", "mmba", "--json")
    plan, judge = json.loads(done.stdout), runpy.run_path(str(shared / "check.py"))
    assert len(plan["scenario"]["signals"]) == 532
    assert not list(judge["plan_faults"](judge["Mesh"](plan["scenario"]), plan))
