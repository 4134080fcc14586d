from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh.formats import read_scenario
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundLink, Hints
from fairmesh.formats.readers.tables import CsvReader
from fairmesh_agent.common.errors import InputError


def found_in(text, **hints):
    source = Source(Path("links.csv"), text.encode())
    return CsvReader().read(source, Hints(**hints)), "\n".join(map(str, source.remarks.values()))


def links_in(text, **hints):
    return [replace(link, where="") for link in found_in(text, **hints)[0].links]


@pytest.mark.parametrize(
    "text",
    [
        "from,to,delivery\na,b,0.75\nb,007,0.5\n",
        "a,b,0.75\nb,007,0.5\n",
        "a;b;0,75\nb;007;0,5\n",
        "a b 0.75\nb 007 0.5\n",
        "Survey\n\na\tb\t75%\n# moved\nb\t007\t50 %\n",
        "Source node;Target node;PDR (%)\na;b;75\nb;'007;50\n",
        'SRC,DST,packetLossRate\na,b,0.25\nb,="007",0.5\n',
        "Links, May\n,,\nLoss %,Receiver,Sender\n25,b,a\n50,007,b\nAverage,,\n",
        "node_a|node_b|Link quality|RSSI\na|b|75|-60\nb|007|50|-80\n",
        "node1,node2,TQ\na,b,191.25\nb,007,127.5\n",
        "Dach,Nachbar,PRR\na,b,0.75\nb,007,0.5\n",
    ],
)
def test_tables_of_links_read_alike(text):
    assert links_in(text) == [FoundLink("a", "b", "", delivery=0.75), FoundLink("b", "007", "", delivery=0.5)]


@pytest.mark.parametrize(
    ("headings", "cells", "fields"),
    [
        ("LQ,NLQ", "1.000,0.5", {"delivery": 1, "reverse_delivery": 0.5}),
        ("loss,reverse loss", "0,100%", {"delivery": 1, "reverse_delivery": 0}),
        ("ETX", '"1,024"', {"etx": 1.024}),
        ("ETX", "INFINITE", {"delivery": 0, "reverse_delivery": 0}),
        ("Rate (kb/s),Throughput", "5500,2 Mbit/s", {"rate_mbps": 5.5, "capacity_mbps": 2}),
        ("capacity_mbps,interference_only,pdr", "n/a,yes,", {"interference_only": True}),
        ("Link type,Status", "WireGuard VPN,Planned", {"medium": "tunnel", "state": "planned"}),
        ("medium,active", "Ethernet,no", {"medium": "cable", "state": "offline"}),
        ("type", "Wi-Fi", {}),
    ],
)
def test_what_a_column_says_of_a_link(headings, cells, fields):
    assert links_in(f"from,to,{headings}\n5.0,b,{cells}") == [FoundLink("5", "b", "", **fields)]


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("a,b\nb,c", ["ab", "bc"]),
        ("a,b\np,q\nq,r", ["pq", "qr"]),
        ("1,2\n2,3\n1,3", ["12", "23", "13"]),
        ("1,2,0.9\n1,3,0.8", ["12", "13"]),
        ("g,a\ng,b", ["ga", "gb"]),
        ("1,a,b,0.9\n2,b,c,0.8", ["ab", "bc"]),
        ("AP 1, AP 2, 0.9", ["AP 1AP 2"]),
        ("from,to", []),
        ("from,towards\np,q\nq,r", ["pq", "qr"]),
        ("from,other,type\na,b,wifi\nc,d,vpn", ["ab", "cd"]),
        ("to,child\np,q\nq,r", ["qp", "rq"]),
        ("source,sink\n1,2\n2,3", ["12", "23"]),
        ("from,tto,etx\n1,2,1.2\n2,3,1.5", ["12", "23"]),
        ("Dach,Ferne\nr1,r2\nr2,r3", ["r1r2", "r2r3"]),
        ("Dach,Ferne,Art\np,q,wifi\nq,r,vpn", ["pq", "qr"]),
        ("source,relay\nrelay,sink", ["sourcerelay", "relaysink"]),
        ("p,q\nq,r\na,b", ["pq", "qr", "ab"]),
        ("n1,n2\nn2,s3", ["n1n2", "n2s3"]),
        ("2 1\n3 1\n4 2", ["21", "31", "42"]),
        ("from,to,lat,lon\np,q,48.001,11.001\nq,r,48.002,11.002", ["pq", "qr"]),
        ("0,0,0,0\n1,9,0,0\n2,5,0,0\n3,5,5,0", None),
        ("1,0,0\n2,1,0\n3,2,0", None),
        ("0,0\n0,100\n100,0\n100,100", None),
        ("a,0,5,0.5\nb,5,10,0.5", None),
        ("1,48.1375,11.575\n2,48.14,11.58", None),
    ],
)
def test_links_are_told_from_nodes_by_the_content(text, ends):
    found, _ = found_in(text)
    assert (found.links and [link.a + link.b for link in found.links]) == ends
    assert found.lists_nodes == (ends is None)


