from contextlib import suppress
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

from fairmesh.formats import read_scenario
from fairmesh.model.scenario import Node, distance_m
from fairmesh_agent.common.errors import InputError

METRES = (
    Node(id="007", x=0, y=0, gateway=True),
    Node(id="shed", x=1300.25, y=-40),
    Node(id="old barn", x=250.5, y=1200),
)
DEGREES = "id,lat,lon\n007,48.1375,-11.575\nshed,48.14,-11.58\n"


@pytest.fixture
def nodes(read):
    return lambda text, **options: read(text, "mesh.csv", gateways=["007"], **options).nodes


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y\n007,0,0\nshed,1300.25,-40\nold barn,250.5,1200\n",
        "007,0,0\nshed,1300.25,-40\nold barn,250.5,1200",
        "007;0;0\nshed;1300,25;-40\nold barn;250,5;1200\n",
        "Name\tX (m)\tY (m)\n007\t0\t0\nshed\t1 300,25\t\N{MINUS SIGN}40\nold barn\t250,5\t1200\n",
        "sep=;\nNode ID;Easting;Northing\n007;0;0\nshed;1.300,25;-40\nold barn;250,5;1.200\n",
        'id,x,y\n007,0,0\nshed,"1,300.25",-40\nold barn,250.5,"1,200"\n',
        'id,x,y\n007,0,0\nshed,"1300,25",-40\nold barn,"250,5",1200\n',
        "Survey,2024,12\n\n,,\nPOS_Y, posX , hostname\n0, 0, 007\n\n-40, 1300.25, shed\n1200, 250.5, old barn\n,,\n",
        "Our mesh\n007|0|0|\n# moved, see, notes\nshed|1300.25|-40|\nold barn|250.5|1200|\n",
        '# id x y\n007   0 0\nshed  1300.25 -40\n"old barn" 250.5 1200\n',
        ",id,x_km,y_km\n0,007,0,0\n1,shed,1.30025,-0.04\n2,old barn,0.2505,1.2\n",
        "id,x,y\n007,0,0\nshed,1300.25,-40\nid,x,y\nold barn,250.5,1200\nTotal,1550.75,1160\n",
        "Dach,x,y\n007,0,0\nshed,1300.25,-40\nold barn,250.5,1200\n",
    ],
)
def test_tables_in_metres_read_alike(nodes, text):
    assert nodes(text) == METRES


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("007,48.1375,-11.575\nshed,48.14,-11.58\n", {}),
        ("007;48,1375;-11,575\nshed;48,14;-11,58\n", {}),
        ("LONGITUDE (deg),Latitude [°N],Name,x,y\n-11.575,48.1375,007,1,1\n-11.58,48.14,shed,2,2\n", {}),
        ("Knoten;Breite;Länge\n007;48°8'15\"N;11°34'30\"W\nshed;N 48,14;11,58° W\n", {}),
        ("007,a,-11.575,48.1375\nshed,b,-11.58,48.14\n", {"columns": "id,-,lon,lat"}),
        ("who,p,q\n007,48.1375,-11.575\nshed,48.14,-11.58\n", {"columns": "id,lat,lon"}),
        ("id,x,y\n007,-11.575,48.1375\nshed,-11.58,48.14\n", {"columns": "id,lon,lat"}),
    ],
)
def test_tables_in_degrees_read_alike(nodes, text, options):
    assert nodes(text, **options) == nodes(DEGREES)


def test_a_first_number_beyond_ninety_is_the_longitude(nodes):
    assert nodes("007,151.201,-33.861\nb,151.203,-33.862") == nodes("007,-33.861,151.201\nb,-33.862,151.203")


def test_optional_columns(read):
    text = "id,x,y,Height (ft),isGateway,Number of radios,weight\na,0,0,10,X,3.0,\nb,5,0,,no,,2\nc,9,0,0,,1,\n"
    assert read(text, "mesh.csv").nodes == (
        Node(id="a", x=0, y=0, z=3.048, gateway=True, radios=3),
        Node(id="b", x=5, y=0, weight=2),
        Node(id="c", x=9, y=0, radios=1),
    )


def test_labels_aliases_roles_and_states(read, tmp_path):
    (tmp_path / "links.csv").write_text("from,to\n02:aa,10.0.0.3\n10.0.0.2,3\n")
    text = "id,Name,MAC,IPs,Role,Status\n1,Hall,02:aa,,Gateway,up\n2,'=Shed,,10.0.0.2 10.0.0.3,,\n3,,,,,planned"
    mesh = read(text, "mesh.csv", reader=lambda path, **flags: read_scenario(path, tmp_path / "links.csv", **flags))
    assert mesh.nodes == (Node(id="1", label="Hall", gateway=True), Node(id="2", label="=Shed"))
    assert [(link.a, link.b) for link in mesh.links] == [("1", "2")]


