"""What a starting controller takes over from its store."""

import hashlib
from dataclasses import dataclass, field, replace

from fairmesh.control.reload import keep_unlisted
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.records import StoredPlan, StoredState
from fairmesh.model.plan import NO_STATE
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Node, Scenario, with_announced, with_observed
from fairmesh.planning.policies.loading import missing_plugin
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.common.errors import InputError


@dataclass
class Resumed:
    policy: Policy
    unlisted_nodes: tuple[Node, ...] = ()
    plan: StoredPlan | None = None
    finished: bool = False
    """Whether the search for the plan ran to its end, for this scenario and policy."""
    notes: list[str] = field(default_factory=list)
    earlier_policy: Policy | None = None


def digest(scenario: Scenario) -> str:
    keys = {"channels", "nodes", "links", "measured_links", "hears"}
    planned_from = scenario.model_dump(include=keys | {"radio", "signals"} if scenario.radio else keys)
    return hashlib.sha256(ascii(planned_from).encode()).hexdigest()


def resume(
    scenario: Scenario, flags: Policy, settings: ControllerSettings, state: StoredState, stored: StoredPlan | None
) -> Resumed:
    unlisted_nodes = keep_unlisted(state.unlisted_nodes, scenario)
    # The store holds names and settings. Code comes only from this start's command line.
    policy, earlier = (
        state.policy.with_local_plugins(flags.local_plugins),
        state.earlier_policy and state.earlier_policy.with_local_plugins(flags.local_plugins),
    )
    resumed = Resumed(flags, unlisted_nodes, earlier_policy=earlier)
    if policy != flags:
        if state.flags.with_local_plugins(flags.local_plugins) != flags:
            resumed.notes.append("the policy flags have changed, so they replace the stored policy")
        elif reason := _why_unfit(policy, settings):
            resumed.notes.append(f"the flags replace the stored policy: {reason}")
        elif name := missing_plugin(policy):
            resumed.notes.append(f"the flags replace the stored policy: there is no plugin {name!r} any more")
        else:
            resumed.policy = policy
            resumed.notes.append("the policy that was set while running stays, since the flags are as before")
    if resumed.policy != policy:
        resumed.earlier_policy = policy
    if stored:
        mesh = with_observed(with_announced(scenario.with_nodes(unlisted_nodes), stored.announced), stored.observed)
        # Routers that were added or removed while down do not affect the frame.
        plan = stored.plan
        routers = [node.id for node in mesh.nodes if not node.gateway]
        down = {node for node in routers if node not in stored.free and node not in plan.frame.bandwidth_mbps}
        plan = replace(plan, unreachable=tuple(node for node in routers if node in down or node in plan.unreachable))
        if resumed.policy != policy:
            plan = replace(plan, state=NO_STATE, again_s=None)
        grid = flags.model_copy(update={"slot_us": plan.frame.slot_us, "guard_us": plan.frame.guard_us})
        if fault := _why_unfit(grid, settings) or next(iter(plan_faults(mesh, plan, stored.free)), None):
            resumed.notes.append(f"the stored plan is not used: {fault}")
        else:
            resumed.plan = stored._replace(plan=plan)
            same_policy = (
                resumed.policy == policy and not flags.local_plugins.files
            )  # a file may have been edited meanwhile
            resumed.finished = same_policy and state.finished_for == digest(scenario)
    return resumed


def _why_unfit(policy: Policy, settings: ControllerSettings) -> str | None:
    try:
        settings.check_fits(policy)
    except InputError as error:
        return str(error)
    return None
