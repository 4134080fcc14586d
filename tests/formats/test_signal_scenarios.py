"""Scenarios with `radio` and `signals`: what is refused, what is noted, and what is written."""

import json

import pytest
from jsonschema import Draft202012Validator

from fairmesh.formats import read_scenario
from fairmesh.formats.attributes import apply_attributes
from fairmesh.formats.scenario import scenario_schema, scenario_to_dict
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Observed, with_observed
from fairmesh.model.signals import RATE_TABLES, Signal
from fairmesh_agent.common.errors import InputError

RADIO = {"noise_dbm": -94, "rates": "802.11a"}
LOSS = {"power_dbm": 16, "path_loss": {"exponent": 3, "reference_db": 46.7}}
SIGNAL = {"from": "roof", "to": "shed", "dbm": -70}
CHANNEL = {"id": 1, "capacity_mbps": 54}
NODES = [{"id": "roof", "gateway": True}, {"id": "shed"}]
PLACED = [node | {"x": 30 * number, "y": 0} for number, node in enumerate(NODES)]
MESH = {"channels": [CHANNEL], "nodes": NODES, "radio": RADIO, "signals": [SIGNAL]}
MODELLED = MESH | {"nodes": PLACED, "radio": RADIO | LOSS, "signals": []}
LINK = {"a": "roof", "b": "shed"}


def radio(**fields):
    return {"radio": RADIO | fields}


def rates(*mbps):
    return radio(rates=[{"mbps": one, "sinr_db": 5} for one in mbps])


def crowd(count):
    return {"nodes": [*PLACED, *({"id": str(number), "x": number, "y": 9} for number in range(count - 2))]}


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (MESH | {"radio": None}, "signals: needs radio"),
        (MESH | {"signals": []}, "radio: has no path_loss and there are no signals"),
        (MESH | {"signals": [SIGNAL | {"to": "shod"}]}, "signals[0].to: there is no node 'shod'; did you mean 'shed'"),
        (MESH | {"signals": [SIGNAL | {"to": "roof"}]}, "signals[0]: is from 'roof' to itself"),
        (MESH | {"signals": [SIGNAL | {"channel": 2}]}, "signals[0].channel: there is no channel 2"),
        (MESH | {"signals": [SIGNAL, SIGNAL | {"dbm": -60}]}, "signals[1]: duplicate signal: signals[0]"),
        (MESH | {"signals": [SIGNAL | {"dbm": -700}]}, "signals[0].dbm: must be at least -200"),
        (MESH | {"signals": [{"form": "roof", "to": "shed", "dbm": -70}]}, "form: unknown key; did you mean 'from'"),
        (MESH | {"signals": [{"sender": "roof", "to": "shed", "dbm": -70}]}, "signals[0]."),
        (MESH | radio(rates="802.11"), "radio.rates: there is no rate table '802.11'"),
        (MESH | radio(rates=[{"mbps": "6", "sinr_db": 5}]), "radio.rates[0].mbps: must be a number"),
        (MESH | radio(rates=[{"mbps": 6, "sinr": 5}]), "rates[0].sinr: unknown key; did you mean 'sinr_db'"),
        (MESH | rates(), "radio.rates: must not be empty"),
        (MESH | rates(*range(1, 66)), "radio.rates: must have at most 64 items"),
        (MESH | rates(6, 6), "radio.rates[1]: duplicate rate"),
        (MESH | rates(1e-4, 1e3) | {"channels": [CHANNEL | {"capacity_mbps": 1e3}]}, "mbps: must be at least 0.001"),
        (MESH | rates(0.01, 54) | {"links": [LINK | {"delivery": 0.001}]}, "delivery: leaves the link 1e-05 Mb/s"),
        (MESH | {"max_unlisted_nodes": 1}, "max_unlisted_nodes: an unlisted node could have no link"),
        (MESH | {"primary_users": [{"x": 0, "y": 0, "channel": 1}]}, "primary_users[0].range_m: is missing"),
        (MESH | {"events": [{"at_s": 1, "do": "link", "a": "roof", "b": "roof", "dbm": -9}]}, "'roof' to itself"),
        (MODELLED | radio(path_loss=LOSS["path_loss"]), "radio.power_dbm: is missing, and path_loss needs it"),
        (MODELLED | radio(power_dbm=16, path_loss={"exponent": 3}), "channels[0].frequency_mhz: is missing"),
        (MODELLED | {"nodes": NODES}, "nodes[0] (node 'roof'): has no position"),
        (MODELLED | {"nodes": NODES, "links": [LINK]}, "nodes[0] (node 'roof'): has no position"),
        (MODELLED | crowd(2001), "nodes: there may be 2,001 nodes, and with radio the limit is 2,000"),
        (
            MODELLED
            | crowd(2000)
            | radio(power_dbm=16, path_loss={"exponent": 3})
            | {"channels": [CHANNEL | {"id": n, "frequency_mhz": 5000 + n} for n in range(9)]},
            "channels: 9 of them differ in their signals, and with 2,000 nodes the limit is 8",
        ),
    ],
)
def test_a_contradiction_is_refused_with_place_and_cause(refusal, mesh, message):
    assert message in refusal(mesh)


