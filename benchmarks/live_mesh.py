"""A running `fairmesh emulate --netns` and real programs on its hosts, for the packet benchmark and the tests."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Self

from fairmesh.control.operators.client import Operator

INTERNET = "10.77.0.1"
FULL_UDP_BYTES = 1472

_LISTING = Path("/run/fairmesh/netns.json")
_TIMEOUT_S = 60
_REPORT_LINE = re.compile(r"([\d.]+)-([\d.]+) +sec .*? ([\d.]+) Kbits/sec(?!.*(?:sender|receiver))")


def _wait_for(condition: Callable[[], object], what: str) -> None:
    give_up_s = time.monotonic() + _TIMEOUT_S
    while not condition():
        if time.monotonic() > give_up_s:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.02)


def _text_of(file: IO[bytes]) -> str:
    """Reopen the file to read it, so that the writer's position does not move."""
    return Path(f"/proc/self/fd/{file.fileno()}").read_text()


def _cpu_ticks() -> list[int]:
    """Return the CPU ticks by use. The last is the time stolen by a hypervisor."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


class Stream:
    """One iperf3 test, as its receiver reports it."""

    def __init__(self, log: IO[bytes], run_ended: Callable[[], bool]) -> None:
        self._log, self._run_ended = log, run_ended

    def intervals(self) -> list[tuple[float, float, float]]:
        """Return the start, end and payload Mb/s of each interval so far."""
        return [(float(a), float(b), float(kbps) / 1000) for a, b, kbps in _REPORT_LINE.findall(_text_of(self._log))]

    def mbps(self, from_s: float, until_s: float) -> float:
        """Waits until the test has got that far. If the run ends first, the rest counts as nothing."""
        while not (self._run_ended() or any(end_s > until_s - 0.05 for _, end_s, _ in self.intervals())):
            time.sleep(0.1)
        mbit = sum(max(0.0, min(b, until_s) - max(a, from_s)) * mbps for a, b, mbps in self.intervals())
        return mbit / (until_s - from_s)


class LiveMesh:
    """Entering waits for the first plan, and leaving ends the run and all that was started in it."""

    def __init__(self, scenario: Path, duration_s: float, *flags: object) -> None:
        program = Path(sysconfig.get_path("scripts")) / "fairmesh"
        self._command = [program, "emulate", scenario, "--netns", "--json", f"--duration={duration_s}", *flags]
        self._ports = count(5201)

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self._log = self._new_log()
            self._emulator = self._spawn(self._command, stdout=subprocess.PIPE, stderr=self._log)
            _wait_for(lambda: "the mesh is up" in self.narration() or self.has_ended(), "a plan")
            if self.has_ended():
                raise RuntimeError(self.narration())
            _wait_for(_LISTING.exists, "the list of hosts")
            listing = json.loads(_LISTING.read_text())
            self.addresses = {host["label"]: host["address"] for host in listing["hosts"]}
            self.operator = Operator(listing["endpoint"], timeout_s=_TIMEOUT_S)
            self._first_ticks = _cpu_ticks()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            print(self.narration(), file=sys.stderr)
        self._stack.close()

    def has_ended(self) -> bool:
        return self._emulator.poll() is not None

    def narration(self) -> str:
        return _text_of(self._log)

    def planned_mbps(self) -> dict[str, float]:
        return self.operator.status()["plan"]["bandwidth_mbps"]

    def result(self) -> dict[str, Any]:
        """Waits for the run to end. Adds `stolen_fraction`, for a virtual machine's host can spoil any figure."""
        result = json.load(self._emulator.stdout)
        ticks = [now - first for now, first in zip(_cpu_ticks(), self._first_ticks, strict=True)]
        return result | {"stolen_fraction": ticks[-1] / sum(ticks)}

    def start(self, host: str, *command: object, **options: Any) -> subprocess.Popen[str]:
        # `fairmesh exec` would start an interpreter for each of dozens of programs.
        return self._spawn([shutil.which("ip"), "netns", "exec", f"fm-{host}", *command], **options)

    def await_listener(self, host: str, port: int) -> None:
        ask = ["ss", "--net", f"fm-{host}", "--no-header", "--listening", "--tcp", f"sport = {port}"]
        _wait_for(lambda: subprocess.check_output(ask), f"port {port} on {host}")

    def iperf3(
        self, mbps: Mapping[str, float | None], duration_s: float, down: bool = False, interval_s: float = 1.0
    ) -> dict[str, Stream]:
        """These nodes send to the outside, or it to them, all at once: UDP at the given rate, or TCP for None."""
        ports = dict(zip(mbps, self._ports, strict=False))
        logs = {node: self._new_log() for node in mbps}
        common = ["iperf3", "--forceflush", "--format=k", f"--interval={interval_s}"]
        for node, port in ports.items():
            output = subprocess.DEVNULL if down else logs[node]
            self.start("internet", *common, "--server", "--one-off", f"--port={port}", stdout=output, stderr=output)
        for port in ports.values():
            self.await_listener("internet", port)
        for node, port in ports.items():
            flags = [f"--client={INTERNET}", f"--port={port}", f"--time={duration_s:.0f}", *["--reverse"] * down]
            if mbps[node] is not None:
                flags += ["--udp", f"--length={FULL_UDP_BYTES}", f"--bitrate={mbps[node] * 1e6:.0f}"]
            output = logs[node] if down else subprocess.DEVNULL
            self.start(node, *common, *flags, stdout=output, stderr=output)
        return {node: Stream(log, self.has_ended) for node, log in logs.items()}

    def ping(self, pairs: Iterable[tuple[str, str]], *flags: str) -> dict[tuple[str, str], list[float]]:
        """Ping between all pairs at once, and return the round trips in seconds."""
        pings = {
            (host, target): self.start(host, "ping", "-n", *flags, self.addresses[target], stdout=subprocess.PIPE)
            for host, target in pairs
        }
        return {
            pair: [float(ms) / 1000 for ms in re.findall(r"time=([\d.]+) ms", ping.communicate()[0])]
            for pair, ping in pings.items()
        }

    def _new_log(self) -> IO[bytes]:
        return self._stack.enter_context(TemporaryFile())

    def _spawn(self, command: Iterable[object], **options: Any) -> subprocess.Popen[str]:
        process = self._stack.enter_context(subprocess.Popen(list(map(str, command)), text=True, **options))
        self._stack.callback(process.terminate)
        return process
