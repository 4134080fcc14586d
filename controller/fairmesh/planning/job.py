"""One request for a plan: its inputs, its clock, and the best frame so far."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.draft import PlanDraft
from fairmesh.planning.frames.builder import FrameBuilder, FrameTarget, RawFrame, levels_of
from fairmesh.planning.frames.layout import Slots, lay_out, modes_of
from fairmesh.planning.frames.probes import Probes
from fairmesh.planning.frames.tree import tree_frame
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.policies.allocators import Allocator, merit_of
from fairmesh.planning.policies.context import PolicyContext
from fairmesh.planning.policies.problem import AllocationProblem
from fairmesh.planning.programs.traffic import NOTHING_MBPS, LpModel, ModelSolution
from fairmesh_agent.common.errors import FairmeshError, wrong_result

if TYPE_CHECKING:
    from fairmesh.planning.large.routing import Routing


class PreviousFrame(NamedTuple):
    """The cells of the frame in force that the mesh still has."""

    modes: list[Mode]
    airtime: Floats
    """The airtime of each lane that still exists, lost cells included."""
    lost_cells: int


@dataclass
class PlanSearch:
    mesh: Mesh
    policy: Policy
    """The policy, with `slots` counting only those that are neither quiet nor reserved for probes."""
    usable_fraction: float
    allocator: Allocator
    finder: ModeFinder
    previous: Plan | None
    deadline: Deadline
    on_progress: Callable[[str, float | None], None]
    on_draft: Callable[[PlanDraft], None] | None
    probes: Probes
    context: PolicyContext

    probe_slots: int = 0
    best: RawFrame | None = None
    published: RawFrame | None = None
    bound_mbps: float = math.inf
    """In the unit in which the solver has the allocator's first objective."""
    ceiling_mbps: float = math.inf
    """A bound on the first objective that was proven with no solver."""
    routing: "Routing | None" = None
    """A large mesh's last prices: at first the previous plan's, and then this one's."""
    cut_short: bool = False
    found_modes: Sequence[Mode] = ()
    """All that the search found, oldest first, which give rounding a choice."""
    _problem: AllocationProblem | None = None

    @cached_property
    def cliques(self) -> Cliques:
        return Cliques(self.mesh)

    @cached_property
    def tree(self) -> RawFrame:
        return tree_frame(self.mesh, self.policy.slots)

    @property
    def is_large(self) -> bool:
        return len(self.mesh.routers) > tuning.LARGE_MESH_ROUTERS

    @property
    def ignores_early_frames(self) -> bool:
        """A plan made from nothing must be the same whether or not anybody asked for early ones."""
        return self.previous is None and not (self.is_large or self.cut_short)

    @contextmanager
    def framing_early(self) -> Iterator[None]:
        """Afterwards, a search that ignores early frames goes on as if they had not been made."""
        if not self.ignores_early_frames:
            yield
            return
        cliques, self.cliques = self.cliques, self.cliques.copy()
        yield
        self.cliques, self.best = cliques, None

    def consider_tree(self) -> None:
        """Secure a first frame for a large mesh, and reserve time to finish by how long that took."""
        # A damaged plan in force serves better than a tree, and an unknown allocator may not want one.
        self.consider(self.tree, self.previous_frame is None and self.allocator.spare_exponent is not None)
        spent_s = self.policy.time_limit_s - self.deadline.left_s
        self.deadline = Deadline(self.deadline.at_s - min(3 * spent_s, 0.15 * self.deadline.left_s))

    def reserve_for_probes(self, framed: RawFrame | None) -> bool:
        """Give up slots if probes lack room in this frame, or in a full one. Return whether to frame again."""
        if self.probe_slots == self.probes.max_slots:
            return False
        slots = lay_out(self.mesh, framed.modes, self.previous_slots) if framed else ()
        if (more := self.probes.slots_needed(slots) - self.probe_slots) <= 0:
            return False
        self.usable_fraction *= 1 - more / self.policy.slots
        self.policy = self.policy.model_copy(update={"slots": self.policy.slots - more})
        self.probe_slots += more
        self.best = self.published = None
        for stale in ("previous_frame", "tree"):
            vars(self).pop(stale, None)
        return True

    def allocate(self, solve: Callable[[LpModel], ModelSolution]) -> None:
        problem = self._problem = AllocationProblem(self.mesh, solve, self.context)
        self.allocator.allocate(problem)
        if not problem.is_solved:
            raise FairmeshError("the allocator never called maximize()")

    def builder(self, ideal_mbps: Floats, slot_count: int) -> FrameBuilder:
        target = FrameTarget(self.mesh, ideal_mbps, self.usable_fraction)
        return FrameBuilder(self.mesh, slot_count, self.cliques, self.policy.solver, target)

    def repair_previous(self, builder: FrameBuilder, steps: int) -> bool:
        """Start from the frame in force and replace its lost cells. Return False if there is none of this length."""
        previous = self.previous_frame
        if previous is None or len(previous.modes) != builder.slot_count:
            return False
        builder.start_from(previous.modes, previous.airtime)
        builder.restore(previous.airtime, steps, self.deadline)
        return True

    def merit(self, bandwidth_mbps: Floats) -> tuple[float, ...]:
        return merit_of(self.allocator, bandwidth_mbps, levels_of(self.mesh, bandwidth_mbps))

    def beats(self, new_mbps: Floats, old_mbps: Floats, margin: float = 0.0) -> bool:
        """Whether a figure of merit improves by the margin, while the earlier ones barely fall."""
        if not any(self.mesh.demand_mbps[router] for router in self.mesh.routers):
            return False
        merits = self.merit(new_mbps), self.merit(old_mbps)
        if self.policy.follow_demand:
            # Idle routers are the lowest levels in both frames, and would hide any gain of the busy ones.
            routers = self.mesh.routers
            busy = np.minimum(new_mbps, old_mbps) < np.array(self.mesh.demand_mbps)[routers] - NOTHING_MBPS
            if busy.any():
                weight = np.array(self.mesh.weight)[routers]
                one, other = (merit_of(self.allocator, mbps, (mbps / weight)[busy]) for mbps in (new_mbps, old_mbps))
                merits = one, other
        if len(merits[0]) != len(merits[1]):
            raise wrong_result(self.allocator.merit, merits[0], f"always as many figures, and {len(merits[1])} before")
        for new, old in zip(*merits, strict=True):
            if math.isinf(old) and new != old:  # such as the logarithm of a starved router's bandwidth
                return new > old
            if new > old + (margin + 1e-9) * abs(old):
                return True
            if new < old - max(margin / 2, 0.003) * abs(old):
                return False
        return False

    def consider(self, framed: RawFrame, publish: bool = True) -> None:
        """Keep the frame if it is the best so far, and publish it if it is worth a change of plan."""
        mbps = framed.traffic.bandwidth_mbps
        if self.best is None or self.beats(mbps, self.best.traffic.bandwidth_mbps):
            self.best = framed
            if publish:
                self.publish(framed)

    def publish(self, framed: RawFrame) -> None:
        if self.on_draft and self.is_worth_publishing(framed):
            self.published = framed
            self.on_draft(PlanDraft(framed, bound_mbps=self.proven_bound_mbps))

    def is_worth_publishing(self, framed: RawFrame) -> bool:
        old = self.published
        return old is None or self.beats(framed.traffic.bandwidth_mbps, old.traffic.bandwidth_mbps, self.policy.margin)

    @property
    def proven_bound_mbps(self) -> float | None:
        unit_mbps = self._problem._bound_unit_mbps if self._problem else None
        mbps = min(self.bound_mbps * unit_mbps if unit_mbps else math.inf, self.ceiling_mbps)
        return mbps if math.isfinite(mbps) else None

    def lower_ceiling(self, mbps: float) -> None:
        self.ceiling_mbps = min(self.ceiling_mbps, mbps)

    @property
    def doubts(self) -> tuple[str, ...]:
        """A note for the plan, if the allocator's programs were beyond the solver's precision."""
        if not (self._problem and self._problem._doubt):
            return ()
        advice = "rescale it, or leave a concave utility to maximize_utility()"
        return (f"the plan of {self.policy.allocator} is not proven, since {self._problem._doubt}; {advice}",)

    @property
    def previous_slots(self) -> Slots:
        """The working slots of the frame in force, without the last ones if those are now reserved for probes."""
        slots = self.previous.frame.without_spare().working_slots if self.previous else ()
        if self.previous and self.mesh.interference.scenario.measured_links:
            # Earlier probes would otherwise be repaired, and stay for good.
            loaded = {frozenset(flow[:2]) for flow in self.previous.frame.flows}
            slots = tuple(tuple(cell for cell in slot if frozenset(cell[:2]) in loaded) for slot in slots)
        return slots[: self.policy.slots] if len(slots) == self.policy.slots + self.probe_slots else slots

    @cached_property
    def previous_frame(self) -> PreviousFrame | None:
        if self.previous is None or not any(self.previous.frame.slots):
            return None
        slots = self.previous_slots
        airtime = np.zeros(self.mesh.lane_count)
        for cell, count in Counter(chain.from_iterable(slots)).items():
            if (lane := self.mesh.lane_of(cell.a, cell.b, cell.channel)) is not None:
                airtime[lane] += count / len(slots)
        modes = modes_of(self.mesh, slots)
        return PreviousFrame(modes, airtime, sum(map(len, slots)) - sum(map(len, modes)))

    def previous_modes(self) -> list[Mode]:
        return self.mesh.surviving_modes([mode.links for mode in self.previous.ideal.modes]) if self.previous else []

    def previous_mbps(self) -> Floats | None:
        if self.previous is None:
            return None
        known = self.previous.ideal.bandwidth_mbps
        return np.array([known.get(self.mesh.node_ids[router], 0.0) for router in self.mesh.routers])
