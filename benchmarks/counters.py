"""What the counters of 1,000 agents cost the controller's event loop.

An emulation with the default lease and saturating traffic records every call to the controller's core. A fresh core
is then timed on those calls, in CPU seconds, with and without the counters in the reports. The status is read once a
second, as a dashboard would. Exits with 1 if the target is missed.
"""

import argparse
import gc
import sys
import time
from pathlib import Path
from unittest.mock import patch

import msgpack

from fairmesh.control.core import ControllerCore
from fairmesh.formats import read_scenario
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event
from fairmesh.run.emulation import Emulation
from report import print_table

SETTLE_S = 6
MAX_CORES = 0.15


def record(scenario, duration_s):
    """Returns the core's calls, each as its name, its arguments and its keywords."""
    calls = []

    def recorded(name):
        method = getattr(ControllerCore, name)

        def call(core, *arguments, **keywords):
            calls.append((name, arguments, keywords))
            return method(core, *arguments, **keywords)

        return call

    # With adaptation off the plan stays, so that only the counters make a difference.
    policy = Policy(slots=40, slot_us=50_000, time_limit_s=5, adapt=False)
    names = ("__init__", "start", "saved", "receive", "tick", "plan_improved", "plan_ready")
    with patch.multiple(ControllerCore, **{name: recorded(name) for name in names}):
        Emulation(scenario, policy, SETTLE_S + duration_s, keep_time_limit=True).run()
    return calls


def without_counters(call):
    name, arguments, keywords = call
    if name == "receive":
        address, data, now_s = arguments
        arguments = address, msgpack.packb(msgpack.unpackb(data) | {"counters": None}), now_s
    return name, arguments, keywords


def replay(calls):
    """Returns the share of a core, and the number of routers whose traffic was measured."""
    gc.collect()
    gc.freeze()  # a real controller's collector does not have the recording to look through
    (_, arguments, keywords), *later = calls
    core, status_due_s, began_s = ControllerCore(*arguments, **keywords), SETTLE_S, None
    for name, arguments, _ in later:
        if (now_s := arguments[-1]) >= status_due_s:
            began_s, status_due_s, status = began_s or time.thread_time(), status_due_s + 1, core.status(now_s)
        getattr(core, name)(*arguments)
    cores = (time.thread_time() - began_s) / (now_s - SETTLE_S)
    return cores, sum(bool(router["delivered_mbps"]) for router in status["measured"]["routers"].values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", type=Path, default=Path(__file__).parent / "cases" / "large-1000.json")
    parser.add_argument("--duration", metavar="S", type=float, default=9.9)
    arguments = parser.parse_args()
    scenario, rows = read_scenario(arguments.scenario), []
    lossy = tuple(Event(at_s=0, do="link", a=a, b=b, delivery=0.8) for a, b in InterferenceModel(scenario).links())
    for name, events in (("Lossless", ()), ("Every link at 0.8", lossy)):
        calls = record(scenario.model_copy(update={"events": events}), arguments.duration)
        bare = list(map(without_counters, calls))
        (cores, routers), (base, _) = (min(replay(kind) for _ in range(3)) for kind in (calls, bare))
        rows.append((name, routers, round(base, 3), round(cores, 3), round(cores - base, 3)))
    print_table("The event loop, in cores", ["Air", "Routers measured", "Without", "With", "The counters"], rows)
    return int(any(row[-1] >= MAX_CORES for row in rows))


if __name__ == "__main__":
    sys.exit(main())
