"""Planned beside measured, wherever an operator looks: on a mesh whose links fail, and on a testbed."""

import json
import re
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.live_testbed import Testbed
from control.deployment import until
from fairmesh.cli.testbed.status import status
from fairmesh.control.operators.client import Operator
from fairmesh.web import metrics
from fairmesh.web.history import EventLog
from web.api_client import Site, emulating
from web.test_page import HOSTILE, browser, button, clipped_headings, opened, rows, tile  # noqa: F401

MESH = {
    "channels": [{"id": n, "capacity_mbps": 10} for n in (1, 2)],
    "nodes": [{"id": "gate", "gateway": True}, {"id": "near"}, {"id": HOSTILE}, {"id": "island"}],
    "links": [{"a": "gate", "b": "near"}, {"a": "gate", "b": HOSTILE}, {"a": "near", "b": HOSTILE}],
    "events": [
        {"at_s": 1, "do": "link", "a": "gate", "b": HOSTILE, "delivery": 0},
        {"at_s": 1, "do": "link", "a": "gate", "b": "near", "delivery": 0.4},
    ],
}
ALARMS = {("link.dead", HOSTILE, "gate"), ("link.lossy", "gate", "near")}


def has_adapted(state):
    raised = {(alarm["name"], *alarm["nodes"]) for alarm in state["alarms"]}
    compared = state["compared"]
    is_delivering = compared and compared["routers"] == 2 and compared["delivered"]["min_mbps"] > 0
    return raised == ALARMS and is_delivering and not state["planning"]


def measured_links(site):
    """Wait for the detour's first counters, and for enough frames on the lossy link to make its figure sure."""

    def when_measured():
        links = site.get("links")["links"]
        return [link["delivery"] for link in links] == pytest.approx([0, 0.4, 1], abs=0.1) and links

    return until(when_measured)


def samples_of(text):
    families = text_string_to_metric_families(text)
    return {(s.name.removeprefix("fairmesh_"), *s.labels.values()): s.value for f in families for s in f.samples}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    flags = ["--slots=12", "--slot-us=100000", "--guard-us=50000"]
    with emulating(tmp_path_factory.mktemp("measured"), MESH, *flags) as site:
        site.state_when(has_adapted)
        measured_links(site)
        yield site


def test_the_api_and_the_metrics_name_the_failing_links(site):
    state = site.state_when(has_adapted)
    assert state["delivered"]["min_mbps"] == 0 < state["compared"]["planned"]["min_mbps"]
    assert {"alarm.raised", "planning.adapted"} <= {event["name"] for event in state["events"]}
    dead, lossy, sound = measured_links(site)
    assert [link["alarm"] for link in (dead, lossy, sound)] == ["link.dead", "link.lossy", None]
    assert lossy["sent"] > lossy["received"] > 0
    value = samples_of(site.get("/metrics"))
    assert value["alarms", "link.dead"] == value["alarms", "link.lossy"] == 1
    assert value["link_delivery_ratio", "gate", "near"] == pytest.approx(0.4, abs=0.2)
    assert value["link_sent_frames_total", "gate", "near"] >= lossy["sent"]


def test_status_leads_with_alarms_and_saves_a_scenario_that_plans_and_runs(site, fairmesh, tmp_path):
    saved = tmp_path / "measured.json"
    printed = fairmesh("status", "--controller", site.endpoint, "--save-scenario", saved).stdout
    assert printed.splitlines()[1].startswith("ALARM link.")
    assert re.search(r"Planned Mb/s +Delivered Mb/s +Offered Mb/s", printed)
    assert re.search(r"gate - near \(link.lossy\) +\d+% on ", printed)
    for scenario in (json.loads(saved.read_text()), site.get("measured-scenario")):
        assert not {"measured_links", "events"} & scenario.keys()
        assert scenario["hears"] == [["gate", HOSTILE]]
        assert [(link["a"], link["b"]) for link in scenario["links"]] == [("gate", "near"), ("near", HOSTILE)]
        assert scenario["links"][0]["delivery"] != 1
    plan = json.loads(fairmesh("plan", saved, "--json").stdout)
    assert [route["path"] for route in plan["routes"][HOSTILE]] == [[HOSTILE, "near", "gate"]]
    printed = fairmesh("emulate", saved, "--clock=virtual", "--duration=20").stdout
    assert all(map(float, re.search(r"\nMinimum(.*)", printed)[1].split()))
    assert "leave out 1 router" in printed
    for bad in (tmp_path / "nowhere" / "mesh.json", tmp_path / "mesh.toml"):
        refused = fairmesh("status", "--controller", site.endpoint, "--save-scenario", bad)
        assert (refused.returncode, bad.name in refused.stderr, bad.exists()) == (2, True, False)


