"""Derives trace events from a live controller's statuses."""

from collections.abc import Iterator
from typing import Any

Status = dict[str, Any]


def status_events(before: Status | None, now: Status) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the trace events between two statuses. The first status gives the nodes that are up, and the plan."""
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
    alarms_before, alarms = (
        {(alarm["name"], *alarm["nodes"]): alarm for alarm in status.get("alarms", ())}
        for status in (before or {}, now)
    )
    for name, *nodes in (key for key in alarms_before if key not in alarms):
        yield "alarm.cleared", {"alarm": name, "nodes": nodes}
    for alarm in (alarm for key, alarm in alarms.items() if key not in alarms_before):
        yield "alarm.raised", {"alarm": alarm["name"], "nodes": alarm["nodes"], "text": alarm["text"]}
    policy = now["policy"]
    if before and before["policy"] != policy:
        finder = now.get("mode_finder", policy["mode_finder"])  # A controller of release 0.1.0 has no schedulers.
        yield "policy.changed", {"allocator": policy["allocator"], "mode_finder": finder, "policy": policy}
    if (reason := now["planning_error"]) and not (before and before["planning_error"] == reason):
        yield "planning.failed", {"reason": reason}
    if (plan := now["plan"]) and not (before and before["plan"] and before["plan"]["epoch"] == plan["epoch"]):
        mbps = plan["bandwidth_mbps"].values()
        figures = {"min_mbps": round(min(mbps, default=0.0), 6), "total_mbps": round(sum(mbps), 6)}
        yield "plan.active", {key: plan[key] for key in ("epoch", "allocator", "unreachable")} | figures
