import codecs
import json
import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh.formats import read_scenario
from fairmesh.formats.files import limits
from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.random_mesh import paper_channels, paper_scenario
from fairmesh.model.scenario import Node, Scenario
from fairmesh_agent.common.errors import InputError

ABSENT = object()
TOML = """\
name = "café"
events = [
  {at_s = 4, do = "policy", allocator = "mmba"},
  {at_s = 5, do = "node_down", node = "shed"},
]
[[channels]]
id = 1
capacity_mbps = 11
range_m = 500
interference_range_m = 1000
[[nodes]]
id = "roof"
x = 0
y = 0
gateway = true
[[nodes]]
id = "shed"
x = 300.5
y = 40
[[primary_users]]
x = 900
y = 0
channel = 1
active_s = [[2.0, 6.5]]
"""


def lab(changes=None):
    """The mesh of TOML, with the value at each dotted path replaced."""
    data = {
        "name": "café",
        "channels": [{"id": 1, "capacity_mbps": 11, "range_m": 500, "interference_range_m": 1000}],
        "nodes": [{"id": "roof", "x": 0, "y": 0, "gateway": True}, {"id": "shed", "x": 300.5, "y": 40}],
        "primary_users": [{"x": 900, "y": 0, "channel": 1, "active_s": [[2.0, 6.5]]}],
        "events": [{"at_s": 4, "do": "policy", "allocator": "mmba"}, {"at_s": 5, "do": "node_down", "node": "shed"}],
    }
    for path, value in (changes or {}).items():
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
        container = data
        for key in parents:
            container = container[key]
        if value is ABSENT:
            del container[last]
        else:
            container[last] = value
    return data


