"""The experiments of Tang, Hincapié, Xue, Zhang and Bustamante (2010), by their method and at the optimum.

A `kind` is the number, 1 to 8, of one of the paper's scenarios.
"""

import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.studies.sweep import Sweep
from fairmesh.studies.tables import Entry, Estimate, Runs, estimate
from fairmesh_agent.common.errors import FairmeshError, InputError

ALLOCATORS = ("MBA", "MMBA", "LMMBA")
METHODS = {"method": "Paper's method", "optimum": "Optimum"}

# What the paper reports: averages over its scenarios, and for MBA's total, over scenarios 1 to 4.
REPORTED_JAIN = {"MBA": 0.13, "MMBA": 0.48, "LMMBA": 0.72}
REPORTED_SHARE_OF_MBA = {"MMBA": 0.92, "LMMBA": 0.88}
REPORTED_MBA_MBPS_PER_GATEWAY = 108.0
_LAST_KIND_WITH_A_REPORTED_TOTAL = 4


def paper_name(kind: int) -> str:
    return f"paper:{kind}"


def paper_kinds(text: str) -> list[int]:
    """Parse a list such as 1-4,7."""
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
        paper_allocator = "lmmba-paper" if name == "LMMBA" else name.lower()
        policies[f"{name} method"] = base.changed({"allocator": paper_allocator, "mode_finder": "greedy-hops", "p": 1})
        policies[f"{name} optimum"] = base.changed({"allocator": name.lower(), "mode_finder": "column-generation"})
    return Sweep({paper_name(kind): kind for kind in kinds}, policies, seeds)


def reported_mba_total_mbps(kind: int) -> float | None:
    return REPORTED_MBA_MBPS_PER_GATEWAY * _gateways(kind) if kind <= _LAST_KIND_WITH_A_REPORTED_TOTAL else None


def _gateways(kind: int) -> int:
    return sum(node.gateway for node in paper_scenario(kind, 0).nodes)


class ComparisonRow(NamedTuple):
    figure: str
    reported: float | None
    by_method: dict[str, Estimate]


class PaperResults:
    """The ideal bandwidths, which the paper reports. A mesh counts only if every policy planned it."""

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
        """Average each rank's bandwidth over the meshes, lowest first. Unreachable routers count as zero."""
        routers = len(paper_scenario(kind, 0).nodes) - _gateways(kind)
        vectors = [
            sorted(rates["ideal_mbps"] for rates in mesh[f"{allocator} {method}"]["nodes"].values())
            for mesh in self._meshes[kind]
        ]
        padded = [[0.0] * (routers - len(vector)) + vector for vector in vectors]
        return [statistics.fmean(rank) for rank in zip(*padded, strict=True)]

    def comparison(self) -> Iterator[ComparisonRow]:
        def row(figure: str, reported: float | None, values: dict[str, list[float]]) -> ComparisonRow:
            return ComparisonRow(figure, reported, {method: estimate(values[method]) for method in METHODS})

        def by_method(metric: str, allocator: str) -> dict[str, list[float]]:
            return {method: self.values(metric, allocator, method, self.kinds) for method in METHODS}

        for allocator in ALLOCATORS:
            yield row(f"Jain's index, {allocator}", REPORTED_JAIN[allocator], by_method("jain", allocator))
        mba_totals = by_method("total_mbps", "MBA")
        for allocator, share in REPORTED_SHARE_OF_MBA.items():
            totals = by_method("total_mbps", allocator)
            shares = {m: [total / mba for total, mba in zip(totals[m], mba_totals[m], strict=True)] for m in METHODS}
            yield row(f"Share of MBA's total, {allocator}", share, shares)
        if kinds := [kind for kind in self.kinds if reported_mba_total_mbps(kind)]:
            per_gateway = {
                method: [mbps / _gateways(k) for k in kinds for mbps in self.values("total_mbps", "MBA", method, [k])]
                for method in METHODS
            }
            yield row("MBA's Mb/s a gateway, scenarios 1-4", REPORTED_MBA_MBPS_PER_GATEWAY, per_gateway)
        for allocator in ALLOCATORS:
            yield row(f"Total Mb/s, {allocator}", None, by_method("total_mbps", allocator))
        yield row("Worst router's Mb/s, LMMBA", None, by_method("min_mbps", "LMMBA"))
