"""The dashboard in Chromium, on running emulations and a real controller."""

import re
import secrets
import signal
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from benchmarks.browser import chromium
from control.deployment import until
from system import need
from web.api_client import emulating

HOSTILE = "<img src=x onerror=alert(1)>"
CHANNELS = [
    {"id": 1, "capacity_mbps": 54, "range_m": 250, "interference_range_m": 500},
    {"id": 2, "capacity_mbps": 11, "range_m": 250, "interference_range_m": 500},
]
# Only `near` reaches the gateway. One id is markup, and one is a property of every JavaScript object.
LINE = {
    "name": HOSTILE,
    "channels": CHANNELS,
    "nodes": [
        {"id": "roof", "x": 0, "y": 0, "gateway": True},
        {"id": "near", "x": 200, "y": 0},
        {"id": HOSTILE, "x": 400, "y": 0},
        {"id": "constructor", "x": 600, "y": 0},
    ],
}
# So long a guard time keeps agents on the air on a loaded machine.
POLICY = ["--slots=12", "--slot-us=100000", "--guard-us=50000"]
TIMEOUT_MS = 60_000

expect.set_options(timeout=TIMEOUT_MS)


@pytest.fixture(scope="module")
def browser():
    need("chromium")
    with chromium() as browser:
        yield browser


@contextmanager
def opened(browser, port, fragment="", expected_errors=None, **options):
    """A page that may write no error to the console, open no alert, and ask no other host."""
    origin, faults = f"http://127.0.0.1:{port}/", []

    def on_console(message):
        if message.type in ("error", "warning") and not (expected_errors and re.search(expected_errors, message.text)):
            faults.append(f"{message.text} at {message.location['url']}")

    with browser.new_context(**{"viewport": {"width": 1280, "height": 900}} | options) as context:
        context.set_default_timeout(TIMEOUT_MS)
        context.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page = context.new_page()
        page.on("console", on_console)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(origin + fragment)
        yield page
        assert faults == []


def tile(page, name):
    return page.locator("#summary > div", has=page.get_by_text(name, exact=True)).locator(".figure")


def rows(page, panel, text=""):
    return page.locator(f"#{panel}-list").get_by_role("option", name=text)


def button(page, name):
    return page.get_by_role("button", name=name)


def bandwidths(page):
    """The bandwidth panel's two columns of figures, by router."""
    cells = rows(page, "bandwidth").evaluate_all("rows => rows.map(row => [...row.children].map(c => c.textContent))")
    return {name: (float(first), None if second == "–" else float(second)) for name, _, first, second, _ in cells}  # noqa: RUF001


def frame_picture(page):
    return page.locator("#frame-list canvas").evaluate_all("rows => rows.map(row => row.toDataURL())")


def clipped_headings(page):
    return page.locator(".row.head > span").evaluate_all(
        "cells => cells.filter(cell => cell.scrollWidth > cell.clientWidth).map(cell => cell.textContent)"
    )


def tab_to(page, selector, key="Tab"):
    for _ in range(60):
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press(key)
    pytest.fail(f"Tab never reaches {selector}")


def test_an_operator_previews_and_swaps_a_policy_and_places_a_primary_user(browser, tmp_path):
    with emulating(tmp_path, LINE, *POLICY) as site, opened(browser, site.port, f"#token={site.token}") as page:

        def when_shown():
            shown = {name: planned for name, (planned, delivered) in bandwidths(page).items() if planned and delivered}
            is_final = len(shown) == 3 and not site.get("state")["planning"]
            return is_final and shown == pytest.approx(site.get("plan")["bandwidth_mbps"], rel=0.01) and shown

        fair = until(when_shown)
        assert site.token not in page.url
        assert clipped_headings(page) == []
        expect(tile(page, "Starved")).to_have_text("None")
        expect(page.locator("#slot-marker")).to_be_visible()
        expect(page.locator("#slot-now")).not_to_have_text(page.inner_text("#slot-now"))
        fair_frame = frame_picture(page)

        page.get_by_label("Allocator").select_option("mba")
        button(page, "Preview").click()
        expect(page.locator("#policy-status")).to_contain_text("1 router would gain and 2 lose")
        assert clipped_headings(page) == []
        previewed = bandwidths(page)
        assert previewed[HOSTILE] == (fair[HOSTILE], 0)
        assert previewed["near"][1] > fair["near"]
        assert site.get("state")["policy"]["allocator"] == "lmmba"

        button(page, "Apply").click()
        expect(tile(page, "Starved")).to_contain_text("2 routers")
        until(lambda: bandwidths(page)["near"][0] == pytest.approx(previewed["near"][1], rel=0.05))
        assert frame_picture(page) != fair_frame
        rows(page, "bandwidth", HOSTILE).click()
        expect(page.locator("#node-facts")).to_contain_text(re.compile("Why.*mba"))

        button(page, "Roll back to lmmba").click()
        expect(tile(page, "Starved")).to_have_text("None")
        expect(page.get_by_label("Allocator")).to_have_value("lmmba")
        expect(page.locator("#node-facts")).to_contain_text(f"{HOSTILE} → near → roof")
        expect(rows(page, "frame", "channel 1 with").first).to_be_visible()
        fair_frame = frame_picture(page)

        page.get_by_role("radio", name="Place primary user").check()
        page.locator("#map").click()
        expect(tile(page, "Last taken")).to_have_text("Channel 1")
        expect(rows(page, "spectrum", "free 2; taken 1")).to_have_count(4)
        expect(rows(page, "timeline", f"Channel 1: taken at {HOSTILE}")).to_be_visible()
        expect(rows(page, "frame", "channel 1 with")).to_have_count(0)
        until(lambda: sum(planned for planned, _ in bandwidths(page).values()) < sum(fair.values()) / 2)
        assert frame_picture(page) != fair_frame
        (user,) = site.get("state")["emulation"]["primary_users"]
        assert (user["x"], user["y"]) == pytest.approx((300, 0), abs=5)

        expect(page.locator("h1")).to_have_text(HOSTILE)
        expect(page.locator("#node-title")).to_have_text(HOSTILE)
        for panel in ("bandwidth", "frame", "spectrum", "health"):
            expect(page.locator(f"#{panel}-list")).to_contain_text(HOSTILE)
        assert page.locator("img").count() == page.locator("img[alt=Fairmesh]").count() == 1


