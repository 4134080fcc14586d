"""Many agents with CURVE against one real controller, while plans change. Linux only.

Agents are real cores in their shells, each with its own key and loopback connection, hosted in a few processes. One
more is a real `fairmesh-agent`. Exits with 1 if a target is missed.
"""

import argparse
import heapq
import json
import multiprocessing
import os
import select
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import zmq

from fairmesh.control.operators.client import Operator
from fairmesh.control.transport.keyring import Keyring
from fairmesh.control.transport.socket import raise_file_limit
from fairmesh.formats import read_scenario
from fairmesh_agent.common.logs import configure_logging
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.hardware.sensors.static import StaticSensor
from fairmesh_agent.protocol.keys import read_key
from fairmesh_agent.protocol.transport import has_message
from fairmesh_agent.runtime.core import LEASE_ENDED, AgentCore
from fairmesh_agent.runtime.shell import AgentShell, new_boot_id
from fairmesh_agent.runtime.slew import read_clocks

POLICY = ["--slot-us=1000000", "--guard-us=250000", "--time-limit=5", "--slots=40"]
AGENTS_PER_HOST = 500  # ZeroMQ allows a process 1,023 sockets
PRIMARY_USER_GAP_S = 15
SWAP_GAP_S = 60
SAMPLE_GAP_S = 5
SCRIPTS = Path(sysconfig.get_path("scripts"))


class RovingUser(Sensor):
    """Every `PRIMARY_USER_GAP_S`, another twentieth of the nodes lose a channel."""

    def __init__(self, number):
        self._number = number

    def read(self, channels, now_s):
        period = int(now_s / PRIMARY_USER_GAP_S)
        if not channels or (period + self._number) % 20:
            return Reading(channels, now_s)
        return Reading(channels - {sorted(channels)[period % len(channels)]}, now_s)


def host(endpoint, key_files, lapses, stop, roving):
    """Run many agents like `run_shells`, but visit only those that have work."""
    os.setsid()
    configure_logging("error")
    raise_file_limit()
    poller, shells, lapsed = select.epoll(), {}, set()
    for number, path in enumerate(key_files):
        key = read_key(path, "node")
        sensor = RovingUser(number) if roving else StaticSensor()
        core = AgentCore(key.name, new_boot_id(), EmulatedDriver(), sensor, time.monotonic(), clocks=read_clocks)
        shell = AgentShell(core, endpoint, key=key)
        descriptor = shell.sockets()[0].get(zmq.FD)
        shells[descriptor] = shell
        poller.register(descriptor, select.EPOLLIN)
    due_s = dict.fromkeys(shells, 0.0)
    queue = sorted((0.0, descriptor) for descriptor in shells)

    def serve(descriptor, readable):
        shell = shells[descriptor]
        core = shell.core
        if not readable:
            shell.on_deadline()
        # The descriptor signals only changes, and sending can consume a signal.
        while has_message(shell.sockets()[0]):
            shell.on_readable()
        if core.silent != LEASE_ENDED:
            lapsed.discard(descriptor)
        elif descriptor not in lapsed:
            lapsed.add(descriptor)
            with lapses.get_lock():
                lapses.value += 1
        if not readable or core.next_deadline_s < due_s[descriptor]:
            due_s[descriptor] = core.next_deadline_s
            heapq.heappush(queue, (core.next_deadline_s, descriptor))

    parent = os.getppid()
    while not stop.is_set() and os.getppid() == parent:
        time.sleep(0.004)  # work in batches, or waking up costs more than the work
        for descriptor, _ in poller.poll(0):
            serve(descriptor, readable=True)
        now_s = time.monotonic()
        while queue[0][0] <= now_s:
            at_s, descriptor = heapq.heappop(queue)
            if at_s == due_s[descriptor]:
                serve(descriptor, readable=False)


def cpu_s(stat_file):
    fields = Path(stat_file).read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid, field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(round(int(line.split()[1]) * 1024 / 1e6, 1) for line in lines if line.startswith(field))


def launch(stack, program, *arguments, **options):
    """Linux shares the cores out by session, so each process gets its own, as it would as a service."""
    command = [SCRIPTS / program, *map(str, arguments)]
    process = stack.enter_context(subprocess.Popen(command, text=True, start_new_session=True, **options))
    stack.callback(process.terminate)
    return process


def wait_for_first_plan(operator):
    give_up_s = time.monotonic() + 180
    while time.monotonic() < give_up_s:
        state = operator.status()
        if state["plan"] and all(node["up"] and node["epoch"] for node in state["nodes"]):
            return
        time.sleep(1)
    sys.exit(f"only {sum(node['up'] for node in state['nodes'])} nodes came up; {state['planning_error']}")


