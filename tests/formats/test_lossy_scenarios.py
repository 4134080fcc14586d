"""`delivery`, `measured_links` and the `link` event in scenario files."""

import json

import jsonschema
import pytest

from fairmesh.control.reload import compare
from fairmesh.formats import read_scenario
from fairmesh.formats.exporters import render
from fairmesh.formats.exporters.view import Export
from fairmesh.formats.files.output import write_together
from fairmesh.formats.scenario import scenario_schema, scenario_to_dict
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh_agent.common.errors import InputError

LOSSY = """
channels = [
  { id = 1, capacity_mbps = 10, range_m = 100, interference_range_m = 200 },
  { id = 2, capacity_mbps = 10, range_m = 50, interference_range_m = 200 },
]
nodes = [{ id = "G", x = 0, y = 0, gateway = true }, { id = "a", x = 80, y = 0 }, { id = "b", x = 160, y = 0 }]
links = [{ a = "G", b = "a", delivery = { 1 = 0.5 } }, { a = "a", b = "b", delivery = 0.75 }]
measured_links = [{ a = "b", b = "a", delivery = { 2 = 0 }, probe_channel = 2 }]
events = [{ at_s = 1, do = "link", a = "a", b = "G", delivery = 0, channel = 1 }]
"""
BY_RANGE = {"links": None, "measured_links": []}


@pytest.fixture
def lossy(tmp_path):
    (tmp_path / "mesh.toml").write_text(LOSSY)
    return read_scenario(tmp_path / "mesh.toml")


@pytest.fixture
def changed(tmp_path, lossy):
    def read(changes):
        (tmp_path / "mesh.json").write_text(json.dumps(scenario_to_dict(lossy) | changes))
        return read_scenario(tmp_path / "mesh.json")

    return read


def links(delivery):
    return {"links": [{"a": "G", "b": "a", "delivery": delivery}, {"a": "a", "b": "b"}]}


def event(**fields):
    return {"events": [{"at_s": 1, "do": "link", "a": "G", "b": "a", "delivery": 0.5} | fields]}


def measured(*entries):
    return {"measured_links": [{"a": "G", "b": "a", "delivery": 0.5} | fields for fields in entries]}


def test_deliveries_survive_toml_and_json_and_suit_the_schema(lossy, changed):
    assert [link.delivery for link in (*lossy.links, *lossy.measured_links)] == [{1: 0.5}, 0.75, {2: 0}]
    assert changed({}) == lossy == Scenario.model_validate_json(lossy.model_dump_json())
    assert hash(changed({})) == hash(lossy)
    jsonschema.validate(scenario_to_dict(lossy), scenario_schema())


@pytest.mark.parametrize(
    ("delivery", "cause"),
    [
        (0, "must be a number above 0 and up to 1, or a table"),
        (80, "not 80"),
        ("0.5", "not '0.5'"),
        (True, "not True"),
        ([0.5], "or a table"),
        ({}, "must name at least one channel"),
        ({"one": 1}, "must be channel ids"),
        ({"1": 1, "01": 0.5}, "must be channel ids"),
        ({"1": 0}, "leave out a channel that has no link"),
        ({"1": {"2": 1}}, "on channel 1 it must be a number"),
    ],
)
def test_a_malformed_delivery_is_refused_and_the_schema_marks_it(lossy, changed, delivery, cause):
    with pytest.raises(InputError, match=rf"mesh.json, line 1: links\[0\].delivery: .*{cause}"):
        changed(links(delivery))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(scenario_to_dict(lossy) | links(delivery), scenario_schema())


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        (links({"1": 1, "9": 1}), "links[0].delivery: there is no channel 9"),
        (links(1e-7), "links[0].delivery: leaves the link 1e-06 Mb/s"),
        (event(delivery=None), "events[0]: a link event needs 'a', 'b' and 'delivery'"),
        (event(b="c"), "events[0].b: there is no node 'c'"),
        (event(b="G"), "events[0]: joins 'G' to itself"),
        (event(b="b"), "events[0]: there is no link from 'G' to 'b': it is not among the links"),
        (event(b="b") | BY_RANGE, "events[0]: there is no link from 'G' to 'b': they are out of range"),
        (event(channel=9), "events[0].channel: there is no channel 9"),
        (event(channel=2), "events[0].channel: there is no link from 'G' to 'a' on channel 2"),
        (event(channel=2) | BY_RANGE, "events[0].channel: there is no link from 'G' to 'a' on channel 2"),
        (event(node="a"), "events[0].node: has no meaning in a link event"),
        (measured({"a": "c"}), "measured_links[0].a: there is no node 'c'"),
        (measured({"b": "b"}), "measured_links[0]: there is no link"),
        (measured({}, {"a": "a", "b": "G"}), "measured_links[1]: duplicate link"),
        (measured({"delivery": -1}), "measured_links[0].delivery: must be a number from 0 to 1"),
        (measured({"delivery": {"9": 1}}), "measured_links[0].delivery: there is no channel 9"),
        (measured({"probe_channel": 2}), "measured_links[0].probe_channel: there is no link"),
    ],
)
def test_what_contradicts_the_mesh_is_refused(changed, changes, error):
    with pytest.raises(InputError) as refusal:
        changed(changes)
    assert error in str(refusal.value)


def test_a_link_event_may_name_a_link_that_a_move_will_make(changed):
    move = {"at_s": 0.5, "do": "move", "node": "b", "x": 10, "y": 0}
    assert len(changed(BY_RANGE | {"events": [move, *event(b="b")["events"]]}).events) == 2


def test_a_reload_names_each_link_whose_delivery_has_changed(lossy, changed):
    later = changed({"links": [{"a": "a", "b": "G", "delivery": {"1": 0.5}}, {"a": "a", "b": "b"}]} | measured({}))
    assert list(map(str, compare(lossy, later))) == [
        "changed link a - b: delivery 0.75 → 1.0",
        "added measured link G - a",
        "removed measured link a - b",
    ]


@pytest.mark.parametrize("kind", ["netjson", "geojson", "graphml"])
def test_an_export_keeps_the_deliveries(lossy, tmp_path, kind):
    path = tmp_path / f"out.{'json' if kind == 'netjson' else kind}"
    write_together(render(Export(lossy, None, path, lambda _: None), kind))
    back = read_scenario(path)
    assert (back.links, back.measured_links, back.events) == (lossy.links, lossy.measured_links, lossy.events)


@pytest.mark.parametrize("kind", ["csv", "emane"])
def test_an_export_that_cannot_keep_them_says_so(lossy, tmp_path, kind):
    plan, notices = Planner(lossy).plan(Policy(), lossy.free_channels()), []
    render(Export(lossy, plan, tmp_path / "out", notices.append), kind)
    assert any("delivery is left out" in notice for notice in notices)
