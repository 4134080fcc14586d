"""Readable axis labels, with units, for a sweep's metrics and attributes."""

import re

_METRICS = {
    "throughput_mbps": "Throughput (Mb/s)",
    "throughput_total_mbps": "Total throughput (Mb/s)",
    "throughput_min_mbps": "Min. throughput (Mb/s)",
    "throughput_jain": "Jain's index of throughput",
    "mean_total_mbps": "Whole-run total (Mb/s)",
    "mean_min_mbps": "Whole-run minimum (Mb/s)",
    "mean_jain": "Jain's index, whole run",
    "mean_mbps": "Whole-run mean (Mb/s)",
    "mean_delay_s": "Mean delay (s)",
    "loss": "Loss (fraction of traffic)",
    "queued_mbit": "Queued at the end (Mbit)",
    "unreachable": "Unreachable routers",
    "collisions": "Collisions",
    "dropped_mbit": "Dropped (Mbit)",
    "longest_exposure_s": "Longest exposure (s)",
}
_UNITS = {"mbps": "Mb/s", "mbit": "Mbit", "mhz": "MHz", "db": "dB", "dbm": "dBm", "us": "\N{MICRO SIGN}s"}
_UNITS |= {unit: unit for unit in ("s", "ms", "m", "ppm", "bytes", "frames")}
_GROUPS = {
    "primary_users": "primary-user",
    "nodes": "node",
    "channels": "channel",
    "links": "link",
    "events": "event",
    "network": "control network",
    "policy": "",
}
_FIELDS = {
    "mean_on": "mean on time",
    "mean_off": "mean off time",
    "slot": "slot length",
    "slots": "slots per frame",
    "guard": "guard time",
    "at": "time",
    "up": "upstream",
    "down": "downstream",
    "mbps": "load",
}
_ATTRIBUTES = {
    "nodes/*/radios": "Radios per node",
    "nodes/*/up/mbps": "Upstream load per router (Mb/s)",
    "nodes/*/down/mbps": "Downstream load per router (Mb/s)",
}


def metric_label(metric: str) -> str:
    kind, _, merit = metric.partition("_")
    if metric in _METRICS:
        return _METRICS[metric]
    if percentile := re.fullmatch(r"p(\d+)_interval_delay_s", metric):
        return f"Interval delay, {percentile[1]}th pct. (s)"
    if merit == "jain":
        return f"Jain's index, {kind}"
    if merit in ("min_mbps", "total_mbps"):
        return f"{kind.capitalize()} {'minimum' if merit == 'min_mbps' else 'total'} (Mb/s)"
    return attribute_label(metric)


def attribute_label(path: str) -> str:
    """Spell out any path, a plugin's setting too: `channels/2/capacity_mbps` is "Channel 2 capacity (Mb/s)"."""
    if path in _ATTRIBUTES:
        return _ATTRIBUTES[path]
    *parents, field = path.removeprefix("/").split("/")
    name, _, ending = field.replace("-", "_").rpartition("_")
    unit = _UNITS.get(ending) if name or ending == "mbps" else None
    name = name if unit and name else field
    words = [_GROUPS.get(group, group.replace("_", " ")) for group in parents[:1]]
    words += [_FIELDS.get(part, part) if number else part for number, part in enumerate(parents[1:]) if part != "*"]
    text = " ".join([*words, _FIELDS.get(name, name.replace("_", " "))]).strip()
    # A lone letter is a symbol, whose case matters.
    return (text[0].upper() + text[1:] if len(text) > 1 else text) + (f" ({unit})" if unit else "")
