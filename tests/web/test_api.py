"""One emulation, watched and changed over HTTP. Each test leaves the mesh as it found it."""

import json
import re
import socket
from contextlib import ExitStack
from urllib.parse import quote

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from control.deployment import until
from fairmesh.control.operators.client import Operator
from fairmesh.web.guard import MAX_BODY_BYTES
from fairmesh.web.server_main import MAX_CONNECTIONS
from web.api_client import emulating

ODD = '<img src=x onerror=alert(1)>/"\\{0}é'
MESH = {
    "channels": [{"id": n, "capacity_mbps": 10, "range_m": 100, "interference_range_m": 150} for n in (1, 2)],
    "nodes": [
        {"id": "gate", "x": 0, "y": 0, "gateway": True},
        {"id": "near", "x": 100, "y": 0},
        {"id": ODD, "x": 200, "y": 0},
        {"id": "island"},
    ],
    "links": [{"a": "gate", "b": "near"}, {"a": "near", "b": ODD}],
    "primary_users": [{"x": 5000, "y": 0, "channel": 2}],
}
CHANGES = [
    ("POST", "policy", {"allocator": "mba"}),
    ("POST", "policy/preview", {"allocator": "mba"}),
    ("POST", "policy/rollback", None),
    ("POST", "policy/cancel", None),
    ("POST", "reload", {"dry_run": True}),
    ("POST", "primary-users", {"channel": 1, "node": "near"}),
    ("DELETE", "primary-users/placed-1", None),
    ("POST", "nodes/fail", {"node": "near"}),
    ("POST", "nodes/restore", {"node": "near"}),
]


def nodes_of(state):
    return {node["id"]: node for node in state["nodes"]}


def is_whole(state):
    nodes, plan = nodes_of(state), state["plan"]
    if not plan or state["planning"] or plan["unreachable"] != ["island"]:
        return False
    return all(node["epoch"] == plan["epoch"] for node in nodes.values()) and nodes["near"]["free_channels"] == [1, 2]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    # On a busy machine missed slots can look like loss, and the plan would change under a test.
    flags = ["--slots=6", "--slot-us=100000", "--guard-us=20000", "--set=adapt=false"]
    with emulating(tmp_path_factory.mktemp("http"), MESH, *flags) as site:
        site.state_when(is_whole)
        yield site


def test_every_document_is_as_the_openapi_description_says(site):
    description = site.get("/openapi.json")
    for path in ("state", "mesh", "plan", "links", "spectrum", "policies", "explanation?node=near"):
        content = description["paths"][f"/api/v1/{path.partition('?')[0]}"]["get"]["responses"]["200"]["content"]
        jsonschema.validate(site.get(path), content["application/json"]["schema"] | description)
    changes = {(m.upper(), path) for path, methods in description["paths"].items() for m in methods if m != "get"}
    assert changes == {(method, f"/api/v1/{path}".replace("placed-1", "{id}")) for method, path, _ in CHANGES}


def test_the_mesh_and_its_plan_are_served(site):
    site.state_when(is_whole)
    mesh, plan = site.get("mesh"), site.get("plan")
    assert mesh["links"] == [["gate", "near"], ["near", ODD]]
    assert [route["path"] for route in plan["routes"][ODD]] == [[ODD, "near", "gate"]]
    for link in plan["links"]:
        turns = [t for t in plan["frame"]["turns"] if {t["a"], t["b"]} == {link["source"], link["target"]}]
        assert link["airtime"] == pytest.approx(sum(len(turn["slots"]) for turn in turns) / 6)
        assert 0 < link["mbps"] <= link["airtime"] * 10 * 0.8 + 1e-6
    # Three hops share two channels of 10 Mb/s, and the guard time takes a fifth.
    assert plan["bound_mbps"] == pytest.approx(20 / 3, rel=1e-3)
    assert (plan["ideal_gap"], plan["gap"]) == pytest.approx((0, 0.2), abs=1e-3)


def test_a_starved_node_has_an_explanation(site):
    assert "no path" in site.get("explanation?node=island")["reasons"][0]
    assert "near" in site.get(f"explanation?node={quote(ODD, safe='')}")["reasons"][0]
    assert site.ask("GET", "explanation?node=nobody").status == 404


