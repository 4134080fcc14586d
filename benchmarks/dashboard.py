"""How soon the dashboard is usable on a large testbed. Linux only.

The mesh is that of scale.py: a real controller, and an agent for each node.
Each load has an empty cache. Exits with 1 if the target is missed.
"""

import argparse
import json
import os
import re
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from browser import chromium
from fairmesh.control.operators.client import Operator
from fairmesh.formats import read_scenario
from scale import start_testbed

TARGET_S = 2.0
LEASE_S = 10
WINDOW = {"width": 1440, "height": 900}
PANELS = ["#map-key span", *(f"#{name}-list .row" for name in ("bandwidth", "frame", "spectrum", "timeline", "health"))]
# Playwright's own ways to wait would load more script into the page than the page has.
PAINTED_S = """async (parts) => {
    const pause = (ms) => new Promise((done) => setTimeout(done, ms));
    while (!parts.every((part) => document.querySelector(part)) && performance.now() < 60000) await pause(10);
    await new Promise(requestAnimationFrame);
    await pause(0);
    return performance.now() / 1000;
}"""


def load(page, address, router):
    """Time from the start of navigation until all panels are painted, and until a search is answered."""
    page.wait_for_timeout(2000)  # a new window is busy with itself at first
    page.goto(address, wait_until="commit")
    drawn_s = page.evaluate(PAINTED_S, PANELS)
    page.keyboard.press("/")
    page.keyboard.insert_text(router)
    page.keyboard.press("Enter")
    return drawn_s, page.evaluate(PAINTED_S, ["#bandwidth-list [aria-selected=true]"])


def busy_share(page, duration_s):
    """The part of the time for which live updates occupy the page's thread."""
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy_s():
        return next(m["value"] for m in tools.send("Performance.getMetrics")["metrics"] if m["name"] == "TaskDuration")

    start_s, before_s = time.monotonic(), busy_s()
    page.wait_for_timeout(duration_s * 1000)
    return (busy_s() - before_s) / (time.monotonic() - start_s)


def run(arguments, folder, stack):
    nodes = read_scenario(arguments.scenario).nodes
    router = next(node.id for node in reversed(nodes) if not node.gateway)
    start_testbed(arguments.scenario, LEASE_S, folder, stack, "--http=0", roving=arguments.churn)
    while not arguments.churn and Operator(timeout_s=30).status()["planning"]:
        time.sleep(1)
    address = re.search(r"http://[^\s\"']+", (folder / "controller.log").read_text())[0]
    browser = stack.enter_context(chromium())
    times, errors, page = [], [], None
    for _ in range(arguments.loads):
        if page:
            page.close()
        page = browser.new_page(viewport=WINDOW)
        page.on("pageerror", lambda error: errors.append(error.message))
        times.append(load(page, address, router))
    page.fill("#search", "")
    share = busy_share(page, 10)
    if arguments.screenshot:
        page.screenshot(path=arguments.screenshot)
    drawn_s, usable_s = zip(*times, strict=True)
    return {
        "nodes": len(nodes),
        "churn": arguments.churn,
        "drawn_s": [round(time_s, 2) for time_s in drawn_s],
        "usable_s": [round(time_s, 2) for time_s in usable_s],
        "median_usable_s": round(median(usable_s), 2),
        "page_thread_busy": round(share, 3),
        "elements": page.locator("*").count(),
        "errors": errors,
        "machine": {"cores": os.cpu_count(), "load": round(os.getloadavg()[0], 1), "chromium": browser.version},
    }


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", type=Path, default=Path(__file__).parent / "cases" / "large-1000.json")
    parser.add_argument("--loads", metavar="N", type=int, default=7)
    parser.add_argument("--churn", action="store_true", help="Keep taking channels, so that the planner never rests.")
    parser.add_argument("--screenshot", metavar="FILE", type=Path, help="Save a picture of the page at the end.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        result = run(arguments, Path(folder), stack)
    targets = {
        f"every load is usable within {TARGET_S:g} s": max(result["usable_s"]) <= TARGET_S,
        "no script fails": not result["errors"],
    }
    print(json.dumps(result | {"targets": targets}))
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    main()
