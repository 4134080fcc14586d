"""The controller's timing."""

from dataclasses import dataclass

from fairmesh.model.policy import Policy
from fairmesh_agent.errors import InputError


@dataclass(frozen=True)
class ControllerSettings:
    lease_s: float = 3.0
    """How long a node keeps its schedule without word from the controller."""
    min_delay_s: float = 0.0
    """No control message travels faster, in either direction. Safety rests on it, so never overstate it."""

    def __post_init__(self) -> None:
        if not 0.5 <= self.lease_s <= 3600:
            raise InputError(f"the lease must be from 0.5 to 3600 s, not {self.lease_s:g}")
        if not 0 <= self.min_delay_s <= self.lease_s / 10:
            raise InputError(f"the minimum delay must be from 0 to a tenth of the lease, not {self.min_delay_s:g} s")

    @property
    def heartbeat_s(self) -> float:
        return self.lease_s / 6

    @property
    def takeover_s(self) -> float:
        """A node's agent that is silent for this long gives way to another with the same id."""
        return 2.5 * self.heartbeat_s

    @property
    def resend_s(self) -> float:
        return 0.025 + 2 * self.min_delay_s

    @property
    def prepare_s(self) -> float:
        """How long a commit waits for acknowledgements, before it goes ahead and withholds cells."""
        return 4 * self.resend_s

    @property
    def commit_s(self) -> float:
        """How long before the switch a commit is sent, at the latest."""
        return 0.075 + self.min_delay_s

    def check_fits(self, policy: Policy) -> None:
        """Refuse a policy under which no agent could ever send."""
        if policy.guard_us == 0:
            raise InputError("guard_us=0: no clock is exact, so agents need a guard time")
        if 3 * policy.slot_us > self.lease_s * 1e6:
            raise InputError(f"slot_us={policy.slot_us}: a slot may last a third of the {self.lease_s:g} s lease")
