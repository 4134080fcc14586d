"""Explains a plan: at each fairness level, which routers are stuck, and why.

This works from the finished plan, so it serves any allocator and mode finder. The routers below a level are held,
and the rest are raised together. If even the relaxed program cannot raise them, its duals are the proof.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from fairmesh.interference.cliques import Clique, Cliques
from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.bitsets import members
from fairmesh.model.plan import NO_MODE_FINDER, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import UNBOUNDED, LpModel, TrafficProgram
from fairmesh.planning.radios.groups import fit_radios

CauseKind = Literal[
    "radios", "channels", "uplink", "demand", "interference", "modes", "allocator", "time_limit", "unproven", "schedule"
]

NO_PRICE = 1e-7
_IDLE = 1e-9
_SAME = 1e-4  # what `optimal` promises
_CLEAR_PRICE = 1e-5


class Cause(NamedTuple):
    kind: CauseKind
    nodes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    taken_channels: tuple[int, ...] = ()
    """Channels of the same class that a primary user has taken at one or more of the nodes."""
    links: tuple[tuple[str, str], ...] = ()
    limit: float | None = None
    """The number of radios or channels, or the Mb/s of an uplink."""
    gain_mbps: float | None = None
    """The dual: the most that one more unit of `limit` could add to the level. Another limit may come first."""


def full_limits(program: AirtimeProgram) -> list[Cause]:
    """The radios, channels and uplinks that have a price."""
    mesh, prices, limits = program.mesh, program.limit_prices(), program.limits()
    count = len(mesh.radio_groups)
    busy = program.airtime() > _IDLE
    causes = []
    for number in np.flatnonzero(prices > NO_PRICE).tolist():
        if number < count:
            cause = Cause("radios", (mesh.node_ids[mesh.radio_groups[number].node],))
        else:
            clique = program.cliques.found[number - count]
            cause = _crowded(mesh, clique, clique.lanes[busy[clique.lanes]].tolist())
        causes.append(cause._replace(limit=round(limits[number]), gain_mbps=float(prices[number])))
    return causes + _full_uplinks(program)


def competing_links(program: ModeProgram, kind: CauseKind) -> list[Cause]:
    """The links whose time has a price, and any uplinks that have one."""
    mesh = program.mesh
    priced = (program.link_prices() > NO_PRICE) & (np.abs(program.traffic().flow_mbps) > _IDLE)
    links = tuple((mesh.node_ids[mesh.link_a[n]], mesh.node_ids[mesh.link_b[n]]) for n in np.flatnonzero(priced))
    # These duals hold for the plan's modes alone, so they put no ceiling on a gain.
    return [Cause(kind, links=links), *(cause._replace(gain_mbps=None) for cause in _full_uplinks(program))]


def _full_uplinks(program: TrafficProgram) -> list[Cause]:
    mesh, prices = program.mesh, -program.solution.duals
    return [
        Cause("uplink", (mesh.node_ids[n],), limit=mesh.uplink_mbps[n], gain_mbps=float(prices[n]))
        for n in mesh.gateways
        if math.isfinite(mesh.uplink_mbps[n]) and prices[n] > NO_PRICE
    ]


def _crowded(mesh: Mesh, clique: Clique, busy_lanes: list[int]) -> Cause:
    interference, scenario = mesh.interference, mesh.interference.scenario
    nodes = sorted({end for lane in busy_lanes for end in mesh.lane_ends[lane]})
    alike = interference.channel_classes[mesh.lane_class[clique.lanes[0]]].channels
    taken = {
        channel
        for node in nodes
        for channel in members(alike & ~mesh.free[node])
        if mesh.channel_ids[channel] in scenario.allowed_channels(scenario.nodes[node])
    }
    return Cause(
        "channels",
        tuple(mesh.node_ids[node] for node in nodes),
        tuple(mesh.channel_ids[channel] for channel in members(clique.channels)),
        tuple(mesh.channel_ids[channel] for channel in sorted(taken)),
    )


class StuckRouters(NamedTuple):
    """Routers that are stuck for the same reasons."""

    routers: tuple[str, ...]
    causes: tuple[Cause, ...]


class FairnessLevel(NamedTuple):
    mbps: float
    """Bandwidth over weight, or the total."""
    groups: list[StuckRouters]


@dataclass
class PlanExplanation:
    subject: Literal["levels", "total"]
    levels: list[FairnessLevel] = field(default_factory=list)
    unexplained: tuple[str, ...] = ()
    why_unexplained: str | None = None

    def to_dict(self) -> dict[str, Any]:
        def plain(group: StuckRouters) -> dict[str, Any]:
            return {"routers": group.routers, "causes": list(map(Cause._asdict, group.causes))}

        levels = [{"mbps": level.mbps, "groups": list(map(plain, level.groups))} for level in self.levels]
        return vars(self) | {"levels": levels}


def explain_plan(scenario: Scenario, free: FreeChannels, plan: Plan, policy: Policy) -> PlanExplanation:
    """Explain the plan's ideal from the lowest level up, until the policy's time limit."""
    deadline = Deadline.after(policy.time_limit_s)
    mesh = fit_radios(InterferenceModel(scenario), free, policy).mesh
    explanation = PlanExplanation("total" if plan.allocator == "mba" else "levels")
    wanting = [mesh.node_ids[router] for router in mesh.routers if mesh.demand_mbps[router] > 0]
    if not wanting:
        return explanation
    explainer = _Explainer(mesh, plan, policy.solver, deadline)
    try:
        for mbps, group in explainer.total() if explanation.subject == "total" else explainer.levels():
            _add_group(explanation.levels, mbps, group)
    except (OutOfTime, NoSolution) as error:
        done = {router for level in explanation.levels for group in level.groups for router in group.routers}
        explanation.unexplained = tuple(router for router in wanting if router not in done)
        late = isinstance(error, OutOfTime)
        explanation.why_unexplained = f"the time limit of {policy.time_limit_s:g} s passed" if late else str(error)
    return explanation


def _add_group(levels: list[FairnessLevel], mbps: float, group: StuckRouters) -> None:
    """Add a group, or merge it with one of the same causes: degenerate duals can name routers a few at a time."""

    def reasons(one: StuckRouters) -> set[Cause]:
        return {cause._replace(gain_mbps=None) for cause in one.causes}

    if not levels or levels[-1].mbps != mbps:
        levels.append(FairnessLevel(mbps, []))
    groups = levels[-1].groups
    for number, earlier in enumerate(groups):
        if reasons(earlier) == reasons(group):
            groups[number] = earlier._replace(routers=earlier.routers + group.routers)
            return
    groups.append(group)


def _exceeds(mbps: float, reached_mbps: float) -> bool:
    return mbps > reached_mbps * (1 + _SAME) + 1e-7


def _is_goal(allocator: str, level_number: int, is_first_group: bool) -> bool | None:
    """Whether the allocator maximised these routers' level, or None if that is unknown."""
    if allocator in ("lmmba", "lmmba-paper") or (allocator == "mmba" and is_first_group):
        return True
    return False if allocator == "mmba" and level_number else None


