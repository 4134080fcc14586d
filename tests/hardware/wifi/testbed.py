"""Agents in the guest, under a controller on the host, and radios that only listen."""

import json
import shlex
import sqlite3
import subprocess
import sys
import sysconfig
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from fairmesh.control.operators.client import Operator
from fairmesh.control.storage.records import unpack_plan
from hardware.wifi.guest import CONTROLLER

SCRIPTS = Path(sysconfig.get_path("scripts"))
AGENT = shlex.quote(str(SCRIPTS / "fairmesh-agent"))
ADDRESSES = {"a": "10.77.1.1", "b": "10.77.1.2", "c": "10.77.1.3"}
# Roomy, since the agents run on emulated processors, on a machine that may be busy.
TIMING = ["--slot-us=500000", "--guard-us=200000", "--lease=10", "--first-start", "--bind=127.0.0.1:0"]
_PROFILE = """
version = 1
extends = "hwsim"
allow_mhz = [[2402, 2482], [5170, 5330]]
sensors = [{ name = "static", taken_file = "/run/taken-{node}" }]
agent = { max_sensing_age_s = 2 }
set = { radios.driver.latency_us = 20000 }
"""
_TIMEOUT_S = 180


class Heard(NamedTuple):
    at_s: float
    mhz: int
    sender: str | None
    receiver: str | None
    mbps: float


def guest_script(name):
    return f"{shlex.quote(sys.executable)} {shlex.quote(str(Path(__file__).with_name(name)))}"


