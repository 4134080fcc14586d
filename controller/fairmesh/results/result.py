"""What a run measured."""

import json
import platform
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from typing import Any, TextIO

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import Record

RESULT_VERSION = 1
SAVED_VERSION = 1


def describe_setup(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """What it takes, besides the seed, to make a run again."""
    versions = {name: version(name) for name in ("fairmesh", "numpy", "scipy", "highspy")}
    return {
        "scenario": {"version": scenario.version} | scenario.model_dump(mode="json", exclude_defaults=True),
        "policy": policy.model_dump(),
        "versions": versions | {"python": platform.python_version()},
    }


@dataclass(frozen=True)
class Window:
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
    """The time in which one plan was in force. It has no window if that was less than a frame."""

    epoch: int
    plan: Plan
    from_s: float
    until_s: float
    window: Window | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "epoch": self.epoch,
            "allocator": self.plan.allocator,
            "mode_finder": self.plan.mode_finder,
            "from_s": round(self.from_s, 6),
            "until_s": round(self.until_s, 6),
            "planned_mbps": self.plan.frame.bandwidth_mbps,
            "delivered_mbps": self.window and self.window.mbps,
            "window": self.window and self.window.to_dict(),
        }


@dataclass(frozen=True)
class PacketReport:
    """What only a run with real packets has."""

    rate_scale: float
    addresses: dict[str, str]
    round_trip_s: dict[str, float]
    """The bounds of the last plan."""
    carried_mbit: float
    """What the air carried, summed over hops."""
    drops: dict[str, int]
    lost_frames: dict[str, int]
    read_packets: int
    unread_packets: int
    """Dropped by a node's kernel, because the emulator did not take them in time."""
    lag_s: float
    behind_s: float


@dataclass(frozen=True)
class Result:
    scenario: str
    clock: str
    seed: int
    duration_s: float
    periods: tuple[Period, ...]
    mean_mbps: dict[str, float]
    sent_mbit: float
    dropped_mbit: float
    queued_mbit: float
    collisions: int
    longest_exposure_s: float
    late_fraction: float
    """The part of the agents' time that was lost because the machine woke them late."""
    notes: tuple[str, ...]
    run: int = 0
    repeatable: bool = False
    """Whether nothing in the run depended on the speed of the machine."""
    kept_up: bool = True
    """False if the figures show this machine's limits, and not only the mesh's."""
    packets: PacketReport | None = None
    setup: dict[str, Any] = field(default_factory=dict, repr=False)
    totals: tuple[Record, ...] = field(default=(), repr=False)
    """A row for each router and direction, over the whole run."""
    nodes: tuple[Record, ...] = field(default=(), repr=False)
    links: tuple[Record, ...] = field(default=(), repr=False)

    @property
    def reported(self) -> Period | None:
        """The last plan that lasted a whole frame, or else the last plan."""
        measured = [period for period in self.periods if period.window] or self.periods
        return measured[-1] if measured else None

    @property
    def window(self) -> Window:
        """The reported plan's window, or else the whole run."""
        return (self.reported and self.reported.window) or Window(0.0, self.duration_s, 0, False, False, self.mean_mbps)

    def to_dict(self) -> dict[str, Any]:
        period = self.reported
        return {
            "version": RESULT_VERSION,
            "fairmesh_version": version("fairmesh"),
            "radios": "emulated",
            "scenario": self.scenario,
            "clock": self.clock,
            "seed": self.seed,
            "run": self.run,
            "repeatable": self.repeatable,
            "duration_s": self.duration_s,
            "epoch": period and period.epoch,
            "allocator": period and period.plan.allocator,
            "unreachable": list(period.plan.unreachable) if period else [],
            "planned_mbps": period.plan.frame.bandwidth_mbps if period else {},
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
            "plans": [period.to_dict() for period in self.periods],
            "notes": list(self.notes),
        }

    def to_saved(self) -> dict[str, Any]:
        return {
            "format": "fairmesh-results",
            "version": SAVED_VERSION,
            **self.setup,
            "seed": self.seed,
            "run": self.run,
            "clock": self.clock,
            "duration_s": self.duration_s,
            "summary": self.to_dict(),
            "totals": list(self.totals),
            "nodes": list(self.nodes),
            "links": list(self.links),
        }

    def write(self, file: TextIO) -> None:
        json.dump(self.to_saved(), file, separators=(",", ":"), allow_nan=False)
        file.write("\n")
