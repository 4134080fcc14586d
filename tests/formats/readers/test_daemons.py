"""One mesh as each version of olsrd and each format of batadv-vis gives it."""

import gzip
import json
import random

import pytest

from fairmesh.formats import read_scenario
from fairmesh_agent.common.errors import InputError

TXTINFO = """Table: Links
Local IP\tRemote IP\tHyst.\tLQ\tNLQ\tCost
10.1.0.1\t10.1.0.2\t0.00\t1.000\t0.500\t2.000\t
10.0.0.1\t10.0.0.5\t0.00\t1.000\t1.000\t0.100\t

Table: Neighbors
IP address\tSYM\tMPR\tMPRS\tWill.\t2 Hop Neighbors
10.0.0.2\tYES\tYES\tNO\t3\t1

Table: Topology
Dest. IP\tLast hop IP\tLQ\tNLQ\tCost
10.0.0.2\t10.0.0.1\t1.000\t0.500\t2.000
10.0.0.3\t10.0.0.2\t0.500\t0.500\t4.000
10.0.0.4\t10.0.0.3\t0.900\t0.000\tINFINITE

Table: HNA
Destination\tGateway
0.0.0.0/0\t10.0.0.3
10.9.0.0/24\t10.0.0.2

Table: MID
IP address\tAliases
10.0.0.2\t10.1.0.2;10.2.0.2

Table: Routes
Destination\tGateway IP\tMetric\tETX\tInterface
0.0.0.0/0\t10.1.0.2\t2\t6.000\twlan0
"""
HTTP = "HTTP/1.1 301 Moved\r\nLocation: /all\r\n\r\nHTTP/1.0 200 OK\r\nContent-type: text/plain\r\n\r\n"


def jsoninfo(is_old):
    def rows(keys, *values):
        keys = (*keys, "linkQuality", "neighborLinkQuality")
        return [
            dict(zip(keys, (a, b, min(int(etx * 1024), 2**22) if is_old else etx, lq, nlq), strict=True))
            for a, b, etx, lq, nlq in values
        ]

    main = {"ipAddress": "10.0.0.2"}
    return {
        "links": rows(
            ("localIP", "remoteIP", "linkCost"),
            ("10.1.0.1", "10.1.0.2", 2, 1, 0.5),
            ("10.0.0.1", "10.0.0.5", 0.1, 1, 1),
        ),
        "topology": rows(
            ("lastHopIP", "destinationIP", "tcEdgeCost"),
            ("10.0.0.1", "10.0.0.2", 2, 1, 0.5),
            ("10.0.0.2", "10.0.0.3", 4, 0.5, 0.5),
            ("10.0.0.3", "10.0.0.4", 2**32, 0.9, 0),
        ),
        "hna": [
            {"destination": "0.0.0.0", "genmask": 0, "gateway": "10.0.0.3"},
            {"destination": "10.9.0.0", "genmask": 24, "gateway": "10.0.0.2"},
        ],
        "mid": [(main if is_old else {"main": main}) | {"aliases": [{"ipAddress": "10.1.0.2"}]}],
    }


OLSR = {
    "txtinfo": TXTINFO,
    "txtinfo over HTTP": HTTP + TXTINFO,
    "txtinfo from a terminal": "root@roof:~# echo /all | nc ::1 2006\n" + TXTINFO.expandtabs() + "root@roof:~# ",
    "txtinfo from a spreadsheet": TXTINFO.replace("\t", ";").replace(".500", ",500"),
    "txtinfo with older headings": TXTINFO.replace("Dest. IP", "Destination IP")
    .replace("NLQ\tCost", "ILQ\tETX")
    .replace("Destination\tGateway\n", "Network\tNetmask\tGateway\n")
    .replace("0.0.0.0/0\t10.0.0.3", "0.0.0.0\t0.0.0.0\t10.0.0.3")
    .replace("/24", "\t255.255.255.0"),
    "jsoninfo in 1024ths": json.dumps(jsoninfo(True)),
    "jsoninfo in ETX, over HTTP": HTTP + json.dumps(jsoninfo(False)),
    "jsoninfo from a chat": "```json\n// roof\n" + json.dumps(jsoninfo(False))[:-1] + ",}\n```\n",
    "jsoninfo under data": json.dumps({"data": [{key: rows} for key, rows in jsoninfo(True).items()]}),
    "jsoninfo, table by table": "\n".join(json.dumps({key: rows}, indent=1) for key, rows in jsoninfo(True).items()),
}

