"""What a plan starts from and how it ends, whichever kind of policy makes it."""

import hashlib
import time
from dataclasses import replace

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import NO_MODE_FINDER, NO_STATE, Frame, Ideal, Plan, Route, Status
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh.model.view import MeshView
from fairmesh.planning.delay.notes import round_trip_notes
from fairmesh.planning.frames.probes import Probes
from fairmesh.planning.policies.context import PolicyContext
from fairmesh.planning.radios.groups import fit_radios
from fairmesh.planning.radios.timing import timing_of
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.common.errors import FairmeshError


class Groundwork:
    def __init__(
        self,
        interference: InterferenceModel,
        policy: Policy,
        free: FreeChannels,
        previous: Plan | None = None,
        view: MeshView | None = None,
    ) -> None:
        self.started_s = time.perf_counter()
        self.policy, self.free, self.previous = policy, free, previous
        self.mesh, self.is_exact, self.notes = fit_radios(interference, free, policy, previous)
        self.timing = timing_of(self.mesh, free, policy)
        self.probes = Probes(interference, free, policy, self.timing)
        state = previous.state if previous and previous.allocator == policy.allocator else NO_STATE
        self.context = PolicyContext(interference.scenario, view, state)

    def fingerprint(self, frame: Frame) -> str:
        """Return a digest of all that planning reads. The number of cells tells a frame that was cut down since."""
        scenario = self.context.scenario.model_dump_json(exclude={"primary_users"}, warnings=False)
        free = sorted((node, sorted(channels)) for node, channels in self.free.items())
        text = f"{scenario}{self.policy!r}{free}{sum(map(len, frame.slots))}"
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def verified(
        self,
        status: Status,
        ideal: Ideal,
        frame: Frame,
        routes: dict[str, tuple[Route, ...]],
        bound_mbps: float | None = None,
        mode_finder: str = NO_MODE_FINDER,
        notes: tuple[str, ...] = (),
    ) -> Plan:
        """Return the plan, or raise FairmeshError if the verifier refuses it."""
        context, asked = self.context, self.timing.slot_count
        if len(frame.slots) != asked:
            notes = (
                f"the frame has {len(frame.slots)} slots, since with {asked} a router was left with no turn",
                *notes,
            )
        plan = Plan(
            allocator=self.policy.allocator,
            mode_finder=mode_finder,
            status="heuristic" if status == "optimal" and not self.is_exact else status,
            bound_mbps=bound_mbps if self.is_exact else None,
            solve_s=time.perf_counter() - self.started_s,
            unreachable=tuple(self.mesh.node_ids[node] for node in self.mesh.unreachable),
            ideal=ideal,
            frame=frame,
            routes=routes,
            notes=self.notes + self.timing.notes + notes,
            state=context.state_json(),
            again_s=context.again_s,
            has_observed=context.has_observed,
        )
        if faults := plan_faults(context.scenario, plan, self.free, self.policy):
            raise FairmeshError(f"the verifier refused the plan: {faults[0]}")
        return replace(plan, notes=plan.notes + more) if (more := round_trip_notes(self.mesh, plan)) else plan