@pytest.mark.parametrize("units", [",,%,kb/s", "-,-,[%],[kbit/s]", "text,text,(percent),kbps"])
def test_a_row_of_units_belongs_to_the_header(units):
    found, account = found_in(f"Survey\nfrom,to,loss,rate\n{units}\na,b,0.5,5500\n")
    assert found.links == [FoundLink("a", "b", "line 4", delivery=0.995, rate_mbps=5.5)]
    assert "a row of units belongs to the header (1): line 3" in account


def test_nodes_have_a_row_of_units_too_and_an_unknown_unit_is_refused():
    node = found_in("id,x,y,z\n,km,km,ft\na,0.5,2,100\n")[0].nodes[0]
    assert (node.x, node.y, node.z) == pytest.approx((500, 2000, 30.48))
    assert found_in("id;lat;lon\n;°N;degrees_east\na;48,5;11,5\n")[0].nodes[0].lon == 11.5
    with pytest.raises(InputError, match=r"'x \(unknown unit mi\)'"):
        found_in("id,x,y,z\n,mi,mi,ft\na,0.5,2,100\n")


def survey(slow, fast):
    pairs = [(1, 2), (2, 1), (2, 3), (3, 2)]
    runs = [(slow, 0.75), (fast, 0.5)]
    return "".join(f"{run},{900 + a},0,{a},{b},{delivery},{20.5 + a}\n" for run, delivery in runs for a, b in pairs)


def test_columns_with_no_header_are_worked_out_and_accounted_for():
    found, account = found_in(survey(7000, 7001))
    assert found.links[0] == FoundLink("1", "2", "line 1", delivery=0.75)
    assert "-,-,-,from,to,delivery,-" in account
    assert "--link-columns 'rate:7000=MBPS/7001=MBPS,-,-,from,to,delivery,-'" in account
    assert "column 7" in account


@pytest.mark.parametrize(
    ("header", "flag"),
    [("", None), ("run,test,phase,from,to,pdr,snr\n", None), ("", "condition,-,-,from,to,delivery,-")],
)
def test_a_condition_with_no_row_counts_as_silence_unless_the_table_lists_zeros(read, header, flag):
    def capacities(more):
        rows = header + survey(7000, 7001) + "7000,901,0,1,3,0.9,9.5\n7000,903,0,3,1,0.9,9.5\n" + more
        mesh = read(rows, "links.csv", gateways=["1"], link_columns=flag)
        return {link.a + link.b: link.capacity_mbps for link in mesh.links}

    assert capacities("")["12"] == pytest.approx(54 * 0.625**2, rel=1e-5)
    assert capacities("")["13"] == pytest.approx(54 * 0.45**2)
    assert capacities("7000,901,0,1,4,0,0\n")["13"] == pytest.approx(54 * 0.9**2)


@pytest.mark.parametrize(
    ("text", "rate"),
    [(survey(1, 5.5), None), (survey(7000, 7001), "rate:7000=1/*01=5.5"), (survey("lo", "hi"), "rate:lo=1/hi=5.5")],
)
def test_a_column_may_stand_for_bit_rates(text, rate):
    links = links_in(text, link_columns=rate and f"{rate},-,-,from,to,delivery,-")
    assert {(link.rate_mbps, link.delivery) for link in links} == {(1, 0.75), (5.5, 0.5)}


