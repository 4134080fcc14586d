"""Whatever stands in the place of a value, a file is read or refused in one clear message."""

import copy
import json
import math
import os
import random
from xml.etree import ElementTree

import pytest

from fairmesh.formats.importing.mesh import import_files
from fairmesh_agent.common.errors import InputError

ROUNDS = int(os.environ.get("FAIRMESH_DAMAGE_ROUNDS", "50"))
TEXTS = ["", " ", "a", "b", "0", "-1", "1e999", "1e-320", "nan", "1,2", "1 2 3", "{", '{"id":[]}', "vpn", "9" * 400]
VALUES = [*TEXTS, None, True, 0, 1, -1, 0.5, 1e308, 10**400, math.nan, math.inf, [], {}, [[]], [None, {}], {"a": []}]
VALUES += ["\ud800", "\x1b[2J", [1e308, -1e308], "Point"]

PLACE = {"latitude": 48.1, "longitude": 9.1, "altitude": 5}
MORE = {"status": "up", "radios": 2, "weight": 1, "gateway": True, "x": 1, "y": 2, "role": "lan", "fairmesh": {}}
LINK = {"source": "a", "target": "b", "type": "wifi", "status": "up", "capacity": "5 Mbps", "lq": 1, "rate_mbps": 6}
GRAPH = {
    "type": "NetworkGraph",
    "protocol": "olsr",
    "metric": "etx",
    "label": "hill",
    "nodes": [{"id": "a", "local_addresses": ["c"], "properties": MORE}, {"id": "b", "location": PLACE, "pos": [1, 2]}],
    "links": [LINK | {"cost": 1.5, "cost_text": "1.5"}, {"source": "b", "target": "c", "tq": 200}],
}
NETWORK = {"mac": "m", "mesh": {"bat0": {"interfaces": {"wireless": ["w"]}}}}
FEATURES = [
    {"id": "a", "geometry": {"type": "Point", "coordinates": [9, 48, 1]}, "properties": MORE},
    {"geometry": {"type": "MultiPoint", "coordinates": [[9.1, 48], [9.2, 48]]}, "properties": {"name": "b"}},
    {"geometry": {"type": "LineString", "coordinates": [[9, 48], [9.1, 48], [9.2, 48]]}, "properties": LINK},
    {"geometry": {"type": "GeometryCollection", "geometries": [{"type": "LineString", "coordinates": [[9, 48]] * 2}]}},
]
SAMPLES = {
    "netjson": GRAPH,
    "collection": {"type": "NetworkCollection", "collection": [GRAPH], "fairmesh": {"name": "hill"}},
    "meshviewer": {
        "nodes": [{"node_id": "a", "is_gateway": True, "macs": ["m"]}, {"node_id": "b", "location": PLACE}],
        "links": [LINK | {"source_tq": 1, "target_tq": 0.5}],
    },
    "nodes.json": {
        "nodes": [{"flags": {"gateway": True}, "nodeinfo": {"node_id": "a", "network": NETWORK}, "geo": [48, 9]}],
        "batadv": {"nodes": [{"id": "m"}, {"node_id": "b"}], "links": [{"source": 0, "target": 1, "quality": "1, 2"}]},
    },
    "geojson": {"type": "FeatureCollection", "features": FEATURES, "crs": {"properties": {"name": "CRS84"}}},
    "cnml": """<cnml><zone title="z"><node id="a" lat="48" lon="9" status="Working"><device id="1"><radio>
        <link linked_node_id="b" link_type="wds"/></radio></device></node><node id="b"/></zone></cnml>""",
    "graphml": """<graphml><key id="w" for="edge" attr.name="weight"><default>1.5</default></key><graph>
        <data key="name">n</data><node id="a"><data key="lat">48</data><data key="lon">9</data>
        <data key="fairmesh">{}</data></node><node id="b"/><edge source="a" target="b"><data key="w">2</data></edge>
        </graph></graphml>""",
    "kml": """<kml><Folder><name>f</name>
        <Placemark id="p"><name>a</name><Point><coordinates>9,48,0</coordinates></Point>
        <Data name="radios"><value>2</value></Data></Placemark><Placemark><LineString>
        <coordinates>9,48 9.1,48</coordinates></LineString></Placemark></Folder></kml>""",
}


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from slots(value[key])


def damaged_json(sample, chance):
    data = json.loads(json.dumps(sample))
    for _ in range(chance.randint(1, 3)):
        holder, key = chance.choice(list(slots(data)))
        if chance.random() < 0.2:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(chance.choice(VALUES))
    return json.dumps(data)


def damaged_xml(sample, chance):
    root = ElementTree.fromstring(sample)
    for element in chance.sample(list(root.iter()), 3):
        if len(element) and chance.random() < 0.3:
            element.remove(chance.choice(element))
        elif element.attrib and chance.random() < 0.6:
            name = chance.choice(element.keys())
            element.attrib.pop(name) if chance.random() < 0.3 else element.set(name, chance.choice(TEXTS))
        else:
            element.text = chance.choice(TEXTS)
    return ElementTree.tostring(root, "unicode")


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    sample, path, accepted = SAMPLES[name], tmp_path / "mesh", 0
    for seed in range(ROUNDS):
        damage = damaged_xml if isinstance(sample, str) else damaged_json
        path.write_text(damage(sample, random.Random(seed)))
        try:
            account = import_files([path], gateways="auto").account()
        except InputError as error:
            message = str(error)
            assert message.startswith(str(path)) and "failed" not in message, f"seed {seed}"
        else:
            accepted += 1
            assert not any("failed" in remark.kind for remark in account.remarks), f"seed {seed}"
    assert accepted > ROUNDS / 3