A, B, B2, C, PHONE = (f"02:00:00:00:00:0{digit}" for digit in "abdcf")
NEIGHBOURS = [(A, B2, "1.250"), (B2, A, "2.000"), (B, C, "2.000")]
SEEN = [{"router": a, "neighbor": b, "metric": metric} for a, b, metric in NEIGHBOURS]
LINES = [
    {"primary": A},
    {"router": A, "gateway": PHONE, "label": "TT"},
    *({"router": a, "neighbor": b, "label": metric} for a, b, metric in NEIGHBOURS),
    {"primary": B},
    {"secondary": B2, "of": B},
]
VIS = [
    {"primary": A, "neighbors": SEEN[:1], "clients": [PHONE]},
    {"primary": B, "secondary": [B2], "neighbors": SEEN[1:]},
]
BATMAN = {
    "jsondoc": json.dumps({"source_version": "2024.0", "algorithm": 4, "vis": VIS}),
    "json": "".join(json.dumps(line) + "\n" for line in LINES),
    "json in a list": json.dumps(LINES),
    "dot": f'digraph {{\n\tsubgraph "cluster_{A}" {{\n\t\t"{A}"\n\t}}\n\t"{A}" -> "{PHONE}" [label="TT"]\n'
    f'\tsubgraph "cluster_{B}" {{\n\t\t"{B}"\n\t\t"{B2}" [peripheries=2]\n\t}}\n'
    + "".join(f'\t"{a}" -> "{b}" [label="{metric}"]\n' for a, b, metric in NEIGHBOURS)
    + "}\n",
}


def shares(scenario):
    fastest_mbps = max(channel.capacity_mbps for channel in scenario.channels)
    return {(link.a, link.b): round(link.capacity_mbps / fastest_mbps, 3) for link in scenario.links}


@pytest.mark.parametrize("text", OLSR.values(), ids=OLSR)
def test_every_version_of_olsrd_gives_the_same_mesh(read, notices, text):
    scenario = read(text, "olsr")
    assert {node.id: node.gateway for node in scenario.nodes} == {f"10.0.0.{n}": n == 3 for n in range(1, 6)}
    assert shares(scenario) == {("10.0.0.1", "10.0.0.2"): 0.5, ("10.0.0.2", "10.0.0.3"): 0.25}
    assert scenario.hears == (("10.0.0.3", "10.0.0.4"),)
    assert any("skipped, cables" in notice for notice in notices)


@pytest.mark.parametrize("text", BATMAN.values(), ids=BATMAN)
def test_every_format_of_batadv_vis_gives_the_same_mesh(read, notices, text):
    scenario = read(text, "vis", gateways=B2)
    assert {node.id: node.gateway for node in scenario.nodes} == {A: False, B: True, C: False}
    assert shares(scenario) == {(A, B): 0.4, (B, C): 0.25}
    assert any("clients, which are no routers (1)" in notice for notice in notices)


INTERFACES = [
    # The name, whether olsrd calls it wireless, the cost of its link, and the medium.
    ("wlan0", False, 1.5, "radio"),
    ("eth1", True, 1.5, "radio"),
    ("eth0.2", False, 1.0, "cable"),
    ("enp3s0", False, 1.0, "cable"),
    ("tun50", False, 0.1, "tunnel"),
    ("wg_town", False, 1.0, "tunnel"),
    ("roof", False, 1.5, "radio"),
    ("yard", False, 0.1, "cable"),
]


def own_links(layout):
    rows = [(f"10.{n}.0.1", f"10.{n}.0.2", *interface) for n, interface in enumerate(INTERFACES)]
    if layout == "txtinfo":
        return "\n".join(
            ["Table: Links", *(f"{a}\t{b}\t0.00\t1.000\t1.000\t{etx}" for a, b, _, _, etx, _ in rows)]
            + ["Table: Topology", *(f"{b}\t10.0.0.1\t1.000\t1.000\t{etx}" for _, b, _, _, etx, _ in rows)]
            + ["Table: Interfaces", "Name\tState\tMTU\tWLAN\tSrc-Adress\tMask\tDst-Adress", "tun51\tDOWN"]
            + [f"{name}\tUP\t1500\t{'Yes' if on else 'No'}\t{a}\t255.0.0.0\t0.0.0.0" for a, _, name, on, _, _ in rows]
        )
    answer = {"links": [], "topology": [], "interfaces": [], "routes": []}
    for a, b, name, wireless, etx, _ in rows:
        answer["links"].append(
            {"localIP": a, "remoteIP": b, "linkCost": etx} | ({"ifName": name} if layout == "new" else {})
        )
        answer["topology"].append({"lastHopIP": b, "destinationIP": "10.0.0.1", "tcEdgeCost": etx})
        kernel = {"ipv4Address": a, "wireless": wireless}
        if layout != "routes" or wireless:
            answer["interfaces"].append({"name": name} | ({"olsrInterface": kernel} if layout == "new" else kernel))
        if layout == "routes":
            answer["routes"].append({"gateway": b, "networkInterface": name})
    return answer


