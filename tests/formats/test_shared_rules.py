"""The rules that all readers share, in the cases that only some formats can hold."""

import json

import pytest

from fairmesh.formats.activity import read_activity

DEGREES = [{"id": f"n{n}", "x": 11.5751 + n / 1000, "y": 48.1374} for n in range(3)]
CHANNEL = {"id": 1, "capacity_mbps": 11, "range_m": 500, "interference_range_m": 900}


def ids(scenario):
    return [node.id for node in scenario.nodes]


@pytest.mark.parametrize("gap", ["", "-", "n/a"])
@pytest.mark.parametrize("heading", ["network_address", "ip", "Gerät"])
def test_a_full_column_is_the_id_where_some_nodes_have_no_mac(read, notices, heading, gap):
    text = f"{heading},x,y,mac\na.lab,0,0,{gap}\nb.lab,4,0,02:00:00:00:00:02\nc.lab,8,0,{gap}"
    scenario = read(f"{text}\nc.lab,8,0,{gap}", gateways="02:00:00:00:00:02")
    assert (ids(scenario), scenario.nodes[1].gateway) == (["a.lab", "b.lab", "c.lab"], True)
    assert any("'mac' has gaps" in notice for notice in notices)


def test_a_full_address_is_the_id_where_some_nodes_have_no_name(read):
    scenario = read("name,ip,x,y\nroof,10.0.0.1,0,0\n,10.0.0.2,40,0", gateways="roof")
    assert (ids(scenario), scenario.nodes[0].label) == (["10.0.0.1", "10.0.0.2"], "roof")


def test_an_empty_id_names_its_column(refusal):
    assert "line 3: the id is empty in column 2" in refusal("note,id,x,y\nold,a,0,0\nnew,,4,0")


def test_names_in_a_file_of_links_alone(read, notices):
    text = "from,to\nold mill,1-11\nOld_Mill,11-1\n02:AB:00:00:00:01,NA\n02ab00000001,1-11\nlost,N/A"
    assert ids(read(text, gateways="auto")) == ["old mill", "1-11", "Old_Mill", "11-1", "02:AB:00:00:00:01", "NA"]
    told = "\n".join(notices)
    assert "different nodes (1): ('old mill', 'Old_Mill')" in told
    assert "an end missing (1): 'lost'-'N/A'" in told
    assert '"no value" are nodes (1)' in told


@pytest.mark.parametrize(
    ("column", "radio", "wire"), [("vpn", "no", "yes"), ("wireless", "1", "0"), ("status", "60GHz", "fiber")]
)
def test_other_columns_that_state_a_medium(read, column, radio, wire):
    rows = [{"from": "hall", "to": "mill", column: radio}, {"from": "mill", "to": "farm", column: wire}]
    table = "\n".join(",".join(cells) for cells in (rows[0], *(row.values() for row in rows)))
    for content in (table, json.dumps(rows)):
        assert [(link.a, link.b) for link in read(content, gateways="hall").links] == [("hall", "mill")]


@pytest.mark.parametrize("heading", ["x,y", "pos_x,pos_y", "X (deg),Y (deg)"])
def test_only_a_unit_in_the_heading_rules_out_degrees(read, refusal, heading):
    rows = "".join(f"\n{node['id']},{node['x']:.4f},{node['y']}" for node in DEGREES)
    assert "look like degrees" in refusal(f"id,{heading}{rows}")
    assert read(f"id,x (m),y (m){rows}", gateways="n0").nodes[0].x == 11.5751


def test_json_may_state_the_unit_of_x_and_y(read):
    links = [{"source": "n0", "target": "n1"}]
    assert read({"graph": {"crs": "EPSG:4326"}, "nodes": DEGREES, "links": links}, gateways="n0").origin.lat == 48.1374
    nodes = [{"id": node["id"], "x_m": node["x"], "y_m": node["y"]} for node in DEGREES]
    assert read({"nodes": nodes, "links": links}, gateways="n0").nodes[0].x == 11.5751


def test_degrees_are_found_among_many_nodes_at_zero(refusal):
    unplaced = [{"id": f"u{n}", "x": 0, "y": 0} for n in range(5)]
    assert "look like degrees" in refusal(json.dumps(unplaced + DEGREES))


def test_degrees_in_a_file_with_a_scenarios_keys(read, refusal, notices):
    assert "look like degrees" in refusal({"nodes": DEGREES, "links": [{"a": "n0", "b": "n1"}]})
    assert read({"nodes": DEGREES, "channels": [CHANNEL]}, gateways="n0").nodes[0].x == 11.5751
    assert any("look like degrees" in notice for notice in notices)


def test_whole_numbers_with_a_point_in_a_scenario(read):
    def scenario(one):
        nodes = [{"id": "a", "gateway": True, "radios": one, "channels": [one]}, {"id": "b"}]
        links = [{"a": "a", "b": "b", "delivery": {str(one): 0.5}}]
        return read({"version": one, "channels": [CHANNEL | {"id": one}], "nodes": nodes, "links": links})

    assert scenario(1.0) == scenario(1)


def test_whole_numbers_with_a_point_in_tables(read, tmp_path):
    assert ids(read("1.0,0,0\n2.0,40,0\n3.0,90,5", gateways="1")) == ["1", "2", "3"]
    (tmp_path / "busy.csv").write_text("time_s,busy\n0,0.0\n1,1.0\n2,0.0")
    assert read_activity(tmp_path / "busy.csv") == ((1, 2),)


def test_a_pair_whose_signal_is_kept_is_not_called_skipped(read, notices):
    scenario = read("from,to,pdr,rssi\nhall,mill,0.9,-60\nhall,farm,0,-91", gateways="hall", signals=True)
    assert "farm" in {signal.receiver for signal in scenario.signals}
    assert not [notice for notice in notices if "skipped" in notice]
