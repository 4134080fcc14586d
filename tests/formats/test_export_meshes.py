import csv
import json

import geojson
import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from netdiff import NetJsonParser

from fairmesh.formats import read_scenario
from fairmesh.formats.exporters import render
from fairmesh.formats.exporters.view import Export
from fairmesh.formats.files.output import write_together
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh.studies.tables import write_csv

CHANNELS = [{"id": 7, "capacity_mbps": 12, "range_m": 250, "interference_range_m": 500}]
AWKWARD = ["007", "7", "7.0", " 7", "=1+1", "a\x00b", "a\\x00b", "a\r\nb", "]]><!--", '"é&😀', "\uffff", "null", " "]
CHAIN = Scenario(
    name="chain",
    origin={"lat": 60, "lon": 10},
    channels=CHANNELS,
    nodes=[
        {"id": "gw", "x": 0, "y": 0, "gateway": True},
        {"id": "a", "x": 0, "y": 200},
        {"id": "b", "x": 200, "y": 200, "label": "Bäckerei"},
        {"id": "far", "x": 2000, "y": 0},
    ],
)


@st.composite
def meshes(draw):
    names = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=5)
    ids = draw(st.lists(names, min_size=2, max_size=6, unique=True))
    listed = draw(st.booleans())
    metres = st.floats(-400, 400) | st.just(0.0)
    extras = {
        "label": names,
        "z": metres,
        "radios": st.integers(1, 4),
        "weight": st.floats(0.1, 9),
        "demand_mbps": st.just(0.0) | st.floats(0.01, 9),
        "channels": st.sampled_from([[], [7]]),
        "up": st.just({"kind": "poisson", "mbps": 2}),
    }
    nodes = [{"id": name, **draw(st.fixed_dictionaries({}, optional=extras))} for name in ids]
    for node in nodes:
        if node.get("label") == node["id"]:
            del node["label"]
        if not listed or draw(st.booleans()):
            node.update(x=draw(metres), y=draw(metres))
    nodes[0].update(gateway=True, uplink_mbps=draw(st.sampled_from([None, 30])))
    pairs = st.lists(st.permutations(ids).map(lambda order: tuple(order[:2])), max_size=6, unique_by=frozenset)
    links = [{"a": a, "b": b, "capacity_mbps": draw(st.none() | st.floats(0.01, 99))} for a, b in draw(pairs)]
    return Scenario(
        name=draw(names),
        origin=draw(st.sampled_from([None, {"lat": -33.9, "lon": 151.2}, {"lat": -16.8, "lon": 180}])),
        channels=CHANNELS,
        nodes=nodes,
        links=links if listed else None,
        hears=draw(pairs),
        primary_users=draw(st.sampled_from([[], [{"x": 900, "y": 0, "channel": 7, "active_s": [[2, 6.5]]}]])),
    )


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    def export(scenario, kind, plan=None, on_notice=lambda text: None):
        write_together(render(Export(scenario, plan, folder / f"mesh.{kind}", on_notice), kind))
        return folder / f"mesh.{kind}"

    return export


@pytest.fixture(scope="module")
def plan():
    return Planner(CHAIN).plan(Policy(slots=30, guard_us=0), CHAIN.free_channels())


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def in_public_library(path):
    if path.suffix == ".netjson":
        return NetJsonParser(data=json.loads(path.read_text())).graph
    if path.suffix == ".graphml":
        return networkx.read_graphml(path)
    collection, graph = geojson.loads(path.read_text()), networkx.Graph()
    assert collection.is_valid
    for feature in collection.features:
        if "source" in (properties := feature.properties):
            graph.add_edge(properties["source"], properties["target"], **properties)
        else:
            graph.add_node(feature.id, **properties)
    return graph


def comparable(scenario):
    links = scenario.links and {frozenset((link.a, link.b)): link.capacity_mbps for link in scenario.links}
    return scenario.model_dump() | {"links": links}


@pytest.mark.parametrize("kind", ["netjson", "geojson", "graphml"])
@settings(max_examples=25)
@given(scenario=meshes())
def test_an_export_loads_in_a_public_library_and_imports_back_the_same(exported, kind, scenario):
    path = exported(scenario, kind)
    graph = in_public_library(path)
    assert len(graph) == len(scenario.nodes)
    assert scenario.links is None or len(graph.edges) == len(scenario.links)
    assert comparable(read_scenario(path, on_notice=lambda text: None)) == comparable(scenario)