def test_the_keyboard_alone_works_a_narrow_page_of_a_mesh_with_no_positions(browser, tmp_path):
    ids = [node["id"] for node in LINE["nodes"]]
    mesh = {
        "channels": CHANNELS,
        "nodes": [{"id": name, "gateway": name == "roof"} for name in ids],
        "links": [{"a": "roof", "b": name} for name in ids[1:]],
    }
    narrow = {"viewport": {"width": 380, "height": 700}, "color_scheme": "dark"}
    with emulating(tmp_path, mesh, *POLICY) as site, opened(browser, site.port, "", "401", **narrow) as page:
        press = page.keyboard.press
        expect(rows(page, "frame").first).to_be_attached()
        assert page.evaluate("document.documentElement.scrollWidth") <= 380

        press("/")
        page.keyboard.type("<IMG")
        press("Enter")
        expect(page.locator("#node-title")).to_have_text(HOSTILE)
        assert list(bandwidths(page)) == [HOSTILE]
        press("Control+a")
        press("Delete")

        tab_to(page, "[name=tool]")
        press("ArrowRight")
        tab_to(page, "#map")
        press("Enter")
        for token, prompt in (("not the token", "changes need it"), (site.token, "was refused")):
            expect(page.get_by_role("dialog")).to_contain_text(prompt)
            assert site.get("state")["emulation"]["primary_users"] == []
            page.keyboard.insert_text(token)
            press("Enter")
        expect(rows(page, "spectrum", f"{HOSTILE}: free 2; taken 1")).to_be_attached()
        tab_to(page, "#users button")
        press("Enter")
        expect(rows(page, "spectrum", "taken none")).to_have_count(4)

        for key in ("ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown"):
            if page.inner_text("#node-title") == HOSTILE:
                press(key)
        assert page.inner_text("#node-title") != HOSTILE

        tab_to(page, "#bandwidth-list")
        press("End")
        order = list(bandwidths(page))
        expect(page.locator("#node-title")).to_have_text(order[-1])
        page.locator("#events li").last.evaluate("line => getSelection().selectAllChildren(line)")
        selected = page.evaluate("String(getSelection())")
        site.post("nodes/fail", {"node": order[-1]})
        expect(tile(page, "Nodes up")).to_have_text("3 of 4")
        expect(page.locator("#bandwidth-list")).to_be_focused()
        assert list(bandwidths(page)) == order
        assert page.evaluate("String(getSelection())") == selected != ""

        tab_to(page, "#node-power")
        expect(rows(page, "bandwidth").first).to_contain_text(order[-1])
        expect(page.locator("#node-power")).to_have_text("Restore")
        press("Enter")
        expect(tile(page, "Nodes up")).to_have_text("4 of 4")
        for key, up in (("ArrowRight", "3 of 4"), ("Space", "4 of 4")):
            tab_to(page, "[name=tool]", "Shift+Tab")
            press(key)
            tab_to(page, "#map")
            press("Enter")
            expect(tile(page, "Nodes up")).to_have_text(up)


def test_a_large_testbed_beyond_loopback_is_unlocked_lost_and_found_again(browser, start, checkout, tmp_path):
    token = secrets.token_urlsafe()

    def controller(scenario, port):
        flags = ["--bind=127.0.0.1:0", "--store", tmp_path / f"{port}.sqlite", "--first-start"]
        flags.append(f"--http=0.0.0.0:{port}")
        process = start(
            "fairmesh", "controller", checkout / scenario, *flags, stderr=subprocess.PIPE, env={"FAIRMESH_TOKEN": token}
        )
        found = next(filter(None, (re.search(r"http://[^/]+:(\d+)/", line) for line in process.stderr)))
        return process, int(found[1])

    process, port = controller("benchmarks/cases/large-100.json", 0)
    with opened(browser, port, expected_errors="Failed to load resource") as page:
        page.get_by_label("Token", exact=True).fill(f"{page.url}#token={token}")
        button(page, "Use token").click()
        expect(tile(page, "Nodes up")).to_have_text("0 of 100")
        expect(page.locator("#tools")).to_be_hidden()
        assert rows(page, "health").count() < 40
        page.locator("#health-list").press("End")
        expect(rows(page, "health", "n99:")).to_be_in_viewport()

        process.send_signal(signal.SIGKILL)
        expect(page.get_by_role("alert")).to_contain_text("Lost the controller")
        expect(button(page, "Apply")).to_be_disabled()

        controller("examples/first_mesh.toml", port)
        expect(tile(page, "Nodes up")).to_have_text("0 of 6")
        expect(page.locator("#connection")).to_contain_text("Live")
        expect(page.get_by_role("alert")).to_be_hidden()