def test_each_flag_acts_only_on_its_kind_of_table():
    flags = {"columns": "id,y,x", "link_columns": "to,from,delivery%"}
    assert links_in("1,2,95\n2,3,50", **flags)[1] == FoundLink("3", "2", "", delivery=0.5)
    assert found_in("1,0,0\n2,300,0", **flags)[0].nodes[1].y == 300


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("from,to,pdr\na,b,80", "a scale of 0 to 100"),
        ("from,to\na,b\nc,", "links with an end missing (1): line 3"),
        ("from,to,type\na,b,laser", "an unknown type means radio (1): 'laser' (line 2)"),
        ("from,to,status\na,b,odd", "an unknown status means up"),
        ("Dach,Ferne\nhall,mill\nmill,farm", "line 1 is read as a link, though no other row has its names"),
        ("from,to,rssi\na,b,-70", "not used (1): 'rssi'"),
    ],
)
def test_nothing_is_dropped_or_assumed_silently(text, told):
    assert told in found_in(text)[1]


@pytest.mark.parametrize(
    ("text", "flag", "message"),
    [
        ("a,b,0.9,0.8\nb,c,0.5,0.4", None, "such as from,to,delivery,reverse_delivery or from,to,delivery,-"),
        ("a,b,12\nb,c,3", None, "from,to,delivery% or from,to,etx or from,to,capacity"),
        ("a,b,c\nb,c,a\nc,a,b", None, "unclear which two columns hold the links' ends"),
        ("from,to,pdr\na,b,0.9\nb,c,0.8\nc,d,95", None, "line 4: column 3, delivery: must lie between 0 and 1"),
        ("from,delivery\na,0.9\nb,0.8", None, "line 1: it is unclear which two columns hold the links' ends"),
        ("from,type\nhall,wifi\nmill,vpn", None, "line 1: the header does not name both ends, and 'type' is none"),
        ("a b c\nb c\nc d e f", None, "column 3 names further neighbours"),
        (",a,b\na,,0.9\nb,0.8,1", None, "is a matrix"),
        ("node,1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0", None, "is a matrix"),
        ("0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0", None, "is a matrix"),
        ("".join(f"gain {n} {n + 9} -5{n}.0\n" for n in range(5)) + "noise 1 -105 4", None, "repeats too often"),
        ("from,to,pdr\na,b,good", None, "must be a number, not 'good'"),
        ("from,to,pdr\na,#REF!,1", None, "column 2, to: holds a spreadsheet's error"),
        ("from,to,pdr\na,b,0,9", None, "has 4 cells for 3 columns"),
        ("from,to,pdr,PDR\na,b,1,1", None, "could both be delivery"),
        ("from,to,rate\na,b,-1", None, "must not be negative"),
        ("a,b,x\nb,c,y", "from,to,rate:x=1", "line 2: column 3, rate: --link-columns gives no rate for 'y'"),
        ("a,b,x", "from,to,rate:x=MBPS", "must be a value and its Mb/s"),
        ("a,b,1", "from,to,delivry", "did you mean 'delivery'"),
        ("a,b,1", "from,-,etx", "name from and to"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_the_cause(text, flag, message):
    with pytest.raises(InputError) as refused:
        found_in(text, link_columns=flag)
    assert message in str(refused.value)


CELLS = ["", "from", "to", "pdr", "etx", "rate", "a", "b", "c", "1", "2", "0.5", "50%", "1e999", "#", "-", "wifi"]


@given(
    rows=st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    flag=st.sampled_from([None, None, "from,to,loss", "rate:a=1,to,from"]),
)
def test_any_table_is_refused_or_gives_sound_links(rows, flag):
    with suppress(InputError):
        for link in found_in("\n".join(map(",".join, rows)), link_columns=flag)[0].links or ():
            assert link.a and link.b and 0 <= (link.delivery or 0) <= 1


def test_roofnets_two_files_are_one_mesh(shared):
    files = [shared / f"meshes/roofnet-{part}.csv" for part in ("coordinates", "links")]
    for order in (files, files[::-1]):
        mesh = read_scenario(*order, gateways=["26206"], on_notice=print)
        assert (len(mesh.nodes), sum(node.x is None for node in mesh.nodes)) == (38, 5)
        assert {end for link in mesh.links for end in (link.a, link.b)} == {node.id for node in mesh.nodes}
    rates = "rate:*00=1/*01=2/*02=5.5/*03=11,-,-,from,to,delivery,-,-"
    mesh = read_scenario(*files, gateways=["26206"], link_columns=rates, on_notice=print)
    assert 10 < max(link.capacity_mbps for link in mesh.links) <= 11
