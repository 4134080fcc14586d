"""The state in Prometheus's text format. An unknown value has no sample."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from fairmesh.web.measured import delivered_mbps, link_figures, router_figures
from fairmesh.web.mirror import Mirror

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_LINKS = 500
MAX_LINK_CHANNELS = 2000
MAX_ALARMS = 500
"""Links grow with the square of the nodes, so only so many get series of their own."""

_NODE_GAUGES = {
    "up": ("up", "Whether the controller can plan for the node."),
    "measured": ("measured", "Whether the node has lately reported counters."),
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
    "ideal_gap_ratio": ("ideal_gap", "How far the ideal time shares fall short of that ceiling."),
    "solve_seconds": ("solve_s", "How long the plan took to find."),
}
_ROUTER_GAUGES = {
    "offered_mbps": "What the router's traffic offers, in both directions.",
    "dropped_mbps": "What is dropped of the router's traffic.",
    "queued_mbit": "What waits in queues of the router's traffic.",
}
_LINK_GAUGES = {
    "planned_mbps": ("planned_mbps", "The link's planned load."),
    "delivered_mbps": ("delivered_mbps", "What crosses the link."),
    "planned_delivery_ratio": ("planned_delivery", "The share of frames that the plan expects to arrive."),
    "delivery_ratio": ("delivery", "The share of frames that arrive."),
    "signal_dbm": ("signal_dbm", "The weakest signal that a driver reports."),
    "rate_mbps": ("rate_mbps", "The slowest rate that a driver has seen on the air."),
    "planned_signal_dbm": ("planned_signal_dbm", "The weakest signal that the plan counts on."),
    "planned_rate_mbps": ("planned_rate_mbps", "The planned rate on the air, averaged over the link's cells."),
    "sinr_db": ("sinr_db", "The least SINR that the plan expects in any slot."),
    "margin_db": ("margin_db", "The least by which a cell's planned SINR is above what its rate needs."),
}
_FRAME_COUNTS = ("sent", "received", "repeated", "late")
_ALARM_NAMES = ("link.dead", "link.lossy", "router.starved")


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
            yield from _alarm_metrics(mirror.status["alarms"])
            yield from _link_metrics(link_figures(mirror))
        yield _by_node("delivered_mbps", "What the router has lately delivered.", delivered_mbps(mirror))
        if emulation := mirror.emulation:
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
        for name, text in _ROUTER_GAUGES.items():
            yield _by_node(name, text, router_figures(status, name))
        if plan:
            labels = {key: status["plan"][key] for key in ("allocator", "mode_finder", "status")}
            yield InfoMetricFamily("fairmesh_plan", "The plan in force.", labels)
            for name, (key, text) in _PLAN_GAUGES.items():
                yield _gauge(f"plan_{name}", text, getattr(plan.summary, key))
            planned_mbps = {node["id"]: plan.bandwidth_mbps.get(node["id"], 0) for node in nodes if not node["gateway"]}
            yield _by_node("planned_mbps", "What the frame gives the router.", planned_mbps)


def _alarm_metrics(alarms: list[dict[str, Any]]) -> Iterator[Metric]:
    counts = GaugeMetricFamily("fairmesh_alarms", "How many alarms of this name are raised.", labels=["name"])
    for name, count in (dict.fromkeys(_ALARM_NAMES, 0) | Counter(alarm["name"] for alarm in alarms)).items():
        counts.add_metric([name], count)
    ages = GaugeMetricFamily("fairmesh_alarm_seconds", "How long it has been raised.", labels=["name", "a", "b"])
    for alarm in alarms[:MAX_ALARMS]:
        ages.add_metric([alarm["name"], *alarm["nodes"], ""][:3], alarm["for_s"])
    yield from (counts, ages)


def _link_metrics(links: list[dict[str, Any]]) -> Iterator[Metric]:
    yield _gauge("links_omitted", "The links that have no series, for lack of room.", max(0, len(links) - MAX_LINKS))
    # The load changes only with the plan, so the same links have series from one scrape to the next.
    links = sorted(links, key=lambda link: (not link["alarm"], -link["planned_mbps"], link["a"], link["b"]))[:MAX_LINKS]
    for name, (key, text) in _LINK_GAUGES.items():
        gauges = GaugeMetricFamily(f"fairmesh_link_{name}", text, labels=["a", "b"])
        for link in links:
            if link[key] is not None:
                gauges.add_metric([link["a"], link["b"]], link[key])
        yield gauges
    for key in _FRAME_COUNTS:
        counts = CounterMetricFamily(f"fairmesh_link_{key}_frames", f"Frames {key}, at both ends.", labels=["a", "b"])
        for link in links:
            if link[key] is not None:
                counts.add_metric([link["a"], link["b"]], link[key])
        yield counts
    text = "The share of frames that arrive on this channel."
    channels = GaugeMetricFamily("fairmesh_link_channel_delivery_ratio", text, labels=["a", "b", "channel"])
    samples = (([link["a"], link["b"], str(channel)], share) for link in links for channel, share in link["channels"])
    for labels, share in islice(samples, MAX_LINK_CHANNELS):
        channels.add_metric(labels, share)
    yield channels
    text = "The link's cells in a frame, on this channel at this rate."
    cells = GaugeMetricFamily("fairmesh_link_cells", text, labels=["a", "b", "channel", "mbps"])
    uses = ((link["a"], link["b"], rate) for link in links for rate in link["rates"])
    for a, b, rate in islice(uses, MAX_LINK_CHANNELS):
        cells.add_metric([a, b, str(rate["channel"]), f"{rate['mbps']:.12g}"], rate["cells"])
    yield cells


def _gauge(name: str, text: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"fairmesh_{name}", text, value)


def _by_node(name: str, text: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"fairmesh_node_{name}", text, labels=["node"])
    for node, value in values.items():
        if value is not None:
            family.add_metric([node], value)
    return family
