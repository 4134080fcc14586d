"""A name for this machine's monotonic clock, by which agents know whether shared time goes on across a restart."""

import hashlib
from contextlib import suppress
from pathlib import Path


def machine_timebase() -> int:
    """The same for all processes that share `time.monotonic`, and another after a reboot. 0 where that is unknown."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return 0
    with suppress(OSError):  # a container may run on a shifted clock
        identity += Path("/proc/self/timens_offsets").read_bytes()
    return int.from_bytes(hashlib.sha256(identity).digest()[:7]) + 1
