"""A file that is recognised and not read names its tool and a way on. Any that is read may be gzipped."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import pytest

from benchmarks.mesh_files import WRITERS
from fairmesh.formats import read_scenario
from fairmesh.formats.files.limits import MAX_SCENARIO_BYTES


def archives():
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("nodes.shp", b"")
    with tarfile.open(fileobj=(tarred := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("nodes.csv"))
    return {"zipped shapefile": zipped.getvalue(), "tar xf": tarred.getvalue()}


UNREAD = archives() | {
    "bunzip2": bz2.compress(b"a,b"),
    "unxz": lzma.compress(b"a,b"),
    "gunzip": gzip.compress(gzip.compress(b"a,b")),
    "ogr2ogr": b"\0\0\x27\x0a" + bytes(96),
    "batadv-vis -f jsondoc": "[B.A.T.M.A.N. adv 2024.0, MainIF/MAC: wlan0/02:00:00:00:00:01 (bat0 BATMAN_IV)]\n",
    "batctl": '[{"orig_address": "02:00:00:00:00:01", "neigh_address": "02:00:00:00:00:02", "tq": 200}]',
    "babeld": "BABEL 1.0\nok\nadd neighbour 5f0 address fe80::1 if wlan0 reach ffff rxcost 256 txcost 256 cost 256\n",
    "Bmx6Parser": '[{"name": "roof", "links": [{"name": "shed", "rxRate": 90, "txRate": 80}]}]',
    "netjsoninfo": '{"neighbor": [{"neighbor_originator": "10.0.0.2"}]}',
    "dot_draw": 'digraph topology\n{\n"10.0.0.1" -> "10.0.0.2"[label="1.000"];\n}\n',
    "read_dot": "graph mesh {\n a -- b\n}\n",
    "read_gml": "graph [\n node [ id 1 ]\n]\n",
    "read_gexf": '<gexf version="1.3"><graph/></gexf>',
    "OpenvpnParser": "OpenVPN CLIENT LIST\nUpdated,today\n",
    "Esri JSON": '{"geometryType": "esriGeometryPoint", "spatialReference": {}, "features": [{"geometry": {"x": 1}}]}',
    "TopoJSON": '{"type": "Topology", "objects": {}, "arcs": []}',
    "YAML": "nodes:\n  - id: roof\n",
    "JavaScript": 'var nodes = [{"id": "roof"}];',
    "a web page": "<!DOCTYPE html>\n<html><head><meta charset=utf-8></head><body>Map<br></body></html>",
}


@pytest.mark.parametrize("words", UNREAD)
def test_a_file_that_is_not_read_is_named(refusal, words):
    assert words in refusal(UNREAD[words], "mesh").partition(": ")[2]


@pytest.mark.parametrize("form", [*WRITERS, "office.json", "demo.toml"])
def test_a_gzipped_file_gives_the_same_scenario(tmp_path, notices, form):
    nodes = [{"id": "a", "lat": 48.1, "lon": 11.5}, {"id": "b", "lat": 48.101, "lon": 11.5}]
    example = Path(__file__).parents[3] / "examples" / form
    plain = WRITERS[form](tmp_path / "mesh", nodes, [{"a": "a", "b": "b"}]) if form in WRITERS else [example]
    packed = [tmp_path / f"{path.name}.gz" for path in plain]
    for path, copy in zip(plain, packed, strict=True):
        copy.write_bytes(gzip.compress(path.read_bytes()))
    options = {"gateways": "auto", "on_notice": notices.append}
    assert read_scenario(*packed, **options) == read_scenario(*plain, **options)


def test_a_gzip_bomb_and_a_cut_archive_are_refused(refusal):
    member = gzip.compress(bytes(MAX_SCENARIO_BYTES // 32))
    assert "unpacks to more than the limit" in refusal(member * 1000, "mesh.json.gz")
    assert "limit of 10,000 gzip members" in refusal(gzip.compress(b"") * 10_001, "mesh.json.gz")
    assert "cut short" in refusal(member[:-20], "mesh.json.gz")