def test_metrics_parse_and_agree_with_status(site, fairmesh):
    def read_both():
        before = site.state_when(is_whole)["plan"]["revision"]
        status = json.loads(fairmesh("status", "--json", "--controller", site.endpoint).stdout)
        text = site.get("/metrics")
        return site.get("state")["plan"]["revision"] == before and (status, text)

    status, text = until(read_both)
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    value = {(sample.name.removeprefix("fairmesh_"), sample.labels.get("node")): sample.value for sample in samples}
    plan, mbps = status["plan"], status["plan"]["bandwidth_mbps"]
    expected = {
        ("nodes", None): 4,
        ("nodes_up", None): sum(node["up"] for node in status["nodes"]),
        ("plan_epoch", None): plan["epoch"],
        ("plan_min_mbps", None): min(mbps.values()),
        ("plan_total_mbps", None): sum(mbps.values()),
        ("plan_bound_mbps", None): plan["bound_mbps"],
        ("refused_messages_total", None): status["refused_messages"],
    } | {("node_planned_mbps", node): mbps.get(node, 0) for node in ("near", ODD, "island")}
    for node in status["nodes"]:
        expected |= {(f"node_{key}", node["id"]): node[key] for key in ("up", "epoch", "cells", "withheld_cells")}
        expected |= {(f"node_{key}", node["id"]): len(node[key]) for key in ("free_channels", "taken_channels")}
    assert {key: value[key] for key in expected} == expected
    assert next(s.labels["allocator"] for s in samples if s.name == "fairmesh_plan_info") == plan["allocator"]


