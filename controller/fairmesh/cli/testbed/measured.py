"""The parts of `fairmesh status` that set what was measured beside what was planned.

A controller of release 0.1.0 measures nothing, and has none of these fields.
"""

from collections import defaultdict
from itertools import groupby
from typing import Any

from fairmesh.control.operators.status_text import links_worst_first
from fairmesh.results.display import bandwidth_table, counted, decimals_for, figure, stdout, table
from fairmesh_agent.common.text import printable

_MAX_DELIVERIES = 3
_FLOW_COLUMNS = {
    "Delivered Mb/s": "delivered_mbps",
    "Offered Mb/s": "offered_mbps",
    "Dropped Mb/s": "dropped_mbps",
    "Queued Mbit": "queued_mbit",
}


def print_alarms(state: dict[str, Any], max_rows: int | None) -> None:
    alarms = state.get("alarms", [])
    for alarm in alarms[:max_rows]:
        line = f"ALARM {alarm['name']}, for {alarm['for_s']:.0f} s: {alarm['text']}"
        stdout().print(printable(line), style="bold red")
    if hidden := len(alarms) - len(alarms[:max_rows]):
        stdout().print(f"and {counted(hidden, 'more alarm')}; --all lists all", style="bold red")


def print_routers(state: dict[str, Any], max_rows: int | None) -> None:
    """Call this only while a plan is in force."""
    planned, routers = state["plan"]["bandwidth_mbps"], state.get("measured", {}).get("routers", {})
    measured = [router for router in planned if routers.get(router, {}).get("delivered_mbps") is not None]
    columns = {"Planned Mb/s": planned}
    if measured:
        columns |= {name: {router: routers[router][key] for router in measured} for name, key in _FLOW_COLUMNS.items()}
    if max_rows is None or len(planned) <= max_rows:
        stdout().print(bandwidth_table(columns, unsummed=list(_FLOW_COLUMNS)[2:], among=measured or None))
    else:
        for name in list(columns)[:3]:
            mbps = [columns[name][router] for router in measured or planned]
            least = figure(min(mbps), decimals_for(mbps))
            stdout().print(f"{name.split()[0]}: at least {least} Mb/s a router, {sum(mbps):.3f} in all")
    if "measured" in state and len(measured) < len(planned):
        count = f"{len(planned) - len(measured)} of {counted(len(planned), 'router')}"
        left_out = ", which the minimum and total leave out" if measured else ""
        stdout().print(f"Unmeasured: {count}{left_out}; a router and its gateways must report counters")


def print_links(state: dict[str, Any], max_rows: int | None) -> None:
    links = links_worst_first(state) if "measured" in state else []
    if not any(link["delivery"] is not None for link in links):
        return
    rates = ("Planned Mb/s", "Carried Mb/s", "Planned delivery", "Measured delivery")
    deliveries = table("Link", "By channel", numbers=rates)
    for column in deliveries.columns[2:]:
        column.max_width = 10  # headings take two lines, which leaves a terminal room for the channels
    radio = {"Signal dBm": ("signal_dbm", ".0f"), "Rate Mb/s": ("rate_mbps", "g")}
    if any(link.get("planned_rate_mbps") for link in links):
        radio |= {"Planned dBm": ("planned_signal_dbm", ".0f"), "Planned rate": ("planned_rate_mbps", ".3g")}
    frames = table("Link", numbers=("Frames sent", "Received", "Repeated", "Late", *radio))
    for column in frames.columns[-4:] if len(radio) > 2 else ():
        column.max_width = 7
    decimals = decimals_for(link["planned_mbps"] for link in links[:max_rows])
    for link in links[:max_rows]:
        name, style = printable(f"{link['a']} - {link['b']}"), "bold red" if link["alarm"] else None
        deliveries.add_row(
            f"{name} ({link['alarm']})" if link["alarm"] else name,
            _by_channel(link["channels"], None if max_rows is None else _MAX_DELIVERIES) or "unmeasured",
            *(figure(link[key], decimals) for key in ("planned_mbps", "delivered_mbps")),
            *(_number(link[key], ".0%") for key in ("planned_delivery", "delivery")),
            style=style,
        )
        if link["sent"] is not None:
            counts = (f"{link[key]:,}" for key in ("sent", "received", "repeated", "late"))
            frames.add_row(name, *counts, *(_number(link[key], layout) for key, layout in radio.values()), style=style)
    for listing in (deliveries, frames):
        stdout().print()
        stdout().print(listing)
    if hidden := len(links) - len(links[:max_rows]):
        stdout().print(f"and {counted(hidden, 'more link')}; the worst come first, and --all lists all")


def _by_channel(channels: list[tuple[int, float]], most: int | None) -> str:
    """Such as "20% on 3; 100% on 1-2", with the worst first."""
    alike = defaultdict[int, list[int]](list)
    for channel, delivery in channels:
        alike[round(100 * delivery)].append(channel)
    parts = [f"{percent}% on {channel_ranges(alike[percent])}" for percent in sorted(alike)]
    if most is not None and len(parts) > most + 1:
        parts[most - 1 : -1] = ["..."]
    return "; ".join(parts)


def channel_ranges(channels: list[int]) -> str:
    """Format [1, 2, 3, 5] as "1-3, 5"."""
    runs = ([channel for _, channel in run] for _, run in groupby(enumerate(channels), lambda at: at[1] - at[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _number(value: float | None, layout: str) -> str:
    return "-" if value is None else format(value, layout)
