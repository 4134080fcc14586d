"""The HTTP server through its own failures, hung trials and reloads, with real processes."""

import json
import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from control.deployment import Deployment, until
from control.rig import chain
from fairmesh.control.operators.client import Operator
from fairmesh.web.access import listen
from fairmesh.web.supervisor import Supervisor
from web.api_client import Site, emulating, server_of
from web.test_page import browser, button, opened, rows, tile  # noqa: F401

# Python runs this at its start. SIGUSR1 then hangs a server, and SIGUSR2 breaks a controller's next snapshot of a mesh.
FAULTS = """
import signal, time

def break_once(*_):
    from fairmesh.web.shell import WebShell

    honest = WebShell._changes

    def broken(*arguments):
        WebShell._changes = honest
        honest(*arguments)
        raise ZeroDivisionError("our own bug")

    WebShell._changes = broken

signal.signal(signal.SIGUSR1, lambda *_: time.sleep(1000))
signal.signal(signal.SIGUSR2, break_once)
"""


@pytest.fixture
def testbed(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    testbed = Deployment(start, tmp_path, "--http=0")
    testbed.site = Site(testbed.log("controller"))
    testbed.site.state_when(lambda state: state["plan"])
    yield testbed
    assert "Traceback" not in testbed.log("controller")


def texts(state):
    return [event["text"] for event in state["events"]]


def edit(testbed, change):
    scenario = json.loads(testbed.scenario.read_text())
    change(scenario)
    testbed.scenario.write_text(json.dumps(scenario))


def swap_a_node_and_a_channel(scenario):
    scenario["nodes"][2] = {"id": "new", "x": 0, "y": 100}
    scenario["channels"][1]["id"] = 7


@pytest.mark.long
def test_a_failed_server_comes_back_and_costs_no_lease(testbed):
    site, controller = testbed.site, testbed.controller

    def comes_back_after(cause):
        until(lambda: cause in testbed.status()["troubles"].get("http", ""))
        until(lambda: any("helper.failed" in line and cause in line for line in testbed.log("controller").split("\n")))
        return site.state_when(lambda state: f"the HTTP server {cause}; it restarts by itself" in texts(state))

    for number, cause in [(signal.SIGSTOP, "was stopped by a signal"), (signal.SIGUSR1, "stopped answering")]:
        os.kill(server_of(controller), number)
        assert cause in comes_back_after(cause)["troubles"]["http"]

    server, limits = server_of(controller), resource.prlimit(controller.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(controller.pid, resource.RLIMIT_NOFILE, (16, limits[1]))
    os.kill(server, signal.SIGKILL)
    until(lambda: "could not be started" in testbed.log("controller"))
    resource.prlimit(controller.pid, resource.RLIMIT_NOFILE, limits)
    state = comes_back_after("could not be started (Too many open files)")

    assert "the HTTP server crashed on signal 9; it restarts by itself" in texts(state)
    assert "plan 1 in force (lmmba)" in texts(state)
    assert 'fairmesh_trouble{part="http"} 1.0' in site.get("/metrics")
    assert site.post("policy/cancel") == {"cancelled": 0}
    assert "node.lost" not in testbed.log("controller")
    assert not any("lease" in testbed.log(node) for node in "012")


def test_answers_do_not_pile_up_for_a_stalled_server(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    monkeypatch.syspath_prepend(tmp_path)
    with listen("0") as listener, closing(Supervisor(listener, "a-token-of-some-length")) as supervisor:
        request = until(lambda: supervisor.requests)[0]
        os.kill(server_of(SimpleNamespace(pid=os.getpid())), signal.SIGUSR1)
        for _ in range(100):
            supervisor.answer(request, result=bytes(2**20))
        assert until(lambda: supervisor.failures)[0] == "stopped reading its answers"
        supervisor.answer(request, result=None)
        assert not request.outbox.answers


def test_an_emulation_restarts_its_server_too(tmp_path):
    scenario = chain(2).model_dump(mode="json", exclude_none=True)
    scenario["events"] = [{"at_s": 0.5, "do": "controller_down"}, {"at_s": 0.6, "do": "controller_up"}]
    with emulating(tmp_path, scenario) as site:
        site.state_when(lambda state: "the controller starts" in texts(state))
        os.kill(server_of(site.process), signal.SIGSTOP)
        until(lambda: "the HTTP server was stopped by a signal" in (tmp_path / "stderr").read_text())
        until(lambda: "http" in Operator(site.endpoint, 30).status()["troubles"])
        assert site.get("mesh")["name"] == "chain"
        assert site.ask("POST", "reload").status == 404


def test_a_reload_and_an_unexpected_error_over_http(testbed):
    site = testbed.site
    testbed.controller.send_signal(signal.SIGUSR2)
    failure = until(lambda: (answer := site.ask("GET", "state")).status == 500 and answer)
    assert "our own bug" in failure.body["error"]
    until(lambda: "controller.error" in testbed.log("controller"))

    good = testbed.scenario.read_text()
    testbed.scenario.write_text("{")
    refusal = site.ask("POST", "reload")
    assert (refusal.status, "chain.json" in refusal.body["error"]) == (422, True)
    site.state_when(lambda state: state["reload_error"] and "a reload was refused" in " ".join(texts(state)))
    assert "fairmesh_reload_failed 1.0" in site.get("/metrics")

    testbed.scenario.write_text(good)
    edit(testbed, swap_a_node_and_a_channel)
    for path, body in [("reload?dry_run=true", None), ("reload", {"dry_run": "yes"}), ("reload", {"dryrun": True})]:
        assert site.ask("POST", path, body).status == 422
    dry = site.post("reload", {"dry_run": True})
    assert (dry["applied"], [node["id"] for node in dry["state"]["nodes"]]) == (False, ["0", "1", "2"])
    done = site.post("reload")
    assert (done["applied"], done["changes"], done["state"]["reload_error"]) == (True, dry["changes"], None)
    assert [node["id"] for node in done["state"]["nodes"]] == ["0", "1", "new"]
    until(lambda: testbed.log("controller").count("message.refused") >= 3)
    events = site.post("reload", {"dry_run": True})["state"]["events"]
    assert [event["name"] for event in events].count("message.refused") == 1
    assert "helper.failed" not in testbed.log("controller")


STALLS = """
from pathlib import Path
import time
from fairmesh.planning.policies.allocators import Mmba

class Stalls(Mmba):
    def allocate(self, problem):
        while Path(__file__).with_name("stall").exists():
            time.sleep(0.05)
        super().allocate(problem)
"""


@pytest.mark.long
def test_an_open_page_follows_a_trial_a_reload_and_a_restart(browser, testbed):  # noqa: F811
    site, folder = testbed.site, testbed.folder
    (folder / "stalls.py").write_text(STALLS)
    with (folder / "rogues-1.dist-info/entry_points.txt").open("a") as file:
        file.write("\nstalls = stalls:Stalls\n")
    site.post("policy", {"allocator": "stalls", "time_limit_s": 300})
    (folder / "stall").touch()
    with (
        opened(browser, site.port, f"#token={site.token}", "Failed to load resource") as page,
        ThreadPoolExecutor() as pool,
    ):
        rows(page, "health", "2:").click()
        button(page, "Channel 2").click()

        # Planning stalls, so the plan in force stays one for the earlier scenario, and a new server must take it so.
        edit(testbed, swap_a_node_and_a_channel)
        testbed.controller.send_signal(signal.SIGHUP)
        expect(rows(page, "health", "new:")).to_be_visible()
        os.kill(server_of(testbed.controller), signal.SIGKILL)
        expect(page.get_by_role("alert")).to_contain_text("HTTP server crashed on signal 9")
        expect(page.get_by_role("alert")).to_contain_text("A re-plan has been owed for")
        expect(page.locator("#connection")).to_contain_text("Live")
        expect(page.locator("#events")).to_contain_text("reloaded with 4 changes: added node new; removed node 2")
        expect(rows(page, "health", "2:")).to_have_count(0)
        expect(page.locator("#timeline-title")).to_have_text("All nodes")
        expect(button(page, "Channel 7")).to_be_visible()
        assert "2" in site.get("plan")["bandwidth_mbps"]
        assert set(site.get("spectrum")["nodes"]) == {"0", "1", "new"}
        assert site.get("explanation?node=1")["reasons"]
        assert site.ask("GET", "explanation?node=2").status == 404
        assert "fairmesh_replan_owed_seconds 0.0\n" not in site.get("/metrics")

        asked = pool.submit(site.ask, "POST", "policy", {"slots": 20})
        expect(page.locator("#trial")).to_contain_text("has been on trial for")
        assert "fairmesh_policy_trial_seconds 0.0\n" not in site.get("/metrics")
        page.locator("#trial").get_by_role("button", name="Cancel").click()
        assert (asked.result().status, "cancelled" in asked.result().body["error"]) == (409, True)
        expect(page.locator("#trial")).to_be_hidden()

        (folder / "stall").unlink()
        site.state_when(lambda state: state["replan_owed_s"] is None and "2" not in site.get("plan")["bandwidth_mbps"])
        expect(page.get_by_role("alert")).not_to_contain_text("owed")
        expect(tile(page, "Nodes up")).to_have_text("2 of 3")