class _Explainer:
    """Numbers routers by position in `mesh.routers`, which is also their variable and their row in the LP model."""

    def __init__(self, mesh: Mesh, plan: Plan, solver: str, deadline: Deadline) -> None:
        self._mesh = mesh
        self._plan = plan
        self._solver = solver
        self._deadline = deadline
        self._names = [mesh.node_ids[router] for router in mesh.routers]
        self._mbps = [plan.ideal.bandwidth_mbps[name] for name in self._names]
        self._demand_mbps = [mesh.demand_mbps[router] for router in mesh.routers]
        self._weight = [mesh.weight[router] for router in mesh.routers]
        self._model = LpModel([(0.0, math.inf)] * len(self._names))
        self._relaxed = AirtimeProgram(mesh, solver, Cliques(mesh))

    def total(self) -> Iterator[tuple[float, StuckRouters]]:
        for router, mbps in enumerate(self._demand_mbps):
            self._model.add_row([router], [1.0], (-math.inf, mbps))
            self._model.objective[router] = 1.0
        total_mbps = sum(self._mbps)
        causes, prices = self._causes_at(total_mbps, is_goal=True)
        if met := [router for router, price in enumerate(prices) if price > NO_PRICE]:
            causes.append(Cause("demand", self._named(met)))
        served = [router for router, mbps in enumerate(self._mbps) if _exceeds(mbps, 0)]
        yield total_mbps, StuckRouters(self._named(served), tuple(causes))

    def levels(self) -> Iterator[tuple[float, StuckRouters]]:
        model = self._model
        alpha = model.add_variable(0.0, math.inf)
        model.objective = {alpha: 1.0}
        for router, (weight, demand_mbps) in enumerate(zip(self._weight, self._demand_mbps, strict=True)):
            model.variables[router] = (0.0, demand_mbps)
            model.add_row([router, alpha], [1.0, -weight], (0.0, math.inf) if demand_mbps else UNBOUNDED)
        is_first = True
        for number, (level, waiting) in enumerate(self._by_level()):
            stuck = [router for router in waiting if not _exceeds(self._demand_mbps[router], self._mbps[router])]
            causes = [Cause("demand")]
            while waiting:
                if not stuck:
                    reached = max(self._mbps[router] / self._weight[router] for router in waiting)
                    causes, prices = self._causes_at(reached, _is_goal(self._plan.allocator, number, is_first))
                    stuck = [router for router in waiting if prices[router] * self._weight[router] > _CLEAR_PRICE]
                    stuck = stuck or waiting
                    is_choice = any(cause.kind in ("allocator", "modes", "time_limit") for cause in causes)
                    if is_choice and self._plan.mode_finder == NO_MODE_FINDER:
                        causes = [Cause("schedule", links=self._full_links(stuck))]
                yield level, StuckRouters(self._named(stuck), tuple(causes))
                for router in stuck:
                    model.row_bounds[router] = UNBOUNDED
                    model.variables[router] = (self._mbps[router] * tuning.HELD_SHARE, self._demand_mbps[router])
                waiting, stuck, is_first = sorted(set(waiting) - set(stuck)), [], False

    def _by_level(self) -> list[tuple[float, list[int]]]:
        levels: list[tuple[float, list[int]]] = []
        wanting = (router for router, mbps in enumerate(self._demand_mbps) if mbps)
        for level, router in sorted((self._mbps[router] / self._weight[router], router) for router in wanting):
            if not levels or _exceeds(level, levels[-1][0]):
                levels.append((level, []))
            levels[-1][1].append(router)
        return [(level, sorted(routers)) for level, routers in levels]

    def _causes_at(self, reached_mbps: float, is_goal: bool | None) -> tuple[list[Cause], list[float]]:
        """Return what keeps the objective at what the plan reached, and each router's row price."""
        status = self._plan.status
        if (prices := self._prices_if_held(self._relaxed, reached_mbps)) is not None:
            return full_limits(self._relaxed), prices
        if is_goal is not False and (prices := self._prices_if_held(self._exact, reached_mbps)) is not None:
            return competing_links(self._exact, "interference" if is_goal and status == "optimal" else "modes"), prices
        unfinished = is_goal is not False and status == "time_limit"
        cause = Cause("time_limit" if unfinished else "unproven" if is_goal else "allocator")
        return [cause], [0.0] * len(self._names)

    def _full_links(self, routers: list[int]) -> tuple[tuple[str, str], ...]:
        """Return the hops of these routers' routes that have no time to spare."""
        hops = (pairwise(route.path) for name in self._named(routers) for route in self._plan.routes[name])
        spare_mbps = self._spare_mbps
        return tuple(hop for hop in dict.fromkeys(chain(*hops)) if not _exceeds(spare_mbps[frozenset(hop)], 0))

    @cached_property
    def _spare_mbps(self) -> dict[frozenset[str], float]:
        mesh, ideal = self._mesh, self._plan.ideal
        spare_mbps: dict[frozenset[str], float] = defaultdict(float)
        for (share, _), mode in zip(ideal.modes, mesh.surviving_modes([one.links for one in ideal.modes]), strict=True):
            for pair, mbps in zip(mode, mesh.supplies_mbps([mode]).tolist(), strict=True):
                spare_mbps[frozenset(mesh.named(pair)[:2])] += share * mbps
        for source, target, mbps in ideal.flows:
            spare_mbps[frozenset((source, target))] -= mbps
        return spare_mbps

    def _prices_if_held(self, program: TrafficProgram, reached_mbps: float) -> list[float] | None:
        program.follow(self._model)
        if _exceeds(program.solve(self._deadline).objective, reached_mbps):
            return None
        return list(np.abs(program.answer().duals))

    @cached_property
    def _exact(self) -> ModeProgram:
        mesh, plan = self._mesh, self._plan
        # Giving each part its own time keeps their causes apart, but could improve on a plan that is not optimal.
        program = ModeProgram(mesh, self._solver, mesh.parts() if plan.status == "optimal" else [0] * mesh.lane_count)
        program.add_modes(mesh.surviving_modes([mode.links for mode in plan.ideal.modes]))
        return program

    def _named(self, routers: list[int]) -> tuple[str, ...]:
        return tuple(self._names[router] for router in routers)