def watch(pid, operator, duration_s, swap):
    def used_s():
        return time.monotonic(), cpu_s(f"/proc/{pid}/task/{pid}/stat"), cpu_s(f"/proc/{pid}/stat")

    first, marks, memory, swaps, up, silent, load = operator.status(), [used_s()], [memory_mb(pid)], [], [], [], []
    while (elapsed_s := time.monotonic() - marks[0][0]) < duration_s:
        if elapsed_s >= len(swaps) * SWAP_GAP_S and elapsed_s < duration_s - SWAP_GAP_S / 3:
            swaps.append(swap(("mmba", "lmmba")[len(swaps) % 2]))
        time.sleep(SAMPLE_GAP_S)
        state = operator.status()
        marks.append(used_s())
        memory.append(memory_mb(pid))
        load.append(os.getloadavg()[0])
        up.append(sum(node["up"] for node in state["nodes"]))
        silent.append(sum(bool(node["silent"]) for node in state["nodes"]))
        print(f"{elapsed_s:.0f} s: epoch {state['plan']['epoch']}, {up[-1]} up, {memory[-1]} MB", file=sys.stderr)
    wall_s, loop_s, process_s = (last - start for start, last in zip(marks[0], marks[-1], strict=True))
    third = max(1, len(memory) // 3)
    return {
        "duration_s": round(wall_s),
        "fewest_up": min(up),
        "most_silent": max(silent),
        "plans": state["plan"]["epoch"] - first["plan"]["epoch"],
        "frame_slots": state["plan"]["slots"],
        "policy_swaps": Counter({0: "done", None: "pending"}.get(process.poll(), "failed") for process in swaps),
        "refused_messages": state["refused_messages"] - first["refused_messages"],
        "event_loop_cores": round(loop_s / wall_s, 3),
        "controller_process_cores": round(process_s / wall_s, 3),
        "controller_mb": memory,
        "controller_mb_by_thirds": [median(part) for part in (memory[:third], memory[third:-third], memory[-third:])],
        "machine": {"cores": os.cpu_count(), "median_load": round(median(load), 1), "top_load": round(max(load), 1)},
    }


def start_testbed(scenario_path, lease_s, folder, stack, *more_flags, roving=True):
    """Wait for the first plan, then return the controller, the real agent and the count of lapsed leases."""
    keyring = Keyring(folder / "keys")
    made = keyring.make([node.id for node in read_scenario(scenario_path).nodes], ["admin"])
    *node_keys, operator_key = (keyring.folder / entry.file for entry in made)
    log_path, agent_log_path = folder / "controller.log", folder / "agent.log"
    flags = ["--bind=127.0.0.1:0", "--keys", keyring.folder, "--store", folder / "store.sqlite", *POLICY]
    flags += [f"--lease={lease_s}", "--first-start", *more_flags]
    log, agent_log = (stack.enter_context(path.open("w")) for path in (log_path, agent_log_path))
    controller = launch(stack, "fairmesh", "controller", scenario_path, *flags, stdout=subprocess.PIPE, stderr=log)
    if not (endpoint := controller.stdout.readline().strip()):
        sys.exit(log_path.read_text())
    os.environ.update(FAIRMESH_CONTROLLER=endpoint, FAIRMESH_KEY=str(operator_key))
    agent = launch(stack, "fairmesh-agent", "--key", node_keys[0], "--profile=emulated", stderr=agent_log)
    spawn = multiprocessing.get_context("spawn")
    lapses, stop = spawn.Value("i"), spawn.Event()
    for at in range(1, len(node_keys), AGENTS_PER_HOST):
        process = spawn.Process(
            target=host, args=(endpoint, node_keys[at : at + AGENTS_PER_HOST], lapses, stop, roving)
        )
        process.start()
        stack.callback(process.join)
    stack.callback(stop.set)
    wait_for_first_plan(Operator(timeout_s=30))
    return controller, agent, lapses


def run(scenario_path, duration_s, lease_s, folder, stack):
    controller, agent, lapses = start_testbed(scenario_path, lease_s, folder, stack)
    log_path, agent_log_path = folder / "controller.log", folder / "agent.log"

    def swap(name):
        return launch(stack, "fairmesh", "policy", "set", name, stdout=subprocess.DEVNULL)

    operator = Operator(timeout_s=30)
    return {
        "agents": len(read_scenario(scenario_path).nodes),
        "policy": POLICY,
        "lease_s": lease_s,
        **watch(controller.pid, operator, duration_s, swap),
        "lapsed_leases": lapses.value + agent_log_path.read_text().count(LEASE_ENDED),
        "nodes_lost": log_path.read_text().count("node.lost"),
        "failed_plans": log_path.read_text().count("planning.failed"),
        "agent_peak_mb": memory_mb(agent.pid, "VmHWM"),
    }


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", type=Path, default=Path(__file__).parent / "cases" / "large-1000.json")
    parser.add_argument("--duration", metavar="S", type=float, default=1200, help="Counted from the first plan.")
    parser.add_argument("--lease", metavar="S", type=float, default=10)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        result = run(arguments.scenario, arguments.duration, arguments.lease, Path(folder), stack)
    _, middle_mb, last_mb = result["controller_mb_by_thirds"]
    targets = {
        "all stay connected": result["fewest_up"] == result["agents"] and not result["nodes_lost"],
        "plans change": result["plans"] >= 2,
        "no lease lapses": not result["lapsed_leases"],
        "event loop under half a core": result["event_loop_cores"] < 0.5,
        "memory grows under 5 % from the middle third to the last": last_mb < 1.05 * middle_mb,
        "agent under 40 MB": result["agent_peak_mb"] < 40,
    }
    print(json.dumps(result | {"targets": targets}))
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    main()
