"""Builds the API's documents for one mesh and one plan."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from fairmesh.control.storage.records import StoredPlan, unpack_plan
from fairmesh.figures.layout import MapLayout, lay_out
from fairmesh.interference.budget import LinkBudget, link_budgets
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Cell, jain_index
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario, with_announced, with_observed
from fairmesh.web import schemas

_FAIR_ALLOCATORS = ("mmba", "lmmba", "lmmba-paper", "proportional", "alpha-fair")
_MAX_EXPLANATION_S = 10.0


class MeshView:
    def __init__(self, revision: str, scenario: Scenario) -> None:
        self.revision = revision
        self.scenario = scenario

    @cached_property
    def allowed(self) -> dict[str, frozenset[int]]:
        return {node.id: self.scenario.allowed_channels(node) for node in self.scenario.nodes}

    @cached_property
    def layout(self) -> MapLayout:
        return lay_out(self.scenario)

    @cached_property
    def document(self) -> str:
        scenario, (points, guessed) = self.scenario, self.layout
        nodes = [
            schemas.MeshNode(
                **node.model_dump(include={"id", "label", "gateway", "radios", "weight", "demand_mbps"}),
                x=points[node.id][0],
                y=points[node.id][1],
                placed=node.id not in guessed,
            )
            for node in scenario.nodes
        ]
        ends = sorted({pair for kind in InterferenceModel(scenario).channel_classes for pair in kind.links})
        return schemas.Mesh(
            revision=self.revision,
            name=scenario.name,
            channels=list(scenario.channels),
            nodes=nodes,
            links=[(nodes[a].id, nodes[b].id) for a, b in ends],
            radio=scenario.radio,
        ).model_dump_json()


def figures_of(mbps: Collection[float]) -> schemas.Figures:
    return schemas.Figures(min_mbps=min(mbps, default=0.0), total_mbps=sum(mbps), jain_index=jain_index(mbps))


class PlanView:
    """One plan. Its large parts are computed on first use."""

    def __init__(
        self, revision: str, scenario: Scenario, plan_status: dict[str, Any], packed: bytes, policy: dict[str, Any]
    ) -> None:
        """The scenario and the policy are those that the plan was made for."""
        self.revision = revision
        self._scenario, self._plan_status, self._packed, self._policy = scenario, plan_status, packed, policy
        self.bandwidth_mbps: dict[str, float] = plan_status["bandwidth_mbps"]
        self.sums_power = scenario.radio is not None

    @cached_property
    def summary(self) -> schemas.PlanSummary:
        fields = {key: value for key, value in self._plan_status.items() if key in schemas.PlanSummary.model_fields}
        return schemas.PlanSummary(
            **fields,
            **dict(figures_of(self.bandwidth_mbps.values())),
            revision=self.revision,
            gap=self._gap(self.bandwidth_mbps),
            ideal_gap=self._gap(self._plan_status["ideal_mbps"]),
        )

    @cached_property
    def document(self) -> str:
        plan = self._stored.plan
        frame, count = plan.frame, len(plan.frame.slots)
        slots_of: dict[Cell, list[int]] = defaultdict(list)
        for number, slot in enumerate(frame.slots):
            for cell in slot:
                slots_of[cell].append(number)
        cells = Counter[frozenset[str]]()
        for cell, slots in slots_of.items():
            cells[frozenset(cell[:2])] += len(slots)
        return schemas.Plan(
            **dict(self.summary),
            bandwidth_mbps=self.bandwidth_mbps,
            links=[
                schemas.LinkLoad(**flow._asdict(), airtime=cells[frozenset(flow[:2])] / count)
                for flow in frame.flows
                if flow.mbps > 0
            ],
            routes={
                node: [schemas.Route(path=list(route.path), mbps=route.mbps) for route in routes]
                for node, routes in plan.routes.items()
            },
            frame=schemas.Frame(
                slots=count,
                slot_us=frame.slot_us,
                guard_us=frame.guard_us,
                quiet=list(frame.quiet),
                turns=[schemas.Turns(**cell._asdict(), slots=slots) for cell, slots in sorted(slots_of.items())],
            ),
        ).model_dump_json()

    @cached_property
    def budgets(self) -> dict[tuple[str, str], LinkBudget]:
        return link_budgets(self._planned_mesh, self._stored.plan.frame) if self.sums_power else {}

    def reasons(self, router: str) -> list[str]:
        """Explain why the router gets no more. The first call that needs the solver may take seconds."""
        free = self._stored.free
        if all(node.id != router for node in self._scenario.nodes):
            return ["it was added after this plan was made"]
        if router not in free:
            return ["it was down when this plan was made"]
        if not free[router]:
            return ["it has no free channel"]
        if router in self._plan_status["unreachable"]:
            return ["no path of working links and free channels leads from it to a gateway"]
        if any(node.id == router and node.demand_mbps == 0 for node in self._scenario.nodes):
            return ["its demand is 0"]
        reasons = self._explained[router]
        ideal_mbps = self._plan_status["ideal_mbps"].get(router, 0.0)
        if ideal_mbps > 1e-6 and self.bandwidth_mbps.get(router, 0.0) < ideal_mbps / 2:
            return [f"whole slots round its ideal {ideal_mbps:.3f} Mb/s down; more slots would help", *reasons]
        return reasons

    @cached_property
    def _stored(self) -> StoredPlan:
        return unpack_plan(self._packed)

    @cached_property
    def _planned_mesh(self) -> Scenario:
        """The mesh as the planner saw it, with the radios that were announced and all that was measured."""
        return with_observed(with_announced(self._scenario, self._stored.announced), self._stored.observed)

    @cached_property
    def _explained(self) -> dict[str, list[str]]:
        from fairmesh.planning.explain.levels import explain_plan
        from fairmesh.planning.explain.text import weightiest_causes

        plan, free = self._stored.plan, self._stored.free
        limit_s = min(self._policy["time_limit_s"], _MAX_EXPLANATION_S)
        policy = Policy.model_validate(self._policy | {"time_limit_s": limit_s})
        explanation = explain_plan(self._planned_mesh, free, plan, policy)
        if explanation.why_unexplained:
            otherwise = f"not explained, since {explanation.why_unexplained}"
        else:
            otherwise = f"{plan.allocator} aims at the largest total, and its airtime yields more at other routers"
        explained: dict[str, list[str]] = defaultdict(lambda: [otherwise])
        for level in explanation.levels:
            for group in level.groups:
                explained |= dict.fromkeys(group.routers, weightiest_causes(group.causes))
        return explained

    def _gap(self, mbps: Mapping[str, float]) -> float | None:
        allocator, bound_mbps = self._plan_status["allocator"], self._plan_status["bound_mbps"]
        if bound_mbps is None or allocator not in ("mba", *_FAIR_ALLOCATORS):
            return None
        left_out = set(self._plan_status["unreachable"])
        levels = (
            mbps[node.id] / node.weight
            for node in self._scenario.nodes
            if node.id in mbps and node.id not in left_out and node.demand_mbps != 0
        )
        reached_mbps = sum(mbps.values()) if allocator == "mba" else min(levels, default=0.0)
        return round(max(0.0, 1 - reached_mbps / bound_mbps), 6) if bound_mbps > 0 else 0.0
