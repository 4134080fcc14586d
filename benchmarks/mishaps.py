"""How soon a real controller plans around a lost channel while its helpers are in trouble, and what a reload costs.

The controller and its agents are separate processes on loopback, with emulated radios. Linux only. Exits with 1 if a
target is missed.
"""

import argparse
import json
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from statistics import median

import psutil

from fairmesh.control.operators.client import Operator
from report import print_table, with_progress

SCRIPTS = Path(sysconfig.get_path("scripts"))
PLACES = {"gateway": (0, 0), "stays": (100, 0), "behind": (200, 0), "leaves": (0, 100), "comes": (-100, 0)}
FRAME_S = 2.0
PROFILE = """version = 1
[[radios]]
driver = { name = "emulated", trace_file = "{node}.jsonl" }
[[sensors]]
name = "static"
taken_file = "taken-{node}.txt"
[agent]
hold_off_s = 0.1
max_hold_off_s = 0.1
"""
PLUGIN = """from fairmesh import Allocator
class Hangs(Allocator):
    def allocate(self, problem):
        sum(range(10**18))
"""


def until(condition):
    give_up_s = time.monotonic() + 120
    while not condition():
        if time.monotonic() > give_up_s:
            sys.exit("the mesh did not get there in two minutes")
        time.sleep(0.02)


class Mesh:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        (folder / "profile.toml").write_text(PROFILE)
        (folder / "hangs.py").write_text(PLUGIN)
        self.write_scenario(without="comes")
        flags = ["--bind=127.0.0.1:0", "--store=store.db", "--first-start", "--plugin=hangs.py"]
        self.controller = self.launch("fairmesh", "controller", "mesh.json", *flags, stdout=subprocess.PIPE)
        self.operator = Operator(self.controller.stdout.readline().strip(), timeout_s=30)
        for node in PLACES:
            self.launch(
                "fairmesh-agent", "--controller", self.operator.endpoint, "--node", node, "--profile=profile.toml"
            )
        self.settle()

    def launch(self, program, *arguments, **options):
        command = [SCRIPTS / program, *arguments]
        process = subprocess.Popen(command, cwd=self.folder, text=True, stderr=subprocess.DEVNULL, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.terminate)
        return process

    def write_scenario(self, without):
        channels = [{"id": n, "capacity_mbps": 10, "range_m": 110, "interference_range_m": 400} for n in (1, 2, 3)]
        nodes = [{"id": n, "x": x, "y": y, "gateway": n == "gateway"} for n, (x, y) in PLACES.items() if n != without]
        (self.folder / "mesh.json").write_text(json.dumps({"channels": channels, "nodes": nodes}))

    def settle(self, free=3):
        def is_settled():
            state = self.operator.status()
            nodes, epoch = state["nodes"], state["plan"] and state["plan"]["epoch"]
            runs_newest = all(node["epoch"] == epoch and node["cells"] and not node["withheld_cells"] for node in nodes)
            return runs_newest and state["replan_owed_s"] is None and len(nodes[0]["free_channels"]) == free

        until(is_settled)

    def lose_channels(self, mishap):
        """The time from the gateway's loss of two channels until every node runs a new plan."""
        epoch = self.operator.status()["plan"]["epoch"]
        mishap(self)
        began_s = time.monotonic()
        (self.folder / "taken-gateway.txt").write_text("1 2\n")
        until(lambda: self.operator.status()["plan"]["epoch"] > epoch)
        self.settle(free=1)
        took_s = time.monotonic() - began_s
        self.operator.cancel()
        (self.folder / "taken-gateway.txt").write_text("")
        time.sleep(4)
        self.settle()
        return took_s

    def helpers(self, module):
        children = psutil.Process(self.controller.pid).children()
        return [child for child in children if child.status() != "zombie" and module in " ".join(child.cmdline())]

    def longest_gap_s(self, node, since_s):
        lines = map(json.loads, (self.folder / f"{node}.jsonl").read_text().split("\n")[:-1])
        windows = sorted((line["t"], line["until"]) for line in lines if line["event"] == "radio.active")
        ends = [(since_s, since_s), *(window for window in windows if window[0] > since_s), (time.monotonic(),) * 2]
        return max(later[0] - earlier[1] for earlier, later in pairwise(ends))


def hang_a_trial(mesh):
    mesh.launch("fairmesh", "policy", "set", "hangs", "time_limit_s=3600", "--controller", mesh.operator.endpoint)
    until(lambda: mesh.operator.status()["trial"])


MISHAPS = {
    "None": lambda mesh: None,
    "A hung plugin has just gone on trial": hang_a_trial,
    "The planners are stopped": lambda mesh: [one.suspend() for one in mesh.helpers("worker_main")],
    "The verifiers are stopped": lambda mesh: [one.suspend() for one in mesh.helpers("verifier_main")],
    "The planners are killed": lambda mesh: [one.kill() for one in mesh.helpers("worker_main")],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", metavar="N", type=int, default=3)
    rounds = parser.parse_args().rounds
    times_s, gaps_s = {name: [] for name in MISHAPS}, []
    for _ in with_progress(range(rounds), "Rounds"):
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            mesh = Mesh(Path(folder), stack)
            began_s = time.monotonic()
            mesh.write_scenario(without="leaves")
            mesh.operator.reload()
            mesh.settle()
            time.sleep(2 * FRAME_S)
            gaps_s += [mesh.longest_gap_s(node, began_s) for node in ("stays", "behind")]
            for name, mishap in MISHAPS.items():
                times_s[name].append(mesh.lose_channels(mishap))
    usual_s = median(times_s["None"])
    rows = [[name, f"{median(t):.2f}", f"{max(t):.2f}", f"{median(t) / usual_s:.1f}"] for name, t in times_s.items()]
    print_table("From a lost channel to a new plan", ["Mishap", "Median, s", "Longest, s", "Times the usual"], rows)
    print(f"\nThrough a reload, a router that kept its route waited at most {max(gaps_s) / FRAME_S:.2f} frames.")
    sys.exit(max(map(max, times_s.values())) > 5 or max(gaps_s) > FRAME_S)


if __name__ == "__main__":
    main()