def test_a_mac_address_is_the_id_where_names_do_not_tell_nodes_apart(read):
    mesh = read("name,mac,x,y\nOpenWrt,02:aa,0,0\nOpenWrt,02:bb,9,0", "mesh.csv", gateways=["02:aa"])
    assert [(node.id, node.label) for node in mesh.nodes] == [("02:aa", "OpenWrt"), ("02:bb", "OpenWrt")]


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["1.0", "2.0"], ["1", "2"]),
        (["26\N{NO-BREAK SPACE}206", "7"], ["26206", "7"]),
        (["1.0", "1.10", "a"], ["1.0", "1.10", "a"]),
        (["cafe\N{COMBINING ACUTE ACCENT}", '="007"', "'t Hoekje"], ["café", "007", "'t Hoekje"]),
    ],
)
def test_ids_lose_what_a_program_made_of_them(read, cells, ids):
    text = "".join(f"{cell},48.137{n},11.5755,x\n" for n, cell in enumerate(cells))
    assert [node.id for node in read(text, "mesh.csv").nodes] == ids


def test_a_fourth_column_with_no_header_is_a_height_or_a_gateway_mark(nodes):
    assert nodes("007,0,0,2.5\nb,300,0,1")[1].z == 1
    assert nodes("007,0,0,no\nb,300,0,yes")[1].gateway


