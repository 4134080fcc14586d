"""The controller's timing."""

from dataclasses import dataclass

from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import InputError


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
    def count_every_s(self) -> float:
        """How often agents read their counters. Each reading must find a report to travel in."""
        return max(1.0, 2 * self.heartbeat_s)

    @property
    def takeover_s(self) -> float:
        """After this long without a report, another agent may take over the node's id."""
        return 2.5 * self.heartbeat_s

    def fitted(self, policy: Policy) -> Policy:
        """The policy with `max_slot_us` cut to what the lease allows."""
        most_us = int(self.lease_s * 1e6 / 3)
        return policy if policy.max_slot_us <= most_us else policy.model_copy(update={"max_slot_us": most_us})

    def check_fits(self, policy: Policy) -> None:
        """Refuse a policy under which no agent could ever send."""
        if policy.guard_us == 0:
            raise InputError("guard_us=0: no clock is exact, so agents need a guard time")
        if 3 * policy.slot_us > self.lease_s * 1e6:
            raise InputError(f"slot_us={policy.slot_us}: a slot may last a third of the {self.lease_s:g} s lease")


class RolloutTiming:
    """The waits of a plan change. In a large mesh they allow for the time that a message to every node takes."""

    def __init__(self, settings: ControllerSettings, node_count: int) -> None:
        fan_out_s = max(0, node_count - 50) * 1e-4
        self.resend_s = 0.025 + 2 * settings.min_delay_s + 2 * fan_out_s
        self.prepare_s = 4 * self.resend_s
        """How long a commit waits for acknowledgements, before it goes ahead and withholds cells."""
        self.commit_s = 0.075 + settings.min_delay_s + 3 * fan_out_s
        """How long before the switch a commit is sent, at the latest."""
        self.release_s = 0.01 + 2 * fan_out_s
        """How long acknowledgements are gathered, before the cells that they free are granted."""
        self.min_gap_s = min(4 * fan_out_s, settings.heartbeat_s)
        """The least time between an agent's repeats and clock probes, which would swamp a busy controller."""
