"""The environment: each step plans a frame from an action, has it verified, and plays it on the emulated medium."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any

import gymnasium
import numpy as np

from fairmesh.experiment.experiment import Experiment
from fairmesh.experiment.placement import Placement, from_file, whole
from fairmesh.gym.air import PLAYED_EVENTS, SteppedMesh
from fairmesh.gym.reports import Reports
from fairmesh.gym.spaces import Actions, Observations, log_throughput
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.fields import MAX_LIMIT_MBPS
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, NetworkFaults, Observed, Scenario, with_observed
from fairmesh.model.view import MeshView, RouterView
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.planner import Planner, check_policy
from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh.planning.schedulers.scheduler import plan_of
from fairmesh.results.display import print_notice
from fairmesh.run.air_scenario import check_air
from fairmesh.run.request import RunRequest
from fairmesh.run.testbed import as_known
from fairmesh_agent.common.errors import InputError, wrong_result

_SLOTS = 10
_CONTROLLER_SETTINGS = ("margin", "adapt", "follow_demand", "every_s", "save_energy")


class MeshEnv(gymnasium.Env[Any, Any]):
    """A mesh that an agent schedules, one step at a time. `gymnasium.make` passes its keywords on to it.

    Args:
        scenario: A file that `from_file` reads, a `Placement` or an `Experiment`. Each seed draws its random parts.
        observations: Replaces the default observations.
        actions: Replaces the default actions.
        reward: Turns the `MeshView` after a step into its reward. The default is the routers' mean of log(1 + Mb/s).
        slots: The slots in a frame. The default is the experiment's if it sets them, and otherwise 10.
        frames_per_step: How often each action's frame is played.
        attributes: Values by path, as for `Experiment.set`.
        yardstick: The name of an allocator, whose optimum for each step is then added to `info`. It is slow.
        render_mode: None, since nothing is drawn.

    Attributes:
        observation_space: What `observations` gives.
        action_space: What `actions` gives.

    Raises:
        InputError: An argument is invalid.
    """

    _problem: SchedulingProblem
    _plan: Plan | None

    def __init__(
        self,
        scenario: str | PathLike[str] | Placement | Experiment,
        *,
        observations: Observations | None = None,
        actions: Actions | None = None,
        reward: Callable[[MeshView], float] | None = None,
        slots: int | None = None,
        frames_per_step: int = 1,
        attributes: Mapping[str, Any] | None = None,
        yardstick: str | None = None,
        render_mode: None = None,
    ) -> None:
        if isinstance(scenario, str | PathLike):
            scenario = from_file(Path(scenario))
        if not isinstance(scenario, Placement | Experiment):
            raise InputError(f"the scenario must be a path, a placement or an experiment, not {scenario!r}")
        for name, given, kind in (("observations", observations, Observations), ("actions", actions, Actions)):
            if not isinstance(given, kind | None):
                raise InputError(f"{name} must be an object of a subclass of {kind.__name__}, not {given!r}")
        if not (reward is None or callable(reward)):
            raise InputError(f"reward must be a function of a MeshView, not {reward!r}")
        if render_mode is not None:
            raise InputError(f"the environment draws nothing, so it has no render_mode {render_mode!r}")
        self._recipe = (scenario if isinstance(scenario, Experiment) else Experiment(scenario))._recipe
        self._observations, self._actions = observations or Observations(), actions or Actions()
        self._reward = reward or log_throughput
        self._frames = whole("frames_per_step", frames_per_step, 1)
        self._attributes = dict(attributes or {})
        request = self._recipe.request(math.inf, 0, 0, self._attributes)
        if slots is not None or "slots" not in request.policy_changes:
            self._attributes["policy/slots"] = _SLOTS if slots is None else slots
        self._begin(0)
        check_policy(self._policy)
        self._yardstick = None if yardstick is None else self._policy.changed({"allocator": yardstick})
        if self._yardstick:
            check_policy(self._yardstick)
        ground = self._problem._ground
        print_notice(*_left_out(request), *ground.notes, *ground.timing.notes)
        self.observation_space = self._observations.space(self._problem)
        self.action_space = self._actions.space(self._problem)

    @property
    def view(self) -> MeshView:
        """What the last observation was made from."""
        return self._problem.view

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start at time 0, and return the observation and `info`.

        Args:
            seed: Gives the placement, primary users and traffic that an emulation with this seed has.
            options: Must be empty.
        """
        if options:
            raise InputError(f"reset() takes no options, but got {', '.join(map(str, options))}")
        super().reset(seed=seed)
        self._begin(int(self.np_random.integers(2**63)) if seed is None else seed)
        return self._observations.observe(self._problem), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play the action's frame, and return the observation, the reward, False, False and `info`.

        Args:
            action: One of `action_space`.

        Raises:
            FairmeshError: The action is invalid, or its frame breaks a rule. No time has passed then.
        """
        before, free, scenario = self.view, self._mesh.free, self._model.scenario
        try:
            self._actions.schedule(self._problem, action)
            self._plan = plan_of(self._problem)
        except Exception:
            self._pose(before)  # The next try needs an empty frame, and what the observation kept in `state`.
            self._observations.observe(self._problem)
            raise
        self._mesh.play(self._plan, self._frames)
        self._pose(self._reports.view())
        info = self._info()
        if self._yardstick:
            info |= self._optimum(self._yardstick, scenario, free, before)
        return self._observations.observe(self._problem), self._reward_of(self.view), False, False, info

    def _begin(self, seed: int) -> None:
        request = self._recipe.request(math.inf, seed, 0, self._attributes)
        if request.air:
            check_air(request.scenario, request.air)
        self._policy = request.policy
        self._mesh = SteppedMesh(request)
        self._reports = Reports(self._mesh)
        self._plan = None
        self._layout: Scenario | None = None
        self._solved: tuple[object, dict[str, float]] = None, {}
        self._pose(self._reports.view())

    def _pose(self, view: MeshView) -> None:
        if self._layout is not self._mesh.scenario:
            self._layout, self._model = self._mesh.scenario, InterferenceModel(as_known(self._mesh.scenario))
        self._problem = SchedulingProblem(Groundwork(self._model, self._policy, self._mesh.free, self._plan, view))

    def _info(self) -> dict[str, Any]:
        delivered_mbps = np.array([router.delivered_mbps for router in self.view.routers.values()])
        return {"time_s": self.view.time_s, "delivered_mbps": delivered_mbps}

    def _optimum(self, policy: Policy, scenario: Scenario, free: FreeChannels, before: MeshView) -> dict[str, Any]:
        """Plan for the channels that the agent had, and for no more traffic than there was to send."""
        after, traffic = self.view, self._mesh.traffic
        step_s = after.time_s - before.time_s
        demands_mbps = {
            router: min(seen.offered_mbps + before.routers[router].queued_mbit / step_s, MAX_LIMIT_MBPS)
            for router, seen in after.routers.items()
            if all(flows[router].offered_mbit < math.inf for flows in (traffic.up, traffic.down) if router in flows)
        }
        if self._solved[0] != (state := (scenario, free, demands_mbps)):
            limited = with_observed(scenario, Observed(demands_mbps=demands_mbps))
            self._solved = state, Planner(limited).plan(policy, free).ideal.bandwidth_mbps
        mbps = {router: self._solved[1].get(router, 0.0) for router in after.routers}
        routers = {router: RouterView(seen.offered_mbps, mbps[router]) for router, seen in after.routers.items()}
        reward = self._reward_of(replace(after, routers=MappingProxyType(routers)))
        return {"optimum_mbps": np.array(list(mbps.values())), "optimum_reward": reward}

    def _reward_of(self, view: MeshView) -> float:
        reward = self._reward(view)
        try:
            return float(reward)
        except (TypeError, ValueError):
            raise wrong_result(self._reward, reward, "one number") from None


def _left_out(request: RunRequest) -> Iterator[str]:
    scenario = request.scenario
    parts = [f"`{do}` events" for do in sorted({event.do for event in scenario.events}.difference(PLAYED_EVENTS))]
    parts += ["the faults under `network`"] * (scenario.network != NetworkFaults())
    parts += ["the experiment's callbacks"] * bool(request.calls or request.subscribers)
    parts += [f"`{name}`" for name in _CONTROLLER_SETTINGS if name in request.policy_changes]
    if parts:
        yield f"the environment has no controller, so it leaves out {', '.join(parts)}"
