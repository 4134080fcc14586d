"""Recognition, the rule for quality, gateways, the account, and the real meshes."""

import json
import random

import networkx as nx
import pytest

import fairmesh as fm
from benchmarks.mesh_files import WRITERS
from fairmesh.formats.importing.mesh import import_files
from fairmesh.formats.readers import READERS
from fairmesh.interference.model import InterferenceModel
from fairmesh_agent.common.errors import InputError


def gateways(scenario):
    return [node.id for node in scenario.nodes if node.gateway]


def chains(*lengths):
    """Islands a0-a1-..., b0-b1-... and so on."""
    nodes = [(letter, n) for letter, length in zip("abcdef", lengths, strict=False) for n in range(length)]
    return {
        "nodes": [{"id": f"{letter}{n}"} for letter, n in nodes],
        "links": [{"a": f"{letter}{n - 1}", "b": f"{letter}{n}"} for letter, n in nodes if n],
    }


@pytest.mark.parametrize(
    ("rows", "mbps", "heard"),
    [
        ("a,b,0.9,\nb,a,0.5,", [54 * 0.45], 0),
        ("a,b,0.9,\na,b,0.7,\nb,a,0.5,", [54 * 0.4], 0),
        ("a,b,0.5,", [54 * 0.25], 0),
        ("a,b,1,2\nb,a,1,2\na,b,0.6,11\nb,a,0.5,11", [3.3], 0),
        ("a,b,1,2\nb,a,1,2\na,b,0.3,54\nb,a,0.3,54", [2], 0),
        ("a,b,1,\nb,a,1,\nb,c,1,\nc,b,1,\na,c,0.9,", [None, None], 1),
        ("a,b,1,\nb,a,1,\na,c,0,\nc,a,0,", [None], 0),
    ],
    ids=["product", "repeats", "one figure", "best rate", "fast but weak", "one way", "silence"],
)
def test_quality_becomes_capacity(read, rows, mbps, heard):
    scenario = read("from,to,delivery,rate_mbps\n" + rows, "links.csv", gateways="a")
    assert [link.capacity_mbps for link in scenario.links] == pytest.approx(mbps)
    assert len(scenario.hears) == heard


def test_the_error_suggests_central_gateways_and_auto_picks_them(read, refusal):
    assert "--gateway b3 --gateway a2 --gateway c0" in refusal(chains(5, 7, 1))
    assert gateways(read(chains(5, 7, 1), gateways="auto")) == ["a2", "b3", "c0"]
    assert gateways(read(chains(5, 7), gateways=["auto", "a0"])) == ["a0", "b3"]


@pytest.mark.parametrize("seed", range(5))
def test_auto_gives_each_island_by_range_its_most_central_node(read, seed):
    rng = random.Random(seed)
    nodes = [
        {"id": f"n{n}", "x": rng.uniform(0, 900), "y": rng.uniform(0, 2500), "channels": rng.sample([1, 9, 10], 2)}
        for n in range(50)
    ]
    scenario = read({"nodes": nodes}, gateways="auto")
    interference, ids = InterferenceModel(scenario), [node["id"] for node in nodes]
    graph = nx.empty_graph(ids)
    graph.add_edges_from((a, b) for a in ids for b in ids if any(interference.link_mbps(a, b, c) for c in (1, 9, 10)))
    for island in nx.connected_components(graph):
        (gateway,) = island.intersection(gateways(scenario))
        assert gateway in nx.barycenter(graph.subgraph(island))


@pytest.mark.parametrize(
    "places",
    [
        [(40 + n, 2 * n) for n in range(12)],
        [(51 + n / 1000, 12) for n in range(30)] + [(53 + n / 1000, 13) for n in range(12)],
        [(-17, 179.999), (-17, -179.999), (-17.001, 179.998)],
    ],
    ids=["a continent", "two towns", "the date line"],
)
def test_a_wide_mesh_keeps_its_positions(read, places):
    rows = "".join(f"n{n},{lat},{lon}\n" for n, (lat, lon) in enumerate(places))
    assert len(read("id,lat,lon\n" + rows, "nodes.csv", gateways="n0").nodes) == len(places)


def test_a_scenario_takes_its_links_from_another_file(tmp_path):
    scenario, links = tmp_path / "lab.json", tmp_path / "links.csv"
    nodes = [{"id": "a", "gateway": True, "radios": 3}, {"id": "b"}]
    scenario.write_text(json.dumps({"channels": [{"id": 1, "capacity_mbps": 10}], "nodes": nodes}))
    links.write_text("from,to,etx\na,b,2\n")
    for paths in ([scenario, links], [links, scenario]):
        mesh = import_files(paths).scenario
        assert (mesh.name, mesh.nodes[0].radios, mesh.links[0].capacity_mbps) == ("lab", 3, 5)


@pytest.mark.parametrize("form", sorted(WRITERS.keys() - {"xlsx"}))
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_format_reads_alike_in_every_encoding(tmp_path, form, encoding):
    nodes = [{"id": "Mühle", "lat": 48.0, "lon": 11.0}, {"id": "Café €", "lat": 48.001, "lon": 11.0}]
    paths = WRITERS[form](tmp_path / "mesh", nodes, [{"a": "Mühle", "b": "Café €"}])
    clean = import_files(paths, gateways="Mühle").scenario
    for path in paths:
        text = path.read_text(encoding="utf-8").replace("\\u00fc", "ü")
        path.write_text(text, encoding=encoding, newline="\r\n")
    assert import_files(paths, gateways="Mühle").scenario == clean


