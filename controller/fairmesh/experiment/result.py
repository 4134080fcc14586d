"""What a script gets back from a run."""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from fairmesh.formats.files.output import write_whole
from fairmesh.model.plan import jain_index
from fairmesh.results.trace import Record
from fairmesh_agent.common.text import printable

_SETUP = ("scenario", "policy", "versions", "seed", "run", "clock", "duration_s")
_HEADINGS = {
    "planned_mbps": "Planned Mb/s",
    "delivered_mbps": "Delivered Mb/s",
    "up_mbps": "Mean up Mb/s",
    "up_delay_s": "Delay up s",
    "up_loss": "Loss up",
    "down_mbps": "Mean down Mb/s",
    "down_delay_s": "Delay down s",
    "down_loss": "Loss down",
}
_SUMMARIES: dict[str, Callable[[Collection[float]], float]] = {"Minimum": min, "Total": sum, "Jain's index": jain_index}


class Result:
    """Prints as a table. Each list holds flat records, so `pandas.DataFrame(result.nodes)` is all it takes.

    A live testbed measures nothing, so its records have planned figures only.
    """

    def __init__(self, saved: dict[str, Any]) -> None:
        self._saved, self._summary = saved, saved["summary"]

    @property
    def routers(self) -> list[Record]:
        """The table's rows: the last plan's figures, and the whole run's means."""
        by_node = {key: self._summary[key] for key in ("planned_mbps", "delivered_mbps") if key in self._summary}
        routers = [node["id"] for node in self._saved["scenario"]["nodes"] if not node.get("gateway")]
        rows: dict[str, Record] = {
            node: {"node": node} | {key: mbps.get(node, 0.0) for key, mbps in by_node.items()}
            for node in dict.fromkeys([*routers, *by_node["planned_mbps"]])
        }
        totals = {(total["node"], total["direction"]): total for total in self._saved["totals"]}
        for way in dict.fromkeys(way for _, way in totals):
            for node, row in rows.items():
                total = totals.get((node, way), {})
                row[f"{way}_mbps"] = total.get("throughput_mbps", 0.0)
                row |= {f"{way}_{key}": total.get(key) for key in ("delay_s", "loss")}
        return list(rows.values())

    @property
    def plans(self) -> list[Record]:
        """A record for each plan and router."""
        return [
            {key: plan[key] for key in ("epoch", "allocator", "mode_finder", "from_s", "until_s")}
            | {"node": node, "planned_mbps": mbps}
            | ({"delivered_mbps": (plan["delivered_mbps"] or {}).get(node)} if "delivered_mbps" in plan else {})
            for plan in self._summary["plans"]
            for node, mbps in plan["planned_mbps"].items()
        ]

    @property
    def nodes(self) -> list[Record]:
        """A record for each interval, router and direction."""
        return [dict(row) for row in self._saved["nodes"]]

    @property
    def links(self) -> list[Record]:
        """A record for each interval and direction of a link."""
        return [dict(row) for row in self._saved["links"]]

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the figures."""
        return list(self._summary["notes"])

    @property
    def setup(self) -> dict[str, Any]:
        """What was run: scenario, policy, versions, seed, run, clock and duration_s."""
        return {key: self._saved[key] for key in _SETUP}

    def save(self, path: str | Path) -> None:
        """Write the setup and the records as one JSON document, whole or not at all."""
        with write_whole(Path(path)) as file:
            json.dump(self._saved | {"routers": self.routers, "plans": self.plans}, file, allow_nan=False)
            file.write("\n")

    def __repr__(self) -> str:
        saved, summary = self._saved, self._summary
        where = {"virtual": "in virtual time", "real": "on loopback", "live": "on a live testbed"}[saved["clock"]]
        draws = "" if saved["clock"] == "live" else f", seed {saved['seed']}, run {saved['run']}"
        lines = [f"{summary['scenario'] or 'Mesh'}: {saved['duration_s']:g} s {where}{draws}"]
        if summary["epoch"]:
            lines.append(f"Planned: epoch {summary['epoch']}, {summary['allocator']}")
        if window := summary.get("window"):
            lines.append(f"Delivered: from {window['from_s']:g} to {window['until_s']:g} s. Means: of the whole run")
        lines += ["", *_table(self.routers), *(f"Note: {note}" for note in self.notes)]
        return "\n".join(map(printable, lines))


def _table(routers: list[Record]) -> list[str]:
    keys = [key for key in _HEADINGS if routers and key in routers[0]]
    rows = [["Node", *(_HEADINGS[key] for key in keys)]]
    rows += [[printable(row["node"]), *(_figure(row[key]) for key in keys)] for row in routers]
    for label, summarise in _SUMMARIES.items():
        figures = (_figure(summarise([row[key] for row in routers])) if key.endswith("_mbps") else "" for key in keys)
        rows.append([label, *figures])
    first, *widths = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name + " " * (first - cell_len(name)), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    rule = "-" * len(lines[0])
    return [lines[0], rule, *lines[1 : -len(_SUMMARIES)], rule, *lines[-len(_SUMMARIES) :]]


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:z.3f}"