@pytest.mark.parametrize("kind", ["netjson", "geojson", "graphml"])
def test_an_export_shows_the_plan_and_still_imports_back(exported, plan, kind):
    path = exported(CHAIN, kind, plan)
    graph = in_public_library(path)
    assert dict(graph.nodes(data="plan_bandwidth_mbps")) == pytest.approx({"gw": None, "a": 4, "b": 4, "far": None})
    assert graph.nodes["far"]["plan_unreachable"] is True
    shown = {
        "".join(sorted(ends)): [link[f"plan_{key}"] for key in ("load_mbps", "supply_mbps", "turns", "channels")]
        for *ends, link in graph.edges(data=True)
    }
    assert shown == {"agw": [8, 8, 20, "7"], "ab": [4, 4, 10, "7"]}
    assert read_scenario(path, on_notice=lambda text: None) == CHAIN


def test_geojson_has_longitude_before_latitude(exported):
    places = {f.get("id"): f["geometry"] for f in json.loads(exported(CHAIN, "geojson").read_text())["features"]}
    # At 60 degrees north, a degree of latitude is 111,412 m and one of longitude 55,800 m.
    assert places["b"]["coordinates"] == pytest.approx([10 + 200 / 55_800, 60 + 200 / 111_412], abs=1e-6)


def test_geojson_invents_no_place_on_earth(exported):
    notices = []
    path = exported(CHAIN.model_copy(update={"origin": None}), "geojson", on_notice=notices.append)
    assert {feature["geometry"] for feature in json.loads(path.read_text())["features"]} == {None}
    assert "--origin LAT,LON" in notices[0]


def test_geojson_cuts_a_link_at_the_date_line(exported):
    origin = CHAIN.origin.model_copy(update={"lon": 179.999})
    link = json.loads(exported(CHAIN.model_copy(update={"origin": origin}), "geojson").read_text())["features"][-1]
    assert [[round(lon) for lon, _ in part] for part in link["geometry"]["coordinates"]] == [[180, 180], [-180, -180]]


def test_csv_shows_the_plan(exported, plan):
    path = exported(CHAIN, "csv", plan)
    assert [(row["id"], row["label"], row["plan_bandwidth_mbps"]) for row in rows(path)[1:3]] == [
        ("a", "", "4.0"),
        ("b", "Bäckerei", "4.0"),
    ]
    assert [row["plan_load_mbps"] for row in rows(path.with_suffix(".links.csv"))] == ["8.0", "4.0"]


def test_names_stay_text_in_a_spreadsheet_and_come_back(exported, tmp_path):
    risky = ["007", "=1+1", "+a", "-2", "@a", "#N/A", "1e5", "3/4", "1.10", "TRUE", "Mar 1", "1" * 16, "'=a", "0" * 12]
    risky += ["192.168.100.200", "1234567890e1"]
    harmless = ["roof", "23", "10.0.0.1", "64700264a1b2", "02:ca:ff:ee:00:01", 'a,"b";c', "屋根"]
    names = risky + harmless
    nodes = [{"id": name, "gateway": True} for name in names]
    links = [{"a": name, "b": "roof", "capacity_mbps": 2.5} for name in names if name != "roof"]
    scenario = Scenario(channels=CHANNELS, nodes=nodes, links=links, hears=[("23", "007")])
    path = exported(scenario, "csv")
    write_csv(tmp_path / "sweep.csv", [{"node": name} for name in names])

    cells = [f"'{name}" for name in risky] + harmless
    assert [row["id"] for row in rows(path)] == [row["node"] for row in rows(tmp_path / "sweep.csv")] == cells
    assert [row["source"] for row in rows(path.with_suffix(".links.csv"))][: len(risky)] == cells[: len(risky)]
    back = read_scenario(path, path.with_suffix(".links.csv"), on_notice=lambda text: None)
    assert (back.nodes, comparable(back)["links"]) == (scenario.nodes, comparable(scenario)["links"])
    assert list(map(set, back.hears)) == [{"23", "007"}]


def test_csv_spells_out_control_characters_and_keeps_names_apart(exported):
    nodes = [{"id": name, "gateway": True, "x": 0, "y": 0} for name in ("a\x00", "a\\x00", "b\r=1")]
    back = read_scenario(exported(Scenario(channels=CHANNELS, nodes=nodes), "csv"), on_notice=lambda text: None)
    assert [node.id for node in back.nodes] == ["a\\x00_", "a\\x00", "b\\r=1"]


@pytest.mark.parametrize("name", ["chain", None])
def test_netjson_has_text_wherever_its_schema_wants_text(exported, name):
    graph = json.loads(exported(CHAIN.model_copy(update={"name": name}), "netjson").read_text())
    texts = [graph[key] for key in ("type", "protocol", "version", "metric", "label")]
    texts += [node[key] for node in graph["nodes"] for key in node.keys() - {"properties"}]
    texts += [link[end] for link in graph["links"] for end in ("source", "target")]
    assert {type(text) for text in texts} == {str}
    assert {type(link["cost"]) for link in graph["links"]} == {int}