def test_the_page_shows_alarms_and_links_and_switches_adaptation(site, browser):  # noqa: F811
    with opened(browser, site.port, f"#token={site.token}") as page:
        expect(page.locator("#alarm-count")).to_contain_text("2 alarms")
        assert clipped_headings(page) == []
        expect(page.locator("#signals")).to_be_hidden()
        button(page, "link.dead").click()
        expect(rows(page, "links", "alarm link.dead")).to_have_attribute("aria-selected", "true")
        expect(page.locator("#node-facts")).to_contain_text("gate: ! link.dead")
        expect(tile(page, "Proven gap")).to_have_text("0.0 %")
        expect(page.locator("#summary")).to_contain_text(re.compile(r"optimal; slots cost 5\d %"))
        expect(page.locator("#summary")).to_contain_text("delivered; 2 of 3")
        assert page.locator("img").count() == 1

        page.get_by_text("frame and adaptation").click()
        page.get_by_label("Plan by what links deliver").uncheck()
        button(page, "Apply").click()
        expect(page.locator("#in-force")).to_contain_text("not adapting")
        assert site.post("policy/rollback")["policy"]["adapt"] is True


def test_a_testbed_shows_what_agents_count_and_never_zero_for_those_that_do_not(fairmesh, tmp_path):
    flags = ("--slots=6", "--slot-us=100000", "--guard-us=50000", "--http=0", "--set=follow_demand=true")
    with Testbed(tmp_path, 1, *flags) as testbed:
        site = Site((tmp_path / "controller.log").read_text(), "unused")
        site.state_when(lambda state: state["compared"] and state["compared"]["routers"] == 4)
        testbed.agents["d"].terminate()
        testbed.agents["d"].wait()
        testbed.start_agent("d", "airless")
        testbed.delivery_file.write_text("a b 0.2\n")

        def is_partly_measured(state):
            nodes = {node["id"]: node for node in state["nodes"]}
            unmeasured = [name for name, node in nodes.items() if not node["measured"]]
            return state["alarms"] and nodes["d"]["planned_mbps"] and unmeasured == ["d"] and nodes

        nodes = is_partly_measured(site.state_when(is_partly_measured))
        assert [(nodes[node]["delivered_mbps"], nodes[node]["offered_mbps"]) for node in "ad"] == [(0, 0), (None, None)]
        (link,) = (link for link in site.get("links")["links"] if link["a"] == "d")
        assert (link["delivery"], link["sent"], link["channels"]) == (None, None, [])
        value = samples_of(site.get("/metrics"))
        assert value["node_delivered_mbps", "a"] == 0 and ("node_delivered_mbps", "d") not in value
        printed = fairmesh("status", "--controller", testbed.endpoint).stdout
        assert "Unmeasured: 1 of 4 routers" in printed and "follow_demand=true" in printed
        history = until(
            lambda: fairmesh("history", "--store", tmp_path / "store.sqlite", "--node=b", "--event=al").stdout
        )
        assert re.search(r"warning +alarm.raised +alarm link.\w+: link a - b delivers", history)


def test_status_shows_a_released_controller(site, monkeypatch, capsys):
    state = Operator(site.endpoint, timeout_s=30).status()
    del state["measured"], state["alarms"], state["policy"]["adapt"], state["policy"]["follow_demand"]
    for node in state["nodes"]:
        del node["measured"]
    monkeypatch.setattr(Operator, "status", lambda _: state)
    status(site.endpoint)
    printed = capsys.readouterr().out
    assert "Planned Mb/s" in printed and "measured" not in printed


def test_the_series_for_links_and_alarms_are_bounded(site, fairmesh):
    state = json.loads(fairmesh("status", "--json", "--controller", site.endpoint).stdout)
    link = state["measured"]["links"][0] | {"channels": [[channel, 0.5] for channel in range(24)]}

    def series(count):
        links = [link | {"a": f"a{number}"} for number in range(count)]
        alarms = [{"name": "link.dead", "nodes": [one["a"], one["b"]], "for_s": 1} for one in links]
        nodes = [state["nodes"][0] | {"id": one[end], "measured": True} for one in links for end in "ab"]
        large = state | {"nodes": nodes, "alarms": alarms, "measured": state["measured"] | {"links": links}}
        mirror = SimpleNamespace(controller_up=True, status=large, plan=None, emulation=None)
        value = samples_of(metrics.render_metrics(mirror).decode())
        return {key: value[key] for key in value if key[0].startswith(("link", "alarm"))}

    few, many = series(metrics.MAX_LINKS), series(1000)
    assert len(few) == len(many)
    assert (many["links_omitted",], many["alarms", "link.dead"]) == (1000 - metrics.MAX_LINKS, 1000)


def test_a_flood_of_alarms_leaves_room_for_other_events():
    alarm = {"event": "alarm.raised", "alarm": "link.dead", "nodes": ["a", "b"], "text": "link a - b is dead"}
    log = EventLog()
    log.add([{"t": 0, "event": "node.lost", "node": "a", "reason": "it left"}])
    log.add([alarm | {"t": at_s} for at_s in range(1, 500)] + [alarm | {"t": 500}] * 10)
    assert log.latest[0].name == "node.lost"
    assert log.latest[-1].text.endswith("a - b and 4 more")
