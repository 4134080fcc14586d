"""A controller and its agents as separate processes on loopback, with keys."""

import json
import re
import subprocess
import time

from control.rig import chain
from fairmesh.control.operators.client import Operator
from fairmesh.control.transport.keyring import Keyring

ROGUES = """
import ctypes
import os
from dataclasses import replace
from pathlib import Path
from fairmesh.planning.policies.allocators import Allocator, Mmba

class Raises(Allocator):
    def allocate(self, problem):
        print("noise on standard output")
        raise ZeroDivisionError("my own bug")

class Idles(Allocator):
    def allocate(self, problem):
        return "nonsense"

class Exits(Allocator):
    def allocate(self, problem):
        os._exit(3)

class Hangs(Allocator):
    def allocate(self, problem):
        Path(__file__).with_name("pid").write_text(str(os.getpid()))
        # A deadlock in C lets no other thread and no signal handler run, and costs no processor time.
        mutex = ctypes.create_string_buffer(64)
        for _ in range(2):
            ctypes.PyDLL(None).pthread_mutex_lock(mutex)

class Hoards(Allocator):
    def allocate(self, problem):
        hoard = []
        while True:
            hoard.append(b"x" * 10**7)

class Gulps(Allocator):
    def allocate(self, problem):
        bytearray(10**12)

def tamper(change):
    # The plan is changed as it leaves the worker, after the planner's own checks.
    from fairmesh.model.plan import Plan

    honest = Plan.to_bare_dict

    def to_bare_dict(plan):
        slots = tuple(tuple(map(change, slot)) for slot in plan.frame.slots)
        return honest(replace(plan, frame=replace(plan.frame, slots=slots)))

    Plan.to_bare_dict = to_bare_dict

class Collides(Mmba):
    def allocate(self, problem):
        tamper(lambda cell: cell._replace(channel=1))
        super().allocate(problem)

class Mistypes(Mmba):
    def allocate(self, problem):
        tamper(lambda cell: cell._replace(radio_a=cell.radio_a + 0.5))
        super().allocate(problem)
"""


def until(condition):
    deadline_s = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.05)
    return result


class Deployment:
    """Nodes "0", "1" and "2" in a row. Each process logs to a file in `folder`."""

    def __init__(self, start, folder, *flags, keyed=True):
        self._start, self.folder = start, folder
        self.scenario = folder / "chain.json"
        self.scenario.write_text(
            chain(3).model_copy(update={"max_unlisted_nodes": 1}).model_dump_json(exclude_none=True)
        )
        (folder / "profile.toml").write_text(
            f"version = 1\n[[radios]]\n[radios.driver]\nname = 'emulated'\ntrace_file = '{folder}/{{node}}.jsonl'\n"
            f"[[sensors]]\nname = 'static'\ntaken_file = '{folder}/taken-{{node}}.txt'\n"
        )
        install_rogues(folder)
        self.keyring = Keyring(folder / "keys")
        self.keys = {entry.name: folder / "keys" / entry.file for entry in self.keyring.make("012", ["admin"])}
        # On a busy machine a round trip can take so long that a clock is too unsure for the default guard time.
        self._flags = ["--guard-us=12000", "--store", folder / "store.sqlite", *flags]
        self._flags += ["--keys", folder / "keys"] if keyed else []
        self.endpoint = "127.0.0.1:0"
        self.start_controller("--first-start")
        self.env = {"FAIRMESH_CONTROLLER": self.endpoint, "FAIRMESH_KEY": str(self.keys["admin"]) if keyed else ""}
        self.status = Operator(self.endpoint, timeout_s=30, key=self.keys["admin"] if keyed else None).status
        self.agents = [self.agent(node, f"--key={self.keys[node]}" if keyed else f"--node={node}") for node in "012"]
        # Each agent that joins starts another plan, and its early versions come first.
        until(lambda: self.running("lmmba") and not self.status()["planning"])

    def start_controller(self, *flags):
        arguments = ["controller", self.scenario, "--bind", self.endpoint, *self._flags, *flags]
        environment = {"PYTHONPATH": str(self.folder)}
        self.controller = self._logged("controller", "fairmesh", *arguments, stdout=subprocess.PIPE, env=environment)
        self.endpoint = self.controller.stdout.readline().strip()
        assert self.endpoint.startswith("tcp://127.0.0.1:"), self.log("controller")

    def agent(self, log_name, *flags):
        profile = self.folder / "profile.toml"
        return self._logged(log_name, "fairmesh-agent", "--controller", self.endpoint, "--profile", profile, *flags)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def radio_commands(self, node):
        return [json.loads(line) for line in (self.folder / f"{node}.jsonl").read_text().split("\n")[:-1]]

    def running(self, allocator):
        state = self.status()
        plan = state["plan"]
        everywhere = plan and not plan["unreachable"] and {node["epoch"] for node in state["nodes"]} == {plan["epoch"]}
        return plan if everywhere and plan["allocator"] == allocator else None

    def proven(self, allocator):
        """As `running`, but not one of the early plans, whose figures may be a little off."""
        return plan if (plan := self.running(allocator)) and plan["status"] == "optimal" else None

    def _logged(self, name, *command, **options):
        with (self.folder / f"{name}.log").open("a") as log:
            return self._start(*command, stderr=log, **options)


def install_rogues(folder):
    (folder / "rogues.py").write_text(ROGUES)
    info = folder / "rogues-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: rogues\nVersion: 1\n")
    points = [f"{name.lower()} = rogues:{name}" for name in re.findall(r"class (\w+)", ROGUES)]
    (info / "entry_points.txt").write_text("\n".join(["[fairmesh.allocators]", *points]))
