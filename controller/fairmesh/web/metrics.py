"""The state in Prometheus's text format. An unknown value has no sample."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from fairmesh.web.mirror import Mirror

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_NODE_GAUGES = {
    "up": ("up", "Whether the controller can plan for the node."),
    "epoch": ("epoch", "The epoch of the plan that the node follows."),
    "free_channels": ("free_channels", "How many channels the node offers."),
    "taken_channels": ("taken_channels", "How many of its allowed channels the node does not offer."),
    "cells": ("cells", "The cells that the node has been granted."),
    "withheld_cells": ("withheld_cells", "The cells that the node is waiting for."),
    "clock_uncertainty_seconds": ("clock_uncertainty_s", "The most that the node's shared time can be off."),
    "heard_ago_seconds": ("heard_ago_s", "The time since the node's last report."),
}
_PLAN_GAUGES = {
    "epoch": ("epoch", "The epoch of the plan in force."),
    "min_mbps": ("min_mbps", "The least that the frame gives a router."),
    "total_mbps": ("total_mbps", "What the frame gives all routers."),
    "jain_index": ("jain_index", "Jain's index of the frame's bandwidths."),
    "bound_mbps": ("bound_mbps", "The proven ceiling on the allocator's first objective."),
    "gap_ratio": ("gap", "How far the frame falls short of that ceiling."),
    "solve_seconds": ("solve_s", "How long the plan took to find."),
}


def render_metrics(mirror: Mirror) -> bytes:
    registry = CollectorRegistry()
    registry.register(_MeshCollector(mirror))
    return generate_latest(registry)


class _MeshCollector(Collector):
    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror

    def collect(self) -> Iterator[Metric]:
        mirror = self._mirror
        yield _gauge("controller_up", "0 while an emulation has stopped its controller.", mirror.controller_up)
        if mirror.controller_up:
            yield from self._controller_metrics()
        if emulation := mirror.emulation:
            delivered_mbps = emulation["delivered_mbps"] or {}
            yield _by_node("delivered_mbps", "What the router delivered over the last frame.", delivered_mbps)
            yield CounterMetricFamily("fairmesh_collisions", "Overlaps of interfering radios.", emulation["collisions"])
            text = "The longest that a radio stayed on a primary user's channel."
            yield _gauge("longest_exposure_seconds", text, emulation["longest_exposure_s"])

    def _controller_metrics(self) -> Iterator[Metric]:
        status, plan = self._mirror.status, self._mirror.plan
        nodes = status["nodes"]
        yield _gauge("nodes", "The nodes of the mesh.", len(nodes))
        yield _gauge("nodes_up", "The nodes that the controller can plan for.", sum(node["up"] for node in nodes))
        yield _gauge("planning", "Whether a plan is being worked out.", status["planning"])
        yield _gauge("planning_failed", "Whether the last re-plan failed.", status["planning_error"] is not None)
        yield _gauge("store_failed", "Whether writing to the store fails.", status["store_error"] is not None)
        yield _gauge("reload_failed", "Whether the last reload was refused.", status["reload_error"] is not None)
        trial_s = status["trial"]["running_s"] if status["trial"] else 0
        yield _gauge("policy_trial_seconds", "How long a requested policy has been on trial, or 0.", trial_s)
        yield _gauge("replan_owed_seconds", "How long a re-plan has been owed, or 0.", status["replan_owed_s"] or 0)
        yield _gauge("troubles", "How many parts of the controller are in trouble.", len(status["troubles"]))
        troubles = GaugeMetricFamily("fairmesh_trouble", "1 for each part that is in trouble.", labels=["part"])
        for part in status["troubles"]:
            troubles.add_metric([part], 1)
        yield troubles
        yield CounterMetricFamily("fairmesh_refused_messages", "Control messages refused.", status["refused_messages"])
        for name, (key, text) in _NODE_GAUGES.items():
            values = {node["id"]: len(node[key]) if isinstance(node[key], list) else node[key] for node in nodes}
            yield _by_node(name, text, values)
        if plan:
            labels = {key: status["plan"][key] for key in ("allocator", "mode_finder", "status")}
            yield InfoMetricFamily("fairmesh_plan", "The plan in force.", labels)
            for name, (key, text) in _PLAN_GAUGES.items():
                yield _gauge(f"plan_{name}", text, getattr(plan.summary, key))
            planned_mbps = {node["id"]: plan.bandwidth_mbps.get(node["id"], 0) for node in nodes if not node["gateway"]}
            yield _by_node("planned_mbps", "What the frame gives the router.", planned_mbps)


def _gauge(name: str, text: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"fairmesh_{name}", text, value)


def _by_node(name: str, text: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"fairmesh_node_{name}", text, labels=["node"])
    for node, value in values.items():
        if value is not None:
            family.add_metric([node], value)
    return family
