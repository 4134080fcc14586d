"""A controller and two unmodified agents, whose only way to each other is through modulated samples."""

import os
import signal
import subprocess
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq

from control.deployment import until
from fairmesh.control.operators.client import Operator
from fairmesh_agent.hardware.drivers.gnuradio import pmt
from system import lacks, need

AGENT = Path(sysconfig.get_path("scripts")) / "fairmesh-agent"
EAGER = ["--set=agent.hold_off_s=0.1", "--set=agent.max_hold_off_s=0.1"]
HERTZ = {1: 914.75e6, 2: 915.25e6}


@pytest.fixture
def stack():
    need("ping", "nsenter", "unshare")
    if os.geteuid() or not Path("/dev/net/tun").exists() or subprocess.run(["unshare", "--net", "true"]).returncode:
        lacks("needs root, network namespaces and /dev/net/tun")
    with ExitStack() as stack:
        yield stack


def test_a_ping_crosses_only_on_a_shared_channel_and_follows_the_plan(stack, flowgraph, air, start, checkout):
    endpoint = f"ipc://{air}/control"
    flags = ["--bind", endpoint, "--no-store", "--first-start", "--slots=2", "--slot-us=200000", "--guard-us=10000"]
    start("fairmesh", "controller", checkout / "examples/gnuradio/pair.toml", *flags)
    status = Operator(endpoint, timeout_s=60).status
    flowgraph("a")
    astray = flowgraph("b", f"--error-hz={HERTZ[2] - HERTZ[1]}")
    (air / "a.taken").write_text("2")
    agents = {}
    for node in "ab":
        flags = ["--profile=gnuradio-air", f"--set=folder={air}", "--allow-mhz=914-916", "--tun", *EAGER]
        command = ["unshare", "--net", AGENT, f"--node={node}", f"--controller={endpoint}", *flags]
        agents[node] = stack.enter_context(subprocess.Popen(command))
        stack.callback(agents[node].kill)

    def ping():
        inside = ["nsenter", f"--net=/proc/{agents['b'].pid}/ns/net"]
        command = [*inside, "ping", "-c1", "-i.3", "-w1", "-s200", "10.77.1.1"]
        return subprocess.run(command, capture_output=True).returncode == 0

    def frequencies_heard(node):
        """Return the frequencies that the flowgraph reports for the next frames that it demodulates."""
        with zmq.Context.instance().socket(zmq.SUB) as tap:
            tap.rcvtimeo = 30_000
            tap.subscribe(pmt.PAIR)
            tap.connect(f"ipc://{air}/{node}.out")
            return {pmt.decode(tap.recv())[0]["freq"] for _ in range(2)}

    def fault_of_b():
        return next(node["radios"][0]["fault"] for node in status()["nodes"] if node["id"] == "b")

    # Both are told channel 1, where b's oscillator puts it on channel 2.
    until(lambda: all(node["epoch"] and node["cells"] and not node["silent"] for node in status()["nodes"]))
    assert not ping()
    assert fault_of_b() is None

    astray.send_signal(signal.SIGSTOP)
    assert "does not answer" in until(fault_of_b)
    astray.kill()
    astray.wait()
    flowgraph("b")
    until(ping)
    assert fault_of_b() is None
    assert frequencies_heard("b") == {HERTZ[1]}

    (air / "a.taken").write_text("1")
    until(lambda: frequencies_heard("b") == {HERTZ[2]})
    until(ping)