@pytest.mark.parametrize("layout", ["txtinfo", "old", "new", "routes"])
def test_a_routers_interfaces_tell_the_media_of_its_links_in_both_tables(find, layout):
    assert [link.medium for link in find(own_links(layout)).links] == [medium for *_, medium in INTERFACES] * 2
    assert "gives no medium" not in find.told


def test_a_tunnels_cost_in_the_topology_does_not_flatter_the_radio_link_beside_it(read):
    ends = {"localIP": "10.0.0.1", "remoteIP": "10.0.0.2"}
    answer = {
        "links": [ends | {"ifName": "wlan0", "linkCost": 4}, ends | {"ifName": "tap0", "linkCost": 1}],
        "topology": [{"lastHopIP": "10.0.0.1", "destinationIP": "10.0.0.2", "tcEdgeCost": 1}],
    }
    assert shares(read(answer, gateways="10.0.0.1")) == {("10.0.0.1", "10.0.0.2"): 0.25}


def test_a_table_gives_the_media_that_a_daemon_does_not(tmp_path, notices):
    (tmp_path / "vis").write_text(BATMAN["jsondoc"])
    (tmp_path / "wires.csv").write_text(f"from,to,type\n{B2},{C},vpn\n")
    scenario = read_scenario(tmp_path / "vis", tmp_path / "wires.csv", gateways=C, on_notice=notices.append)
    assert (shares(scenario), {node.id for node in scenario.nodes if node.gateway}) == ({(A, B): 0.4}, {B, C})
    assert any("add a table with from,to,type" in notice for notice in notices)


def test_a_table_of_nodes_names_and_places_a_daemons_routers(tmp_path, notices):
    (tmp_path / "vis.gz").write_bytes(gzip.compress(BATMAN["json"].encode()))
    (tmp_path / "nodes.csv").write_text(f"id,mac,x,y\nroof,{A.upper()},0,0\nshed,{B2},300,0\n")
    scenario = read_scenario(tmp_path / "vis.gz", tmp_path / "nodes.csv", gateways="roof", on_notice=notices.append)
    assert {node.id: node.x for node in scenario.nodes} == {"roof": 0, "shed": 300, C: None}
    assert shares(scenario) == {("roof", "shed"): 0.4, ("shed", C): 0.25}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HTTP + TXTINFO[: TXTINFO.index("\t4.000")], "line 19: has 4 cells for 5 columns"),
        ("HTTP/1.1 404 Not Found\r\n\r\n<html></html>", "answer '404 Not Found'"),
        ("Table: Routes\nDestination\tGateway IP\n", "ask its plugin for /all"),
        ('{"systemTime": 1, "timeSinceStartup": 2, "topology": []}', "ask its plugin for /all"),
        ('{"source_version": "2024.0", "vis": []}', "lists no batman-adv routers"),
        (BATMAN["json"][:-9], "line 7: is not valid JSON"),
    ],
)
def test_an_answer_without_a_whole_mesh_names_its_cause(refusal, text, cause):
    assert cause in refusal(text, "answer")


def test_a_damaged_answer_is_read_or_refused(find):
    chance, texts, accepted = random.Random(1), [*OLSR.values(), *BATMAN.values()], 0
    for _ in range(60):
        words = chance.choice(texts).replace("\t", " \t").split(" ")
        words[chance.randrange(len(words))] = chance.choice(["", "null,", "[],", '{"a":1},', "-1,", '"x":', "1e999,"])
        try:
            accepted += bool(find(" ".join(words)).nodes)
        except InputError as error:
            message = str(error)
            assert "failed" not in message
    assert accepted > 10
