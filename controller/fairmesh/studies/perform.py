"""Perform one run of a sweep, with plain data in and out. Local workers run this module."""

import os
import socket
import time
from contextlib import closing
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.processes import MessagePipe, serve
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import with_files
from fairmesh.run.emulation import Emulation
from fairmesh.studies.tables import Entry, merits, rounded
from fairmesh.studies.traffic import Figures, TrafficSums
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.logs import configure_logging

Order = dict[str, Any]


def failed(reason: str) -> Entry:
    return {"status": "failed", "error": reason, "metrics": {}, "nodes": {}, "machine": {}}


def perform(order: Order) -> Entry:
    started_s = time.perf_counter()
    try:
        entry = _measure(order)
    except FairmeshError as error:
        entry = failed(str(error))
    except Exception as error:
        entry = failed(f"{type(error).__name__}: {error}")
    wall_s = round(time.perf_counter() - started_s, 3)
    entry["machine"] |= {"wall_s": wall_s, "host": socket.gethostname(), "pid": os.getpid()}
    return entry


def _measure(order: Order) -> Entry:
    if (ours := version("fairmesh")) != order["fairmesh_version"]:
        raise FairmeshError(f"the worker has Fairmesh {ours}, not {order['fairmesh_version']}")
    scenario = Scenario.model_validate_json(order["scenario"])
    policy = with_files(Policy.model_validate(order["policy"]), [Path(path) for path in order["plugin_files"]])
    if order["duration_s"] is not None:
        return _emulate(scenario, policy, order["duration_s"], order["warm_up_s"], order["seed"])
    with closing(Executor(scenario)) as executor:
        plan = executor.plan(PlanRequest(policy, scenario.free_channels(), None))
    rates = {"ideal": plan.ideal.bandwidth_mbps, "planned": plan.frame.bandwidth_mbps}
    return _entry(plan.status, rates, {"unreachable": len(plan.unreachable)}, plan.status != "time_limit")


def _emulate(scenario: Scenario, policy: Policy, duration_s: float, warm_up_s: float, seed: int) -> Entry:
    emulation = Emulation(scenario, policy, duration_s, "virtual", seed)
    sums = TrafficSums(emulation, warm_up_s, policy.slot_us / 1e6)
    result = emulation.run()
    if not (plan := result.reported and result.reported.plan):
        raise FairmeshError("the run ended before a plan took effect")
    rates = {"planned": plan.frame.bandwidth_mbps, "delivered": result.window.mbps, "mean": result.mean_mbps}
    counts = {
        "unreachable": len(plan.unreachable),
        "collisions": result.collisions,
        "dropped_mbit": rounded(result.dropped_mbit),
        "longest_exposure_s": rounded(result.longest_exposure_s),
    }
    entry = _entry(plan.status, rates, counts, result.repeatable)
    # These come last, so that the older columns keep their places.
    mbps = sums.throughput_mbps()
    entry["metrics"] |= {f"throughput_{name}": value for name, value in merits(mbps.values()).items()}
    entry["metrics"] |= _rounded(sums.overall())
    for node, figures in sums.by_router().items():
        entry["nodes"].setdefault(node, {}).update(_rounded({"throughput_mbps": mbps[node], **figures}))
    return entry


def _rounded(figures: Figures) -> Figures:
    return {name: None if value is None else rounded(value) for name, value in figures.items()}


def _entry(status: str, rates: dict[str, dict[str, float]], counts: dict[str, float], repeatable: bool) -> Entry:
    metrics: dict[str, float] = {}
    nodes: dict[str, dict[str, float]] = {}
    for kind, mbps in rates.items():
        metrics |= {f"{kind}_{name}": value for name, value in merits(mbps.values()).items()}
        for node, rate in mbps.items():
            nodes.setdefault(node, {})[f"{kind}_mbps"] = rounded(rate)
    machine = {"repeatable": repeatable}
    return {"status": status, "error": None, "metrics": metrics | counts, "nodes": nodes, "machine": machine}


def _answer(pipe: MessagePipe, document: dict[str, Any]) -> None:
    pipe.send(True)  # the parent waits only briefly for a sign of life
    pipe.send(perform(document["order"]))


if __name__ == "__main__":
    configure_logging("critical")
    serve(lambda pipe, _: partial(_answer, pipe))
