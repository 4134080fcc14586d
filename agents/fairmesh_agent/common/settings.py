"""The agent's settings, which a firmware profile may change."""

from dataclasses import asdict, dataclass

from fairmesh_agent.common.errors import InputError


@dataclass(frozen=True)
class AgentSettings:
    max_drift_ppm: float = 100.0
    """The largest drift between this node's clock and the controller's."""
    max_sensing_age_s: float = 0.1
    """With an older reading, every channel counts as taken. No transmit window outlasts its reading."""
    hold_off_s: float = 1.0
    """How long a freed channel must stay free before it is used."""
    max_hold_off_s: float = 16.0
    """A channel that is taken again within this time doubles its hold-off, up to this."""
    max_queued_packets: int = 3000
    """The limit of each neighbour's queue."""
    max_queue_delay_s: float | None = None
    """How long a packet may wait at this node. If None, the controller derives it from the schedule."""
    clock: str = "estimate"
    """With "system", the disciplined system clock is a source of shared time too."""
    clock_error_s: float | None = None
    """The system clock's largest error. If None, the kernel is asked."""

    def __post_init__(self) -> None:
        numbers = asdict(self)
        if numbers.pop("clock") not in ("estimate", "system"):
            raise InputError(f'clock must be "estimate" or "system", not {self.clock!r}')
        if self.clock_error_s is not None and self.clock != "system":
            raise InputError('clock_error_s has no meaning without clock = "system"')
        for name, value in numbers.items():
            if value is None and name in ("clock_error_s", "max_queue_delay_s"):
                continue
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1e5:
                raise InputError(f"{name} must be a number from 0 to 100000, not {value!r}")