@pytest.mark.parametrize(
    ("text", "ids", "notice"),
    [
        ("007,0,0\nb,300,0", ["007", "b"], "id,x,y (metres)"),
        ("Mesh\n" + DEGREES, ["007", "shed"], "line 1 ('Mesh')"),
        ("id,x,y,owner\n007,0,0,me", ["007"], "not used (1): 'owner'"),
        (DEGREES + "barn,,\n", ["007", "shed"], "for want of a position (1): 'barn'"),
        (DEGREES + "barn,0,0\n", ["007", "shed"], "longitude 0, 0"),
        (DEGREES + "barn,-11.5,48.1\n", ["007", "shed"], "far from all others (1): 'barn'"),
        (DEGREES + "shed,48.14,-11.58\n", ["007", "shed"], "listed again (1): 'shed' (line 4)"),
        (DEGREES + "shed,48.2,-11.58\n", ["007", "shed"], "'shed' (line 4)"),
        (DEGREES + "barn,48.1,\n", ["007", "shed"], "'barn' (line 4)"),
        (DEGREES + "7,48.14,-11.58\n", ["007", "shed", "7"], "separate nodes (1): ('shed', '7')"),
        ("id;x;y\n007;1,234;300", ["007"], "comma is a decimal mark (see --decimal) (1): '1,234'"),
    ],
)
def test_nothing_is_dropped_or_assumed_silently(nodes, notices, text, ids, notice):
    assert [node.id for node in nodes(text)] == ids
    assert notice in "\n".join(notices)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,lat,lon\n", "holds no nodes"),
        ("who,p,q\n007,1,2", "line 1: the header ('who', 'p', 'q') names neither"),
        ("007,10.12345,20.12345\nb,14.54321,26.54321\nc,30.12345,5.12345", "could be degrees or metres; add one"),
        ("4.25,27.6,1.9\n5.5,20.1,2.0", "the first column could be an id or a coordinate"),
        ("007,0,0,1\nb,300,0,0", "unclear what column 4 holds"),
        ("007,48,1375,11,575", "the rows have 5 columns"),
        ("id,x,y\n007,-11.575,48.1375\nb,-11.58,48.14", "x and y look like degrees; if so pass --columns id,lon,lat"),
        ("id,lat,lon,latitude\n007,1,2,3", "'lat' and 'latitude' could both be lat"),
        ('id,x,y\n007,"1,234",300', "'1,234' could be 1234 (--decimal point) or 1.234 (--decimal comma)"),
        ("id,x,y\n007,0,0\nb,1,5,2,5", "line 3: has 5 cells for 3 columns"),
        ('id,x,y\n007,0,0\n"b,1,2\nc,3,4', "line 3: a quote is opened and never closed"),
        ("007,48.1x,11.575\nb,48.141,11.58\nc,48.142,11.581", "line 1: column 2, lat (node '007'): '48.1x' is no"),
        (DEGREES + "barn,98.1,11\n", "'98.1' is no latitude"),
        (DEGREES + "barn,48.1 E,11 N\n", "'48.1 E' is no latitude"),
        (DEGREES + ",48.2,-11.58\n", "line 4: the id is empty"),
        ("id,x,y\n007,,\nb,1,2", "--gateway: node '007' is left out for want of a position"),
        ("id,x,y\n007,far,0", "must be a number, not 'far'"),
        ("id,x,y\n007,1e999,0", "must be a finite number"),
        ("id,x,y,gateway\n007,0,0,maybe", "must be yes, no or empty, not 'maybe'"),
        ("id,x,y,radios\n007,0,0,2\n\nb,1,1,0", "line 4: radios (node 'b'): must be at least 1"),
        pytest.param("a,1,2\n" * 30_000, "the limit is 20,000 nodes", id="rows"),
        pytest.param("a,1,2" + "\n" * 200_001, "limit of 200,000 lines", id="lines"),
        pytest.param("a," * 60_000, "limit of 100,000 characters", id="width"),
        pytest.param(("a," * 1000 + "\n") * 2001, "limit of 2,000,000 values", id="cells"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_the_cause(refusal, text, message):
    assert message in refusal(text, "mesh.csv", gateways=["007"])


@pytest.mark.parametrize(("decimal", "x"), [("point", 1234), ("comma", 1.234)])
def test_the_decimal_flag_settles_a_number(nodes, decimal, x):
    assert nodes('id,x,y\n007,"1,234",300', decimal=decimal)[0].x == x


@pytest.mark.parametrize(("columns", "cause"), [("id,lat,lonn", "did you mean 'lon'"), ("id,lat,y", "either lat and")])
def test_a_wrong_columns_flag_is_refused(refusal, columns, cause):
    assert cause in refusal(DEGREES, "mesh.csv", columns=columns)


@settings(max_examples=30)
@given(
    latitude=st.floats(-89, -1) | st.floats(1, 89),
    longitude=st.floats(-180, 180) | st.just(180),
    legs=st.lists(st.tuples(st.floats(0, 360), st.floats(10, 45_000)), min_size=2, max_size=5),
)
def test_distances_are_true_anywhere_on_earth(tmp_path_factory, latitude, longitude, legs):
    earth = Geod(ellps="WGS84")
    places = [earth.fwd(longitude, latitude, bearing, metres)[:2] for bearing, metres in legs]
    file = tmp_path_factory.getbasetemp() / "earth.csv"
    file.write_text("lon,lat\n" + "".join(f"{lon!r},{lat!r}\n" for lon, lat in places))
    nodes = read_scenario(file, gateways=["1"], on_notice=print).nodes
    for (one, here), (other, there) in combinations(zip(nodes, places, strict=True), 2):
        assert distance_m(one, other) == pytest.approx(earth.inv(*here, *there)[2], rel=2e-4, abs=0.002)


CELLS = ["", "id", "lat", "lon", "x", "y", "gateway", "a", "1", "0", "48.137", "1,234", "1e999", '"', "#", "-", "5°N"]


@settings(max_examples=60)
@given(
    rows=st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=5),
    separator=st.sampled_from(",;\t "),
    columns=st.sampled_from([None, None, "id,lat,lon", "x,y,z,radios"]),
)
def test_any_table_is_refused_or_gives_placed_nodes(tmp_path_factory, rows, separator, columns):
    file = tmp_path_factory.getbasetemp() / "any.csv"
    file.write_text("\n".join(map(separator.join, rows)), encoding="utf-8")
    with suppress(InputError):
        nodes = read_scenario(file, gateways=["1"], columns=columns, on_notice=print).nodes
        assert all(distance_m(node, node) == 0 for node in nodes)


def test_roofnet_agrees_with_its_reference_case(shared):
    reference = read_scenario(shared / "cases/roofnet.json")
    ours = read_scenario(shared / "meshes/roofnet-coordinates.csv", gateways=["26206", "23652"], on_notice=print)
    assert ours.channels == reference.channels
    assert [(node.id, node.gateway) for node in ours.nodes] == [(node.id, node.gateway) for node in reference.nodes]
    for pair, known in zip(combinations(ours.nodes, 2), combinations(reference.nodes, 2), strict=True):
        # The reference lies on a sphere, which at this latitude is 0.3 % short from east to west.
        assert distance_m(*pair) == pytest.approx(distance_m(*known), rel=0.003, abs=0.15)
