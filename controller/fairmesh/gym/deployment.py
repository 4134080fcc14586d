"""Runs a trained agent as a policy."""

from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import Field

from fairmesh.gym.spaces import Actions, Observations
from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh.planning.schedulers.scheduler import Scheduler


class LearnedPolicy(Scheduler):
    """Base class of schedulers that ask an agent, through the observations and actions that it was trained with.

    Attributes:
        observations: As given to the environment.
        actions: As given to the environment.
        frames_per_step: As given to the environment. It is a setting.
    """

    observations: ClassVar[Observations] = Observations()
    actions: ClassVar[Actions] = Actions()
    frames_per_step: int = Field(1, ge=1, le=10_000, description="How many frames pass before the agent acts again.")

    @abstractmethod
    def act(self, observation: Any) -> Any:
        """Return the agent's action.

        Args:
            observation: As the environment gives it.
        """

    def schedule(self, problem: SchedulingProblem) -> None:
        """Observe, act, and ask to run again after a step.

        Args:
            problem: The empty frame.
        """
        self.actions.schedule(problem, self.act(self.observations.observe(problem)))
        problem.run_again(self.frames_per_step * problem.frame_s)
