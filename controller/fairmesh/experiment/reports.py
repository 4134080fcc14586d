"""Trace records from a live controller: the differences between one status and the next."""

from collections.abc import Iterator
from typing import Any

Status = dict[str, Any]

LIVE_SOURCES = frozenset(
    {
        "run.start",
        "run.end",
        "scenario.event",
        "node.joined",
        "node.lost",
        "channels.changed",
        "policy.changed",
        "policy.refused",
        "planning.failed",
        "plan.active",
    }
)


def news(before: Status | None, now: Status) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each event's name and fields. With nothing `before`, the nodes that are up and the plan in force are news."""
    earlier = {node["id"]: node for node in before["nodes"] if node["up"]} if before else {}
    for node in now["nodes"]:
        name, free = node["id"], node["free_channels"]
        if node["up"] and name not in earlier:
            yield "node.joined", {"node": name, "free": free}
        elif name in earlier and not node["up"]:
            yield "node.lost", {"node": name, "reason": node["silent"]}
        elif name in earlier and (was := earlier[name]["free_channels"]) != free:
            lost, gained = tuple(sorted({*was} - {*free})), tuple(sorted({*free} - {*was}))
            yield "channels.changed", {"node": name, "lost": lost, "gained": gained}
    policy = now["policy"]
    if before and before["policy"] != policy:
        names = {key: policy[key] for key in ("allocator", "mode_finder")}
        yield "policy.changed", {**names, "policy": policy}
    if (reason := now["planning_error"]) and not (before and before["planning_error"] == reason):
        yield "planning.failed", {"reason": reason}
    if (plan := now["plan"]) and not (before and before["plan"] and before["plan"]["epoch"] == plan["epoch"]):
        mbps = plan["bandwidth_mbps"].values()
        figures = {"min_mbps": round(min(mbps, default=0.0), 6), "total_mbps": round(sum(mbps), 6)}
        yield "plan.active", {key: plan[key] for key in ("epoch", "allocator", "unreachable")} | figures
