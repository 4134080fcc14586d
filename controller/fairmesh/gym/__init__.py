"""A Gymnasium environment over any scenario, and the way from a trained agent to a policy."""

try:
    import gymnasium  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("fairmesh.gym needs the extra `gym`: pip install 'fairmesh[gym]'") from error

from fairmesh.gym.deployment import LearnedPolicy
from fairmesh.gym.env import MeshEnv
from fairmesh.gym.spaces import Actions, Observations

__all__ = ["Actions", "LearnedPolicy", "MeshEnv", "Observations"]
