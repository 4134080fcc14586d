"""The result of a run. Every back end fills in a `RunReport`, and `Result` is its public view."""

import json
import platform
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

from fairmesh.formats.files.output import write_whole
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import bandwidth_table, plain_lines
from fairmesh.results.trace import Record
from fairmesh_agent.common.text import printable

RESULT_VERSION = 1
SAVED_VERSION = 1

KEPT_EVENTS = ("alarm.raised", "alarm.cleared", "planning.adapted")
MAX_EVENTS = 1000
"""A result keeps only the latest of these, so that memory stays flat. The trace has them all."""

_UNMEASURED_SUMMARY = ("scenario", "epoch", "allocator", "planned_mbps", "plans", "notes")
_EMULATED_SUMMARY = ("radios", "unreachable", "collisions", "longest_exposure_s", "late_fraction", "kept_up", "packets")
"""What a live testbed cannot tell."""
MANY_PLANS = 10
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


@dataclass(frozen=True)
class DeliveryWindow:
    """Delivery over whole frames of one plan."""

    from_s: float
    until_s: float
    frames: int
    filled: bool
    """Whether the window opened late enough for the queues of the longest route to have filled."""
    disturbed: bool
    """Whether a fault or a primary user struck the plan before the window closed."""
    mbps: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        edges = {"from_s": round(self.from_s, 6), "until_s": round(self.until_s, 6)}
        return {**edges, "frames": self.frames, "filled": self.filled, "disturbed": self.disturbed}


@dataclass(frozen=True)
class Period:
    """The time in which one plan was in force."""

    epoch: int
    allocator: str
    mode_finder: str
    planned_mbps: dict[str, float]
    from_s: float
    until_s: float
    window: DeliveryWindow | None = None
    """None if delivery was not measured, as when the period was shorter than a frame."""
    plan: Plan | None = None
    """The whole plan, which a live controller does not send."""

    def to_dict(self, measured: bool) -> dict[str, Any]:
        delivery = {"delivered_mbps": self.window and self.window.mbps, "window": self.window and self.window.to_dict()}
        return {
            "epoch": self.epoch,
            "allocator": self.allocator,
            "mode_finder": self.mode_finder,
            "from_s": round(self.from_s, 6),
            "until_s": round(self.until_s, 6),
            "planned_mbps": self.planned_mbps,
        } | (delivery if measured else {})


@dataclass(frozen=True)
class PacketReport:
    """The figures that only a run with real packets has."""

    rate_scale: float
    addresses: dict[str, str]
    round_trip_s: dict[str, float]
    """Each router's longest idle round trip under the last plan."""
    carried_mbit: float
    """What the air carried, summed over hops."""
    drops: dict[str, int]
    lost_frames: dict[str, int]
    read_packets: int
    unread_packets: int
    """Packets that a node's kernel dropped, because the emulator did not read them in time."""
    lag_s: float
    behind_s: float


