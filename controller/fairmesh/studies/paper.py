"""The experiments of Tang, Hincapié, Xue, Zhang and Bustamante (2010), by their method and at the optimum."""

import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.studies.figures_of_merit import Estimate, estimate
from fairmesh.studies.grid import Sweep
from fairmesh.studies.perform import Entry
from fairmesh.studies.tables import Runs
from fairmesh_agent.common.errors import FairmeshError, InputError

ALLOCATORS = ("MBA", "MMBA", "LMMBA")
METHODS = {"method": "Paper's method", "optimum": "Optimum"}

# What the paper reports: averages over its scenarios, and for MBA's total, over scenarios 1 to 4.
REPORTED_JAIN = {"MBA": 0.13, "MMBA": 0.48, "LMMBA": 0.72}
REPORTED_SHARE_OF_MBA = {"MMBA": 0.92, "LMMBA": 0.88}
REPORTED_MBA_MBPS_A_GATEWAY = 108.0
_LAST_KIND_WITH_A_REPORTED_TOTAL = 4


def paper_name(kind: int) -> str:
    return f"paper:{kind}"


def paper_kinds(text: str) -> list[int]:
    """From a list such as 1-4,7."""
    kinds: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([1-8])(?:-([1-8]))?", part.strip())
        if not match or match[1] > (last := match[2] or match[1]):
            raise InputError(f"the paper has scenarios 1 to 8, so write 3, 1-4 or 1,5, not {text!r}")
        kinds.update(range(int(match[1]), int(last) + 1))
    return sorted(kinds)


def paper_sweep(kinds: Iterable[int], seeds: range, time_limit_s: float) -> Sweep:
    base = Policy().changed({"time_limit_s": time_limit_s})
    policies = {}
    for name in ALLOCATORS:
        theirs = "lmmba-paper" if name == "LMMBA" else name.lower()
        policies[f"{name} method"] = base.changed({"allocator": theirs, "mode_finder": "greedy-hops", "p": 1})
        policies[f"{name} optimum"] = base.changed({"allocator": name.lower(), "mode_finder": "column-generation"})
    return Sweep({paper_name(kind): kind for kind in kinds}, policies, seeds)


def reported_mba_total_mbps(kind: int) -> float | None:
    return REPORTED_MBA_MBPS_A_GATEWAY * _gateways(kind) if kind <= _LAST_KIND_WITH_A_REPORTED_TOTAL else None


def _gateways(kind: int) -> int:
    return sum(node.gateway for node in paper_scenario(kind, 0).nodes)


class Line(NamedTuple):
    """A line of the comparison."""

    figure: str
    reported: float | None
    measured: dict[str, Estimate]
    """By method."""


class Findings:
    """Of the ideal time shares, as in the paper. A mesh counts only if every policy gave a plan for it."""

    def __init__(self, sweep: Sweep, runs: Runs) -> None:
        meshes: dict[tuple[str, int], dict[str, Entry]] = defaultdict(dict)
        for point, entry in runs:
            meshes[point.scenario, point.seed][point.policy] = entry
        self._meshes: dict[int, list[dict[str, Entry]]] = defaultdict(list)
        for (name, _), entries in meshes.items():
            kind = sweep.scenarios[name]
            assert isinstance(kind, int)
            if all(entry["metrics"].get("ideal_total_mbps") for entry in entries.values()):
                self._meshes[kind].append(entries)
        if not self._meshes:
            raise FairmeshError("no mesh was planned by every policy; runs.csv has the reasons")
        self.kinds = list(self._meshes)
        self.mesh_count = sum(map(len, self._meshes.values()))

    def values(self, metric: str, allocator: str, method: str, kinds: Iterable[int]) -> list[float]:
        policy = f"{allocator} {method}"
        return [mesh[policy]["metrics"][f"ideal_{metric}"] for kind in kinds for mesh in self._meshes[kind]]

    def sorted_mbps(self, allocator: str, method: str, kind: int) -> list[float]:
        """The mean over meshes at each rank, from the worst off up. A router that is cut off gets nothing."""
        routers = len(paper_scenario(kind, 0).nodes) - _gateways(kind)
        vectors = [
            sorted(rates["ideal_mbps"] for rates in mesh[f"{allocator} {method}"]["nodes"].values())
            for mesh in self._meshes[kind]
        ]
        padded = [[0.0] * (routers - len(vector)) + vector for vector in vectors]
        return [statistics.fmean(rank) for rank in zip(*padded, strict=True)]

    def comparison(self) -> Iterator[Line]:
        def line(figure: str, reported: float | None, values: dict[str, list[float]]) -> Line:
            return Line(figure, reported, {method: estimate(values[method]) for method in METHODS})

        def of(metric: str, allocator: str) -> dict[str, list[float]]:
            return {method: self.values(metric, allocator, method, self.kinds) for method in METHODS}

        for allocator in ALLOCATORS:
            yield line(f"Jain's index, {allocator}", REPORTED_JAIN[allocator], of("jain", allocator))
        most = of("total_mbps", "MBA")
        for allocator, share in REPORTED_SHARE_OF_MBA.items():
            totals = of("total_mbps", allocator)
            shares = {m: [own / mba for own, mba in zip(totals[m], most[m], strict=True)] for m in METHODS}
            yield line(f"Share of MBA's total, {allocator}", share, shares)
        if kinds := [kind for kind in self.kinds if reported_mba_total_mbps(kind)]:
            each = {
                method: [mbps / _gateways(k) for k in kinds for mbps in self.values("total_mbps", "MBA", method, [k])]
                for method in METHODS
            }
            yield line("MBA's Mb/s a gateway, scenarios 1-4", REPORTED_MBA_MBPS_A_GATEWAY, each)
        for allocator in ALLOCATORS:
            yield line(f"Total Mb/s, {allocator}", None, of("total_mbps", allocator))
        yield line("Worst router's Mb/s, LMMBA", None, of("min_mbps", "LMMBA"))