class Testbed:
    """A channel's id is its frequency in MHz."""

    __test__ = False

    def __init__(self, guest, stack):
        self.guest, self._stack, self.folder = guest, stack, guest.folder
        self.agents, self._plans = {}, {}
        (self.folder / "node.toml").write_text(_PROFILE)

    def write_scenario(self, nodes, capacities_mbps, **more):
        """`nodes` has each node's own keys."""
        channels = [
            {"id": mhz, "capacity_mbps": mbps, "frequency_mhz": mhz, "width_mhz": 20}
            for mhz, mbps in capacities_mbps.items()
        ]
        listed = [{"id": node, "gateway": node == "a", "radios": 1, **keys} for node, keys in nodes.items()]
        path = self.folder / "nodes.json"
        path.write_text(json.dumps({"name": "hwsim", "channels": channels, "nodes": listed, **more}))
        return path

    def start_agent(self, node, flags=""):
        options = f"--node {node} --controller {CONTROLLER} --profile node.toml --tun {flags}"
        self.agents[node] = self.guest.start(f"ip netns exec {node} {AGENT} {options}", f"{node}.log")

    def await_agents(self):
        """Starting takes longest on a busy machine, and should not use up the wait for what follows."""
        for node in self.agents:
            self.until(lambda node=node: "agent.started" in (self.folder / f"{node}.log").read_text(), 2 * _TIMEOUT_S)

    def stop_agent(self, node, signal="TERM"):
        """Gives its exit status."""
        pid = self.agents.pop(node)
        return int(self.guest.run(f"kill -{signal} {pid}; wait {pid}; echo $?").split()[-1])

    def discover(self, scenario, output):
        self.await_agents()
        flags = ["-o", output, "--json", "--rounds=2", f"--wait={_TIMEOUT_S}", *TIMING]
        process = self._start("discover", scenario, *flags, stderr=subprocess.PIPE)
        self._lead_agents_to(process.stderr.readline().split()[-1])
        found, complaints = process.communicate(timeout=2 * _TIMEOUT_S)
        self.guest.forward_to(None)
        assert process.returncode == 0, complaints + self.logs()
        return json.loads(found)["pairs"]

    def start_controller(self, scenario):
        self.await_agents()
        with (self.folder / "controller.log").open("w") as log:
            flags = ["--store", self.folder / "store.db", "--slots=2", *TIMING]
            endpoint = self._start("controller", scenario, *flags, stderr=log).stdout.readline().strip()
        assert endpoint, self.logs()
        self._operator = Operator(endpoint, timeout_s=60)
        self._lead_agents_to(endpoint)

    def status(self):
        return self._operator.status()

    def set_policy(self, **changes):
        self._operator.set_policy(changes)

    def reload(self):
        self._operator.reload()

    def set_groups(self, *groups):
        """For each card, a bit mask. Two cards hear each other if theirs share a bit."""
        for card, mask in enumerate(groups):
            self.guest.run(f"echo {mask} > /sys/kernel/debug/ieee80211/phy{card}/hwsim/group")

    def free_mhz(self, name):
        return next(list(node["free_channels"]) for node in self._operator.status()["nodes"] if node["id"] == name)

    def plans(self):
        """By epoch. The store keeps only the last few, so those seen earlier are remembered."""
        with closing(sqlite3.connect(f"{(self.folder / 'store.db').as_uri()}?mode=ro", uri=True, timeout=60)) as store:
            stored = [unpack_plan(record) for (record,) in store.execute("SELECT record FROM plans")]
        self._plans |= {one.epoch: one.plan for one in stored}
        return self._plans

    def frame_in_force(self):
        """With its epoch, if it reaches every node and all follow it in full."""
        state, plans = self._operator.status(), self.plans()
        if not (plan := state["plan"]) or plan["unreachable"]:
            return None
        if any(node["epoch"] != plan["epoch"] or node["silent"] or node["withheld_cells"] for node in state["nodes"]):
            return None
        return (plan["epoch"], plans[plan["epoch"]].frame) if plan["epoch"] in plans else None

    def await_frame(self, suits=lambda channels: True):
        return self.until(lambda: (found := self.frame_in_force()) and suits(channels_of(found[1])) and found)[1]

    def ping(self, source, target, count=1):
        """What ping printed, once `count` answers have come."""
        command = f"ip netns exec {source} ping -n -c {count} -i 0.5 -w 20 -s 1472 -M do {ADDRESSES[target]}"
        return self.until(lambda: (said := self.guest.run(command, check=False)).count("bytes from") >= count and said)

    def listen(self, mhz_by_card):
        for card, mhz in mhz_by_card.items():
            self.guest.run(
                f"iw wlan{card} set type monitor && ip link set wlan{card} up && iw wlan{card} set freq {mhz}"
            )
        monitors = " ".join(f"wlan{card}={mhz}" for card, mhz in mhz_by_card.items())
        self.guest.start(f"{guest_script('listener.py')} {monitors}", "heard.txt")

    def now_s(self):
        """On the clock of what is heard."""
        return float(self.guest.run("date +%s.%N"))

    def heard(self, since_s=0.0):
        """A data frame names its link in the nine bytes that follow the driver's 36. A probe names none."""
        nodes = {bytes(map(int, address.split("."))): node for node, address in ADDRESSES.items()}
        rows = (line.split() for line in (self.folder / "heard.txt").read_text().split("\n")[:-1])
        frames = ((float(at_s), int(mhz), float(mbps), bytes.fromhex(start)) for at_s, mhz, mbps, start in rows)
        return [
            Heard(at_s, mhz, nodes.get(start[37:41]), nodes.get(start[41:45]), mbps)
            for at_s, mhz, mbps, start in frames
            if at_s >= since_s
        ]

    def until(self, condition, timeout_s=_TIMEOUT_S):
        deadline_s = time.monotonic() + timeout_s
        while not (result := condition()):
            assert time.monotonic() < deadline_s, f"waited in vain\n{self.logs()}"
            time.sleep(0.2)
        return result

    def logs(self):
        return "".join(f"\n== {log.name}\n{log.read_text()[-1500:]}" for log in sorted(self.folder.glob("*.log")))

    def _lead_agents_to(self, endpoint):
        self.guest.forward_to(int(endpoint.rpartition(":")[2]))

    def _start(self, *arguments, stderr):
        command = [SCRIPTS / "fairmesh", *arguments]
        process = self._stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True))
        self._stack.callback(process.terminate)
        return process


def channels_of(frame):
    return {cell.channel for slot in frame.slots for cell in slot}