def test_an_encoding_can_be_named(read, refusal):
    content = '{"nodes": [{"id": "Łódź", "x": 0, "y": 0, "gateway": true}]}'.encode("cp1250")
    assert read(content, encoding="cp1250").nodes[0].id == "Łódź"
    assert "is not utf-8, at byte 19" in refusal(content, encoding="utf-8")
    assert "no encoding" in refusal(content, encoding="base64")


@pytest.mark.parametrize("text", ["[" * 40, '\\"' + "[" * 40, "\\\\", "]" * 40 + '\\\\\\"'])
def test_brackets_in_text_are_no_nesting(read, refusal, text):
    start = '{"name": "' + text + '", "nodes": '
    assert read(start + '[{"id": "a", "x": 0, "y": 0}]}', gateways="a").name == json.loads(f'"{text}"')
    assert "limit of 32 levels" in refusal(start + "[" * 32 + "]" * 32 + "}")
    assert "levels" not in refusal(start + "[" * 31 + "]" * 31 + "}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": [{"id": "a", "x": 1e300, "y": 0}]}, "nodes[0].x (node 'a'): must be at most 1e+08"),
        ({"channels": [{"id": 1, "capacity_mbps": 54e6}]}, "channels[0].capacity_mbps: must be at most 1e+06"),
        ({"origin": {"lat": 91, "lon": 0}}, "origin.lat: must be at most 90"),
    ],
)
def test_absurd_figures_in_a_scenario_name_their_place(refusal, change, message):
    assert message in refusal(chains(2) | change, gateways="auto")


def test_an_unknown_format_lists_the_known_ones(refusal):
    assert "no format that Fairmesh reads: scenario, batadv-vis, cnml" in refusal({"routers": []})


OUTSIDE = """
from fairmesh.formats.readers import FoundLink
from fairmesh.formats.readers import FoundMesh
from fairmesh.formats.readers import Reader

class Arrows(Reader):
    title = "Arrows"

    def recognises(self, source):
        return "->" in source.text

    def read(self, source, hints):
        links = [FoundLink(*line.split("->"), f"line {n}") for n, line in enumerate(source.text.split(), 1)]
        return FoundMesh(links=links, lists_nodes=False)

class Crashes(Arrows):
    def recognises(self, source):
        raise SystemExit("no licence")

class Greedy(Arrows):
    def recognises(self, source):
        return source.json is not None
"""


def test_an_outside_reader_works_and_broken_ones_block_none(read, refusal, notices, tmp_path, monkeypatch):
    (tmp_path / "outside_readers.py").write_text(OUTSIDE)
    (metadata := tmp_path / "outside-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: outside\nVersion: 1\n")
    points = "".join(
        f"a-{name.lower()} = outside_readers:{name}\n" for name in ("Arrows", "Crashes", "Greedy", "Absent")
    )
    (metadata / "entry_points.txt").write_text("[fairmesh.readers]\n" + points)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(READERS, "_loaded", {})

    assert len(read("a->b\nb->a\nb->b\n", "mesh.txt", gateways="a").links) == 1
    assert all(any(name in notice for notice in notices) for name in ("a-crashes", "a-absent"))
    assert read(
        {"type": "NetworkGraph", "nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]},
        gateways="a",
    ).links
    assert gateways(read(chains(3), gateways="auto")) == ["a1"]
    assert "the reader 'a-arrows' failed on it" in refusal("a->b->c->d->e->f->g->h->i->j->k->l\nz\n", format="a-arrows")


def test_a_networkx_graph_is_a_placement():
    from fairmesh.experiment.placement import drawn

    assert gateways(drawn(fm.from_networkx(nx.path_graph(5), gateways="auto"), 0, 0)) == ["2"]
    assert gateways(drawn(fm.from_networkx(nx.path_graph(5), gateways=0), 0, 0)) == ["0"]
    with pytest.raises(InputError, match="no option 'gateway'"):
        fm.from_networkx(nx.path_graph(5), gateway=0)


@pytest.mark.parametrize(
    ("files", "nodes", "links", "placed"),
    [
        ("roofnet-coordinates.csv roofnet-links.csv", 38, 1736, 33),
        ("roofnet-links.csv roofnet-coordinates.csv", 38, 1736, 33),
        ("meshviewer-leipzig.json", 279, 347, 209 - 6),
        ("meshviewer-ulm.json", 228, 234, 205),
        ("netjson-ninux-rome.json", 147, 191, 0),
        ("netjson-map-demo.json", 55, 25, 55),
        ("cnml-guifi-andoain.cnml", 29, 95, 29),
        ("iotlab-grenoble-positions.csv", 250, 0, 250),
        ("pittmesh-nodes.geojson", 62, 0, 62),
        ("graphml-ninux.graphml", 140, 158, 0),
    ],
)
def test_real_meshes_are_wholly_accounted_for(shared, files, nodes, links, placed):
    imported = import_files(
        [shared / "meshes" / name for name in files.split()], gateways="auto", keep="offline,planned"
    )
    account = imported.account()
    assert (account.nodes.listed, account.nodes.kept, account.links.listed) == (nodes, nodes, links)
    assert sum(node.x is not None for node in imported.scenario.nodes) == placed
    assert not account.islands_without_gateway
