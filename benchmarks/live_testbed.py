"""A controller and five agent processes, for the benchmark and the tests of scripts on a live testbed.

The medium's figures come from a tap in each node's radio driver, whose frames are decoded here.
"""

import json
import os
import struct
import subprocess
import sysconfig
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, Self

import fairmesh as fm
from fairmesh.control.operators.client import Operator
from fairmesh_agent.dataplane.framing import unpack_frame, unpack_packets
from fairmesh_agent.runtime.slew import steady_s

_TIMEOUT_S = 120
_RECORD = struct.Struct("<dH")
_TAP = f"""
import struct
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver

class Tap(EmulatedDriver):
    def __init__(self, air_folder, node, delivery_file):
        super().__init__(air_folder=air_folder, node=node, delivery_file=delivery_file)
        self.file = open(f"{{air_folder}}-{{node}}.frames", "ab", buffering=0)

    def receive(self):
        heard = super().receive()
        for one in heard:
            self.file.write(struct.pack("{_RECORD.format}", one.at_s, len(one.frame)) + one.frame)
        return heard
"""


class Testbed:
    """The gateway g has the branches a - b - c and d. Entering waits until every node runs a plan and counts."""

    __test__ = False

    def __init__(self, folder: Path, mbps: float, *flags: str) -> None:
        self.folder, self.scenario, self._flags = folder, folder / "mesh.json", flags
        self.delivery_file = folder / "delivery.txt"
        self.agents: dict[str, subprocess.Popen[str]] = {}
        mesh = {
            "version": 1,
            "channels": [{"id": number, "capacity_mbps": mbps} for number in (1, 2)],
            "nodes": [{"id": node, "gateway": node == "g"} for node in "gabcd"],
            "links": [{"a": a, "b": b} for a, b in ("ga", "ab", "bc", "gd")],
        }
        self.scenario.write_text(json.dumps(mesh))
        self.delivery_file.touch()
        (folder / "tap.py").write_text(_TAP)
        (info := folder / "tap-1.dist-info").mkdir()
        (info / "METADATA").write_text("Name: tap\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[fairmesh.drivers]\ntap = tap:Tap\n")
        air = f"air_folder = '{folder}/air', node = '{{node}}', delivery_file = '{self.delivery_file}'"
        for name, driver in (("tapped", f"name = 'tap', {air}"), ("airless", "name = 'emulated'")):
            text = f"version = 1\n[[radios]]\ndriver = {{ {driver} }}\n[[sensors]]\nname = 'static'\n"
            (folder / f"{name}.toml").write_text(text)

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self.endpoint = "127.0.0.1:0"
            self.start_controller("--first-start")
            self.operator = Operator(self.endpoint, timeout_s=_TIMEOUT_S)
            for node in "gabcd":
                self.start_agent(node)
            give_up_s = time.monotonic() + _TIMEOUT_S
            while not self._is_ready(status := self.operator.status()):
                if time.monotonic() > give_up_s:
                    raise TimeoutError(f"the testbed did not come up: {status}")
                time.sleep(0.2)
            self._node_at = {int(IPv4Address(node["address"])): node["id"] for node in status["nodes"]}
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start_controller(self, *flags: str) -> None:
        store = f"--store={self.folder}/store.sqlite"
        command = ("controller", self.scenario, f"--bind={self.endpoint}", store, *self._flags, *flags)
        self.controller = self._start("controller", "fairmesh", *command)
        self.endpoint = self.controller.stdout.readline().strip()

    def start_agent(self, node: str, profile: str = "tapped") -> None:
        flags = (f"--controller={self.endpoint}", f"--node={node}", f"--profile={self.folder / profile}.toml")
        self.agents[node] = self._start(node, "fairmesh-agent", *flags)

    def run(self, experiment: fm.Experiment, duration_s: float, **options: Any) -> fm.Result:
        # A run starts on a whole second of the controller's clock, which is this machine's steady one.
        experiment.on(
            "run.start", lambda _: setattr(self, "_began_s", time.monotonic() + 0.01 - (steady_s() + 0.01) % 1)
        )
        return experiment.run(duration_s, self.endpoint, **options)

    def compare(self, result: fm.Result) -> dict[tuple[str, str], tuple[float, float, float]]:
        """By allocator and router: the planned, the script's and the medium's Mb/s, over the last run's windows."""
        result.save(self.folder / "result.json")
        windows = defaultdict(list)
        for plan in json.loads((self.folder / "result.json").read_text())["summary"]["plans"]:
            for router, mbps in (plan["delivered_mbps"] or {}).items():
                from_s, until_s = plan["window"]["from_s"], plan["window"]["until_s"]
                rates = (plan["planned_mbps"].get(router, 0.0), mbps, self.tapped_mbps(router, "up", from_s, until_s))
                windows[plan["allocator"], router].append((until_s - from_s, *rates))
        return {
            key: tuple(sum(row[0] * row[n] for row in rows) / sum(row[0] for row in rows) for n in (1, 2, 3))
            for key, rows in windows.items()
        }

    def tapped_mbps(self, router: str, direction: str, from_s: float, until_s: float) -> float:
        """The rate at which the router's packets reached the end of their path, in that time of the last run."""
        arrived_bytes = sum(
            len(packet.data)
            for at_s, packet in self._arrivals("g" if direction == "up" else router)
            if self._node_at[packet.router] == router and packet.downward == (direction == "down")
            if from_s <= at_s - self._began_s < until_s
        )
        return arrived_bytes * 8e-6 / (until_s - from_s)

    def _arrivals(self, node: str) -> Iterator[tuple[float, Any]]:
        data, at = (self.folder / f"air-{node}.frames").read_bytes(), 0
        streams = defaultdict(dict)
        while at + _RECORD.size <= len(data):
            at_s, size = _RECORD.unpack_from(data, at)
            at += _RECORD.size + size
            if (frame := unpack_frame(data[at - size : at])) and frame[1]:
                header, segment = frame
                streams[header.sender, header.session].setdefault(header.seq, (at_s, segment))
        for segments in streams.values():
            rest, whole_s = None, 0.0
            for seq, (at_s, segment) in sorted(segments.items()):
                # A segment opens with the offset of its first packet, from which reading resumes after a gap.
                if rest is not None and seq - 1 in segments:
                    stream = rest + segment[2:]
                elif segment[:2] != b"\xff\xff":
                    stream = segment[2 + int.from_bytes(segment[:2]) :]
                else:
                    rest = None
                    continue
                packets, rest = unpack_packets(stream, at_s)
                whole_s = max(whole_s, at_s)
                yield from ((whole_s, packet) for packet in packets)

    def _is_ready(self, status: dict[str, Any]) -> bool:
        plan = status["plan"]
        in_force = plan and not plan["unreachable"] and not status["planning"]
        return in_force and all(node["measured"] and node["epoch"] == plan["epoch"] for node in status["nodes"])

    def _start(self, name: str, program: str, *arguments: object) -> subprocess.Popen[str]:
        command = [Path(sysconfig.get_path("scripts")) / program, *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(self.folder)}
        with (self.folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment)
        self._stack.enter_context(process)
        self._stack.callback(process.terminate)
        return process
