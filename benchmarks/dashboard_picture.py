"""Retake the manual's picture of the dashboard. Use a quiet machine, or routers deliver less than is planned."""

import argparse
import json
import os
import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from playwright.sync_api import expect

from browser import chromium

ROOT = Path(__file__).parent.parent
CUT = {"at_s": 10, "do": "link", "a": "n10", "b": "n2", "delivery": 0.4}


def take_picture(address, path, wait_s):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1440, "height": 1000})
        page.wait_for_timeout(wait_s * 1000)
        page.goto(address)
        page.fill("#search", "n34")
        page.keyboard.press("Enter")
        page.fill("#search", "")
        page.locator("#search").blur()
        expect(page.locator("#node-facts")).to_contain_text("Limits", timeout=60_000)
        expect(page.locator("#node-facts")).not_to_contain_text("Working it out", timeout=60_000)
        expect(page.locator("#allocator-summary")).not_to_be_empty(timeout=60_000)
        page.screenshot(path=path, full_page=True)
        print(page.inner_text("#summary").replace("\n", " | "))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", metavar="FILE", type=Path, default=ROOT / "docs" / "images" / "dashboard.png")
    parser.add_argument("--wait", metavar="S", type=float, default=90, help="The time for plans and queues to settle.")
    arguments = parser.parse_args()
    scenario = json.loads((ROOT / "benchmarks" / "cases" / "paper-3a.json").read_text()) | {"events": [CUT]}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "mesh.json").write_text(json.dumps(scenario))
        command = [Path(sysconfig.get_path("scripts")) / "fairmesh", "emulate", path, "--http=0"]
        command += [f"--duration={arguments.wait + 300}", "--slots=60", "--slot-us=50000", "--guard-us=5000"]
        environment = os.environ | {"FAIRMESH_CONTROLLER": "tcp://127.0.0.1:0"}
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=environment, **pipes) as run:
            try:
                said = ""
                while not (address := re.search(r"the dashboard is at (\S+)", said)):
                    if not (line := run.stderr.readline()):
                        raise SystemExit(said)
                    said += line
                take_picture(address[1], arguments.output, arguments.wait)
            finally:
                run.terminate()


if __name__ == "__main__":
    main()