@dataclass(frozen=True)
class RunReport:
    """What a run planned and measured."""

    scenario: Scenario = field(repr=False)
    policy: dict[str, Any]
    clock: str
    seed: int
    run: int
    duration_s: float
    periods: tuple[Period, ...]
    notes: tuple[str, ...]
    measured: bool = False
    """Whether the back end measured traffic, and so filled in the fields below."""
    unmeasured: tuple[str, ...] = ()
    """The routers of a live testbed whose traffic could not be counted for some or all of the run."""
    mean_mbps: dict[str, float] = field(default_factory=dict)
    sent_mbit: float = 0.0
    dropped_mbit: float = 0.0
    queued_mbit: float = 0.0
    collisions: int = 0
    longest_exposure_s: float = 0.0
    late_fraction: float = 0.0
    """The part of the agents' time that was lost because the machine woke them late."""
    repeatable: bool = False
    """Whether nothing in the run depended on the speed of the machine."""
    kept_up: bool = True
    """False if the figures show this machine's limits, and not only the mesh's."""
    packets: PacketReport | None = None
    totals: tuple[Record, ...] = field(default=(), repr=False)
    """A row for each router and direction, over the whole run."""
    nodes: tuple[Record, ...] = field(default=(), repr=False)
    links: tuple[Record, ...] = field(default=(), repr=False)
    events: tuple[Record, ...] = field(default=(), repr=False)
    air: Scenario | None = field(default=None, repr=False)
    """The scenario that the emulated air followed, if it was another than the controller's."""

    @property
    def reported(self) -> Period | None:
        """The last plan that lasted a whole frame, or else the last plan."""
        measured = [period for period in self.periods if period.window] or self.periods
        return measured[-1] if measured else None

    @property
    def window(self) -> DeliveryWindow:
        """The reported plan's window, or else the whole run."""
        return (self.reported and self.reported.window) or DeliveryWindow(
            0.0, self.duration_s, 0, False, False, self.mean_mbps
        )

    def to_dict(self) -> dict[str, Any]:
        """The document that --json prints."""
        period = self.reported
        summary = {
            "version": RESULT_VERSION,
            "fairmesh_version": version("fairmesh"),
            "radios": "emulated",
            "scenario": self.scenario.name,
            "clock": self.clock,
            "seed": self.seed,
            "run": self.run,
            "repeatable": self.repeatable,
            "duration_s": self.duration_s,
            "epoch": period and period.epoch,
            "allocator": period and period.allocator,
            "unreachable": list(period.plan.unreachable) if period and period.plan else [],
            "planned_mbps": period.planned_mbps if period else {},
            "delivered_mbps": self.window.mbps,
            "window": self.window.to_dict(),
            "mean_mbps": self.mean_mbps,
            "totals": list(self.totals),
            "collisions": self.collisions,
            "longest_exposure_s": round(self.longest_exposure_s, 9),
            "late_fraction": self.late_fraction,
            "kept_up": self.kept_up,
            "packets": self.packets and asdict(self.packets),
            "sent_mbit": self.sent_mbit,
            "dropped_mbit": self.dropped_mbit,
            "queued_mbit": self.queued_mbit,
            "plans": [period.to_dict(self.measured) for period in self.periods],
            "events": list(self.events),
            "notes": list(self.notes),
        }
        if not self.measured:
            return {key: summary[key] for key in _UNMEASURED_SUMMARY}
        if self.clock == "live":
            summary = {key: value for key, value in summary.items() if key not in _EMULATED_SUMMARY}
            summary["unmeasured"] = list(self.unmeasured)
        return summary

    def setup(self) -> dict[str, Any]:
        """All that it takes to repeat the run."""
        versions = {name: version(name) for name in ("fairmesh", "numpy", "scipy", "highspy")}
        return {
            "scenario": _whole(self.scenario),
            **({"air": _whole(self.air)} if self.air else {}),
            "policy": self.policy,
            "versions": versions | {"python": platform.python_version()},
            "seed": self.seed,
            "run": self.run,
            "clock": self.clock,
            "duration_s": self.duration_s,
        }

    def to_saved(self) -> dict[str, Any]:
        """The document that --results writes."""
        rows = {"totals": list(self.totals), "nodes": list(self.nodes), "links": list(self.links)}
        header = {"format": "fairmesh-results", "version": SAVED_VERSION}
        return header | self.setup() | {"summary": self.to_dict()} | rows

    def write(self, file: TextIO) -> None:
        json.dump(self.to_saved(), file, separators=(",", ":"), allow_nan=False)
        file.write("\n")


def _whole(scenario: Scenario) -> dict[str, Any]:
    return {"version": scenario.version} | scenario.model_dump(mode="json", exclude_defaults=True)