@pytest.mark.parametrize(
    ("mesh", "notice"),
    [
        (MESH | {"channels": [CHANNEL | {"range_m": 100}]}, "ranges of channels"),
        (MESH | radio(power_dbm=16), "count only with path_loss (1): power_dbm"),
        (MESH | radio(**LOSS), "path loss for nodes that have no position (2)"),
        (MESH | {"events": [{"at_s": 1, "do": "move", "node": "shed", "x": 0, "y": 0}]}, "moves on entries of signals"),
        (MESH | {"links": [LINK], "signals": [SIGNAL | {"dbm": -90}]}, "too weak for any rate carry nothing (1)"),
        (
            {"nodes": [PLACED[0] | {"abilities": [{"rates_mbps": [6]}]}], "channels": [CHANNEL], "links": []},
            "rates_mbps",
        ),
    ],
)
def test_a_setting_that_has_no_effect_is_noted(read, notices, mesh, notice):
    read(mesh)
    assert len(notices) == 1
    assert notice in notices[0]


def test_positions_and_signals_may_come_from_different_files(tmp_path, notices):
    (tmp_path / "mesh.json").write_text(json.dumps(MESH | radio(**LOSS)))
    (tmp_path / "nodes.csv").write_text("id,x,y\nroof,0,0\nshed,30,0\n")
    scenario = read_scenario(tmp_path / "mesh.json", tmp_path / "nodes.csv", on_notice=notices.append)
    assert ([node.x for node in scenario.nodes], len(scenario.signals), scenario.links) == ([0, 30], 1, None)
    assert not any("no position" in notice for notice in notices)


def test_an_interference_range_still_serves_primary_users(read, notices):
    users = {"primary_users": [{"x": 40, "y": 0, "channel": 1}], "channels": [CHANNEL | {"interference_range_m": 20}]}
    assert read(MODELLED | users).free_channels() == {"roof": {1}, "shed": set()}
    assert not notices


@pytest.mark.parametrize("name", RATE_TABLES)
def test_a_named_table_is_written_out_and_reads_back(read, notices, name):
    mesh = MESH | radio(rates=name, fading={"sigma_db": 2}) | {"signals": [SIGNAL, SIGNAL | {"channel": 1}]}
    written = scenario_to_dict(scenario := read(mesh))
    assert {rate["mbps"]: rate["sinr_db"] for rate in written["radio"]["rates"]} == RATE_TABLES[name]
    assert written["signals"] == mesh["signals"]
    assert read(written) == scenario
    assert not notices
    schema = Draft202012Validator(scenario_schema())
    assert schema.is_valid(mesh)
    assert schema.is_valid(written)
    assert not schema.is_valid(mesh | radio(rates=name + "x"))


def test_the_example_in_toml_is_the_same_in_json(read, notices, checkout):
    scenario = read((checkout / "examples/signals.toml").read_text(), "mesh.toml")
    assert scenario.signals[2] == Signal(sender="hostel", receiver="canteen", dbm=-78, channel=40)
    assert read(scenario_to_dict(scenario)) == scenario
    assert not notices


def test_every_part_of_radio_is_an_attribute(read):
    values = {"radio/rates": "802.15.4", "radio/fading/sigma_db": "3", "radio/margin_db": "0", "signals/*/dbm": "-50"}
    changed, _ = apply_attributes(read(MESH), Policy(), values)
    wanted = radio(rates="802.15.4", fading={"sigma_db": 3}, margin_db=0) | {"signals": [SIGNAL | {"dbm": -50}]}
    assert changed == read(MESH | wanted)
    with pytest.raises(InputError, match="coherence_s=1: needs sigma_db as well"):
        apply_attributes(read(MESH), Policy(), {"radio/fading/coherence_s": "1"})
    with pytest.raises(InputError, match="the scenario has no radio"):
        apply_attributes(read({"nodes": PLACED}), Policy(), {"radio/margin_db": "1"})


def test_a_measurement_that_no_longer_fits_the_scenario_is_left_out(read):
    stale = [SIGNAL | {"channel": 9}, SIGNAL | {"to": "gone"}, SIGNAL | {"to": "roof"}]
    scenario = with_observed(read(MESH), Observed(signals=[*stale, SIGNAL | {"dbm": -60}]))
    assert [signal.dbm for signal in scenario.signals] == [-60]
    assert not list(scenario_faults(scenario))


def test_a_gateway_is_picked_for_each_island_that_the_signals_make(read):
    nodes = [{"id": name} for name in ("barn", "roof", "shed", "yard")]
    signals = [SIGNAL, SIGNAL | {"to": "yard"}, SIGNAL | {"to": "barn", "dbm": -92}]
    scenario = read(MESH | {"nodes": nodes, "signals": signals}, gateways="auto")
    assert [node.id for node in scenario.nodes if node.gateway] == ["barn", "roof"]
