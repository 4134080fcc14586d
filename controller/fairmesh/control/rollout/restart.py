"""What agents need to know across a controller's restart: who it is, its clock, and how long old leases may run."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fairmesh_agent.runtime.clock import SystemClock

_CLOCK_RATE_MARGIN = 1.01  # the earlier leases may have been timed by another clock


@dataclass
class RestartState:
    """Until `open_s`, nodes may hold cells that this controller knows nothing of, so it grants no new one.

    No report shortens the wait: whatever an agent says it holds, another with its id may hold more.
    """

    incarnation: int
    timebase: int
    system_clock: SystemClock | None
    started_s: float
    earlier_lease_s: float
    """The longest lease that an earlier controller may have granted; 0 once none can be running."""

    @property
    def open_s(self) -> float:
        return self.started_s + self.earlier_lease_s * _CLOCK_RATE_MARGIN

    def wait_s(self, now_s: float) -> float:
        return max(0.0, self.open_s - now_s)


def machine_timebase() -> int:
    """An id of this machine's steady clock, which changes at a reboot. It is 0 where the system does not tell."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return 0
    with suppress(OSError):  # a container may run on a shifted clock
        identity += Path("/proc/self/timens_offsets").read_bytes()
    identity += b"steady"  # release 0.1.0 kept shared time on the monotonic clock, which reads differently
    return int.from_bytes(hashlib.sha256(identity).digest()[:7]) + 1