class Result:
    """The figures of one run, as `Experiment.run` returns them. It prints as a table.

    Each list holds flat dicts, ready for `pandas.DataFrame`.
    """

    def __init__(self, report: RunReport) -> None:
        self._report = report

    @property
    def routers(self) -> list[Record]:
        """The table's rows, one for each router.

        `node` is its id. `planned_mbps` and `delivered_mbps` are for the last plan that lasted a frame. `up_mbps`,
        `up_delay_s` and `up_loss` are means over the run, with the same for `down` if there was such traffic.
        What a live testbed could not measure is None, or is left out if it could measure no router.
        """
        report = self._report
        planned = report.reported.planned_mbps if report.reported else {}
        by_node = {"planned_mbps": planned} | ({"delivered_mbps": report.window.mbps} if report.measured else {})
        rows: dict[str, Record] = {
            node: {"node": node} | {key: mbps.get(node, 0.0) for key, mbps in by_node.items()}
            for node in [*(node.id for node in report.scenario.nodes if not node.gateway), *planned]
        }
        for node in report.unmeasured:
            rows[node]["delivered_mbps"] = report.window.mbps.get(node)
        totals = {(total["node"], total["direction"]): total for total in report.totals}
        for direction in dict.fromkeys(direction for _, direction in totals):
            for node, row in rows.items():
                total = totals.get((node, direction), {})
                row[f"{direction}_mbps"] = total.get("throughput_mbps", None if node in report.unmeasured else 0.0)
                row |= {f"{direction}_{key}": total.get(key) for key in ("delay_s", "loss")}
        return list(rows.values())

    @property
    def plans(self) -> list[Record]:
        """A row for each plan and router. An emulation keeps its last 100 plans.

        The keys are `epoch`, `allocator`, `mode_finder`, `from_s`, `until_s`, `node`, `planned_mbps` and
        `delivered_mbps`, which is None if the plan lasted less than a frame.
        """
        return [
            {key: plan[key] for key in ("epoch", "allocator", "mode_finder", "from_s", "until_s")}
            | {"node": node, "planned_mbps": mbps}
            | ({"delivered_mbps": (plan["delivered_mbps"] or {}).get(node)} if self._report.measured else {})
            for plan in self._report.to_dict()["plans"]
            for node, mbps in plan["planned_mbps"].items()
        ]

    @property
    def nodes(self) -> list[Record]:
        """The `node.sample` records: throughput, delay, loss and queue for each interval, router and direction."""
        return [dict(row) for row in self._report.nodes]

    @property
    def links(self) -> list[Record]:
        """The `link.sample` records: throughput, delay, loss, queue and delivery by interval, link and direction."""
        return [dict(row) for row in self._report.links]

    @property
    def events(self) -> list[Record]:
        """The last 1,000 `alarm.raised`, `alarm.cleared` and `planning.adapted` records, each with its time `t`."""
        return [dict(row) for row in self._report.events]

    @property
    def notes(self) -> list[str]:
        """Warnings to read before trusting the figures."""
        return list(self._report.notes)

    @property
    def setup(self) -> dict[str, Any]:
        """What was run: `scenario`, `policy`, `versions`, `seed`, `run`, `clock`, `duration_s` and any `air`."""
        return self._report.setup()

    def save(self, path: str | Path) -> None:
        """Write the setup and all rows as one JSON document, whole or not at all.

        Args:
            path: The file to create or replace.

        Raises:
            FairmeshError: The file cannot be written.
        """
        with write_whole(Path(path)) as file:
            json.dump(self._report.to_saved() | {"routers": self.routers, "plans": self.plans}, file, allow_nan=False)
            file.write("\n")

    def __repr__(self) -> str:
        report, routers = self._report, self.routers
        where = {"virtual": "in virtual time", "real": "on loopback", "live": "on a live testbed"}[report.clock]
        draws = "" if report.clock == "live" else f", seed {report.seed}, run {report.run}"
        lines = [f"{report.scenario.name or 'Mesh'}: {report.duration_s:g} s {where}{draws}"]
        if period := report.reported:
            lines.append(f"Planned: epoch {period.epoch}, {period.allocator}")
        headings = dict(_HEADINGS)
        if report.measured:
            window, label = report.window.to_dict(), "Delivered"
            if len(report.periods) >= (2 if report.policy.get("every_s") else MANY_PLANS) and period and period.window:
                # One plan's moment says little about a policy that keeps re-planning.
                label = f"Delivered in one plan of {len(report.periods)}"
                headings["delivered_mbps"] = "In that plan Mb/s"
            lines.append(f"{label}: from {window['from_s']:g} to {window['until_s']:g} s. Means: of the whole run")
        keys = [key for key in _HEADINGS if routers and key in routers[0]]
        columns = {headings[key]: {r["node"]: r[key] for r in routers if r[key] is not None} for key in keys}
        rows = bandwidth_table(columns, unsummed=[_HEADINGS[key] for key in keys if not key.endswith("_mbps")])
        lines += ["", *plain_lines(rows), *(f"Note: {note}" for note in report.notes)]
        return "\n".join(map(printable, lines))