LAB = Scenario.model_validate(lab())
LINK = {"a": "roof", "b": "shed"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", [TOML, json.dumps(lab(), indent=1, ensure_ascii=False)], ids=["toml", "json"])
def test_every_way_of_saving_gives_the_same_scenario(read, notices, text, encoding, line_end):
    assert read(text.replace("\n", line_end).encode(encoding), "no-suffix") == LAB
    assert ["Windows-1252" in notice for notice in notices] == ([True] if encoding == "cp1252" else [])


def test_one_windows_byte_spoils_no_other_accent(read):
    scenario = read(TOML.encode().replace(b"roof", b"S\xfcd"), "mesh.toml")
    assert (scenario.name, scenario.nodes[0].id) == ("café", "Süd")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes.1.radio": 2}, "nodes[1].radio (node 'shed'): unknown key; did you mean 'radios'?"),
        ({"nodes.1.demand": 2}, "did you mean 'demand_mbps'?"),
        ({"nodes": ABSENT, "Nodes": []}, "Nodes: unknown key; did you mean 'nodes'?"),
        ({"network": {"los": 0.1}}, "network.los: unknown key; did you mean 'loss'?"),
        ({"links": [LINK | {"capacity": 1}]}, "links[0].capacity: unknown key; did you mean 'capacity_mbps'?"),
        ({"nodes.1.x": math.nan}, "nodes[1].x (node 'shed'): must be a finite number, not NaN"),
        ({"channels.0.range_m": -math.inf}, "channels[0].range_m: must be a finite number, not -Infinity"),
        ({"channels.0.range_m": -5}, "channels[0].range_m: must be more than 0, not -5"),
        ({"channels.0.id": 2**70}, "channels[0].id: is too large"),
        ({"channels.0.capacity_mbps": ABSENT}, "channels[0].capacity_mbps: is missing"),
        ({"channels.0.range_m": ABSENT}, "channels[0].range_m: is missing, and is needed where no links"),
        ({"channels": lab()["channels"] * 2}, "channels[1].id: duplicate id"),
        ({"nodes.1.radios": True}, "nodes[1].radios (node 'shed'): must be a whole number, not true"),
        ({"nodes.1.radios": 1.5}, "must be a whole number, not 1.5"),
        ({"nodes.1.radios": 0}, "must be at least 1, not 0"),
        ({"nodes.1.x": "300"}, "must be a number, not the text '300'"),
        ({"nodes.1.x": False}, "must be a number, not false"),
        ({"nodes.1.gateway": "no"}, "must be true or false"),
        ({"nodes.1.id": 7}, "nodes[1].id: must be text in quotes, not 7"),
        ({"nodes.1.id": ""}, "must not be empty"),
        ({"nodes.1.id": "\ud800"}, "half of a Unicode character"),
        ({"nodes.1.id": "n" * 201}, "limit of 200 characters"),
        ({"nodes.1.id": "roof"}, "nodes[1].id (node 'roof'): duplicate id: nodes[0] has it too"),
        ({"nodes.1": "shed"}, "nodes[1]: must be a table of keys and values"),
        ({"nodes": {"roof": {}}}, "nodes: must be a list"),
        ({"hears": [["roof", "shed"]] * 99 + [["roof", 1]]}, "hears[99][1]: must be text"),
        ({"nodes": []}, "there are no nodes"),
        ({"nodes.1.y": ABSENT}, "nodes[1] (node 'shed'): has x but no y"),
        ({"nodes.1": {"id": "shed"}}, "has no position"),
        ({"nodes.1.channels": [1, 9]}, "nodes[1].channels[1] (node 'shed'): there is no channel 9"),
        ({"nodes.0.gateway": False}, "no node is a gateway; mark one in the file, or name one as in --gateway"),
        ({"links": [LINK | {"b": "shad"}]}, "links[0].b: there is no node 'shad'; did you mean 'shed'?"),
        ({"links": [LINK | {"b": "roof"}]}, "links[0]: joins 'roof' to itself"),
        ({"links": [LINK, {"a": "shed", "b": "roof"}]}, "links[1]: duplicate link"),
        ({"hears": [["roof", "barn"]]}, "hears[0][1]: there is no node 'barn'"),
        ({"hears": [["roof", "shed", "roof"]]}, "hears[0]: must have 2 items"),
        ({"primary_users.0.channel": 2}, "primary_users[0].channel: there is no channel 2"),
        ({"primary_users.0.active_s": [[6, 2]]}, "active_s[0]: ends at 2 s, before it starts at 6 s"),
        ({"links": [LINK], "channels.0.interference_range_m": ABSENT}, "primary_users[0].range_m: is missing"),
        ({"events.0.allocator": ABSENT}, "events[0]: a policy event needs 'allocator' or 'mode_finder'"),
        ({"events.1.node": ABSENT}, "events[1]: a node_down event needs 'node'"),
        ({"events.1.node": "barn"}, "events[1].node: there is no node 'barn'"),
        ({"events.0.node": "shed"}, "events[0].node: has no meaning in a policy event"),
        ({"events.0.do": "reboot"}, "events[0].do: must be 'policy', "),
        ({"version": 2, "antennas": []}, "version: is 2, and this Fairmesh reads up to 1"),
        ({"version": True}, "version: must be the whole number 1"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cause(refusal, changes, message):
    assert message in refusal(lab(changes))


@pytest.mark.parametrize(
    ("name", "right", "wrong", "cause"),
    [
        ("mesh.toml", "x = 300.5", "x = nan", "nodes[1].x (node 'shed'): must be a finite number"),
        ("mesh.toml", "y = 40", "x = 41", "duplicate key"),
        ("mesh.toml", "y = 40", "y = 2024-01-01", "must be a number"),
        ("mesh.toml", 'node = "shed"', 'node = "barn"', "there is no node"),
        ("mesh.toml", "6.5]]", "0.5]]", "before it starts"),
        ("mesh.toml", 'id = "shed"', "id = shed", "is not valid TOML"),
        ("mesh.json", '"y": 40', '"x": 41', "nodes[1].x (node 'shed'): duplicate key"),
        ("mesh.json", '"node": "shed"', '"node": "barn"', "there is no node"),
        ("mesh.json", "300.5", "1e999", "must be a finite number"),
        ("mesh.json", "300.5", "'300'", "is not valid JSON"),
    ],
)
def test_the_line_is_the_one_with_the_mistake(refusal, name, right, wrong, cause):
    text = TOML if name.endswith("toml") else json.dumps(lab(), indent=1)
    line = text[: text.index(right)].count("\n") + 1
    message = refusal(text.replace(right, wrong), name)
    assert f", line {line}: " in message
    assert cause in message


UNREADABLE = {
    "empty": ("mesh.json", b"", "is empty"),
    "blank": ("mesh.json", codecs.BOM_UTF8 + b" \r\n", "is empty"),
    "image": ("mesh.json", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not text"),
    "spreadsheet": ("mesh.csv", b"PK\x03\x04", "save the table as XLSX or CSV"),
    "japanese": ("mesh.csv", "屋上、1,2".encode("cp932"), "save it as UTF-8"),
    "xml": ("mesh.kml", b"<?xml version='1.0'?><a/>", "is XML"),
    "list": ("mesh.json", b"[1]", "must be one JSON object"),
    "fenced": ("mesh.txt", b'```json\n{"nodes": []}\n```', "is not valid JSON"),
    "commented": ("mesh.geojson", b'// saved\n/* by hand */\n{"nodes": []}', "is not valid JSON"),
    "cut": ("mesh.json", b'{"nodes": [', "cut short"),
    "plan": ("mesh.json", b'{"ideal": {}, "frame": {}}', "is a plan"),
    "digits": ("mesh.json", b'{"version": ' + b"1" * 5000 + b"}", "too many digits"),
    "deep": ("mesh.json", b'{"a":' * 40 + b"1" + b"}" * 40, "limit of 32 levels"),
    "very deep": ("mesh.json", b'{"a":' + b"[" * 100_000, "limit of 32 levels"),
    "deep array": ("mesh.toml", b"a = " + b"[" * 100_000, "limit of 32 levels"),
    "deep key": ("mesh.toml", b"a." * 100_000 + b"a = 1", "limit of 32 levels"),
    "nodes": ("mesh.json", {"nodes": [{}] * 20_001}, "20,001 nodes, and the limit is 20,000"),
    "many nodes": ("mesh.json", b'{"collection": [{"nodes": [' + b"1," * 500_000 + b"1]}]}", "500,001 nodes"),
    "values": ("mesh.json", b'{"a": [' + b"[]," * 1_000_000, "limit of 2,000,000 values"),
    "long toml": ("mesh.toml", b"#" * (limits.MAX_TOML_BYTES + 1), "limit of 1 MiB"),
}


@pytest.mark.parametrize(("name", "content", "cause"), UNREADABLE.values(), ids=UNREADABLE)
def test_a_file_that_is_no_scenario_or_past_a_limit_is_refused(refusal, name, content, cause):
    assert cause in refusal(content, name)


def test_a_folder_a_missing_file_and_an_endless_one_are_refused(tmp_path):
    for path, cause in [(tmp_path, "is a folder"), (tmp_path / "no", "No such file"), ("/dev/zero", "limit of 32 MiB")]:
        with pytest.raises(InputError, match=cause):
            read_scenario(path)


def test_no_channels_means_the_papers_with_a_warning(tmp_path):
    (tmp_path / "mesh.json").write_text(json.dumps(lab({"channels": ABSENT})))
    with pytest.warns(UserWarning, match="names no channels"):
        assert read_scenario(tmp_path / "mesh.json").channels == paper_channels(5)


def test_listed_links_need_neither_positions_nor_ranges(read):
    nodes = [{"id": "roof", "gateway": True}, {"id": "shed", "radios": 3.0}]
    scenario = read({"channels": [{"id": 1, "capacity_mbps": 11}], "nodes": nodes, "links": [LINK]})
    assert scenario.nodes[1] == Node(id="shed", radios=3)


def test_named_gateways_join_the_marked_ones(read, refusal):
    assert [node.gateway for node in read(lab(), gateways=["shed"]).nodes] == [True, True]
    assert "--gateway: there is no node 'sheds'; did you mean 'shed'?" in refusal(lab(), gateways=["sheds"])


def test_a_scenario_built_in_python_meets_the_same_rules():
    twice = LAB.model_copy(update={"nodes": (*LAB.nodes, LAB.nodes[1])})
    assert not list(scenario_faults(LAB))
    assert [f"{place}: {cause}" for place, cause in scenario_faults(twice)] == [
        "nodes[2].id (node 'shed'): duplicate id: nodes[1] has it too"
    ]


@pytest.mark.parametrize("scenario", [LAB, LAB.model_copy(update={"links": ()}), paper_scenario(7, seed=1)])
def test_a_written_scenario_has_no_nulls_and_reads_back(read, scenario):
    written = scenario_to_dict(scenario)
    assert "null" not in json.dumps(written)
    assert read(written, f"{scenario.name}.json") == scenario


PATHS = ["version", "name", "channels", "channels.0", "channels.0.id", "nodes", "nodes.1", "nodes.1.id", "nodes.1.x"]
PATHS += ["nodes.0.channels", "links", "hears", "network", "events.0", "events.1.do", "primary_users.0.active_s"]
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "a", "x", ""]), inner),
    max_leaves=6,
)


@given(path=st.sampled_from(PATHS), value=ANY_JSON)
def test_any_value_anywhere_is_refused_or_gives_a_consistent_scenario(tmp_path_factory, path, value):
    file = tmp_path_factory.getbasetemp() / "any.json"
    file.write_text(json.dumps(lab({path: value})))
    with suppress(InputError):
        assert not list(scenario_faults(read_scenario(file, on_notice=print)))