def test_the_metrics_are_those_that_the_manual_promises(site, checkout):
    site.state_when(is_whole)
    page = (checkout / "docs/reference/http.md").read_text(encoding="utf-8")
    rows = page.partition("| Name | Value |")[2].partition("\n\n")[0].splitlines()[2:]
    promised = {name for row in rows for name in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert set(re.findall(r"(?m)^# TYPE fairmesh_(\w+)", site.get("/metrics"))) == promised


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"token": False}, 401),
        ({"token": "not-the-token-at-all-é"}, 401),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
    ],
)
def test_no_change_gets_past_the_guard(site, headers, status):
    for method, path, body in CHANGES:
        assert site.ask(method, path, body, **headers).status == status
    state = site.get("state")
    assert state["policy"]["allocator"] == "lmmba"
    assert [user["id"] for user in state["emulation"]["primary_users"]] == ["scenario-1"]
    reading = site.ask("GET", "state", **headers)
    assert reading.status == (200 if status == 401 else 403)
    assert not any(name.lower().startswith("access-control") for name in reading.headers)
    assert "default-src 'self'" in reading.headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("policy", "{", 422, "no JSON"),
        ("policy", [], 422, "JSON object"),
        ("policy", "[" * 5000, 422, "no JSON"),
        ("policy", "[" * MAX_BODY_BYTES, 422, "no JSON"),
        ("policy", '{"slots": ' + "9" * 5000 + "}", 422, "no JSON"),
        ("policy", {"slots": 0}, 422, "slots=0"),
        ("policy", {"slots": 10**30}, 422, "the bounds are 1 to 10000"),
        ("policy/preview", {"max_slot_us": -(10**20)}, 422, "the bounds are 100 to 3600000000"),
        ("policy", {"settings": {"p": 10**20}}, 422, "p=100000000000000000000: Input should be less than"),
        ("policy", {"adapt": "maybe"}, 422, "adapt=maybe"),
        ("policy", {"slots": [1]}, 422, "slots: a setting is"),
        ("policy", '{"margin": NaN}', 422, "margin"),
        ("policy", {"\ud800": 1}, 422, "text"),
        ("policy", {"allocator": "lmmb"}, 422, "unknown allocator"),
        ("policy", " " * (MAX_BODY_BYTES + 1), 413, "limit"),
        ("primary-users", {"channel": 7, "node": "near"}, 422, "no channel 7"),
        ("primary-users", {"channel": 1, "x": 0}, 422, "either x and y, or node"),
        ("primary-users", '{"channel": 1, "x": 0, "y": Infinity}', 422, "y: "),
        ("primary-users", {"channel": 1, "x": 0, "y": 0, "range_m": -1}, 422, "range_m"),
        ("nodes/fail", {"node": "naer"}, 422, "did you mean 'near'"),
        ("nodes/fail", {}, 422, "node"),
        ("nowhere", {}, 404, "Not Found"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_input_gets_one_clear_error(site, path, body, status, words):
    answer = site.ask("POST", path, body)
    assert answer.status == status
    assert words in answer.body["error"]


def test_no_policy_loads_a_file_and_no_path_leaves_the_static_folder(site, tmp_path):
    code = tmp_path / "mine.py"
    code.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    for key in ("allocator", "mode_finder", "solver", "plugin", "_own"):
        assert site.ask("POST", "policy", {key: str(code)}).status == 422
    assert not (tmp_path / "ran").exists()
    assert site.ask("GET", "/static/../guard.py").status == 404


def test_a_policy_is_previewed_applied_and_rolled_back(site):
    assert "mba" in [plugin["name"] for plugin in site.get("policies")["allocators"]]
    preview = site.post("policy/preview", {"allocator": "mba"})
    assert preview["then"]["total_mbps"] > preview["now"]["total_mbps"]
    assert site.get("state")["policy"]["allocator"] == "lmmba"

    state = site.post("policy", {"allocator": "mba"})
    assert (state["plan"]["allocator"], state["earlier_policy"]["allocator"]) == ("mba", "lmmba")
    assert state["plan"]["total_mbps"] == pytest.approx(preview["then"]["total_mbps"])
    assert "largest total" in site.get(f"explanation?node={quote(ODD, safe='')}")["reasons"][0]
    assert site.post("policy/rollback")["plan"]["allocator"] == "lmmba"


def test_a_placed_primary_user_takes_its_channel_until_it_is_removed(site):
    before = site.state_when(is_whole)
    user = site.post("primary-users", {"channel": 1, "x": 100, "y": 0, "range_m": 10})
    assert user["nodes"] == ["near"]
    state = site.state_when(lambda state: state["plan"]["total_mbps"] < before["plan"]["total_mbps"])
    assert nodes_of(state)["near"]["taken_channels"] == [1]
    assert "near lost channel 1" in [event["text"] for event in state["events"]]
    assert {turn["channel"] for turn in site.get("plan")["frame"]["turns"]} == {2}

    assert site.ask("DELETE", "primary-users/scenario-1").status == 404
    assert site.ask("DELETE", f"primary-users/{user['id']}").status == 204
    site.state_when(lambda state: is_whole(state) and state["plan"]["total_mbps"] > before["plan"]["total_mbps"] - 0.01)
    assert [change["taken_channels"] for change in site.get("spectrum")["nodes"]["near"][-3:]] == [[], [1], []]


def test_a_node_with_no_position_is_laid_out_and_can_have_a_primary_user(site):
    (island,) = (node for node in site.get("mesh")["nodes"] if not node["placed"])
    user = site.post("primary-users", {"channel": 1, "node": "island"})
    assert (user["x"], user["y"], user["range_m"], user["nodes"]) == (island["x"], island["y"], None, ["island"])
    site.ask("DELETE", f"primary-users/{user['id']}")


def test_a_failed_node_delivers_nothing_until_it_is_restored(site):
    def delivers_its_plan(state):
        node = nodes_of(state)[ODD]
        return node["planned_mbps"] and node["delivered_mbps"] == pytest.approx(node["planned_mbps"], rel=0.2)

    site.state_when(delivers_its_plan)
    site.post("nodes/fail", {"node": ODD})
    assert nodes_of(site.get("state"))[ODD]["switched_off"]
    site.state_when(lambda state: nodes_of(state)[ODD]["delivered_mbps"] == 0)
    site.post("nodes/restore", {"node": ODD})
    state = site.state_when(lambda state: is_whole(state) and nodes_of(state)[ODD]["delivered_mbps"])
    assert f"{ODD} is switched off" in [event["text"] for event in state["events"]]
    assert state["emulation"]["collisions"] == 0


def test_stalled_clients_hold_up_neither_the_controller_nor_other_clients(site):
    request = b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with ExitStack() as stack:

        def connect():
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.settimeout(60)
            client.connect(("127.0.0.1", site.port))
            return client

        half_asked = [connect() for _ in range(MAX_CONNECTIONS + 1)]
        half_asked[-1].sendall(request[:20])
        assert half_asked[0].recv(1) == b""
        connect().sendall(request * 400)  # and never reads the megabytes that it asked for
        assert Operator(site.endpoint, timeout_s=30).set_policy({"allocator": "mmba"})["plan"]["allocator"] == "mmba"
        assert site.post("policy/rollback")["plan"]["allocator"] == "lmmba"
