"""What a firmware profile may set in the agent itself."""

from dataclasses import asdict, dataclass

from fairmesh_agent.errors import InputError


@dataclass(frozen=True)
class AgentSettings:
    max_drift_ppm: float = 100.0
    """The most that this node's clock and the controller's run apart."""
    max_sensing_age_s: float = 0.1
    """An older reading counts as every channel taken."""
    hold_off_s: float = 1.0
    """How long a freed channel must stay free before it is used."""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1e5:
                raise InputError(f"{name} must be a number from 0 to 100000, not {value!r}")
