"""Checks of the process's permissions and the machine's clocks."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.doctor import Finding
from fairmesh_agent.hardware.profile import Profile

_CAPABILITY_BITS = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_NAPS, _NAP_S = 100, 0.001
_TOLERABLE_LATENESS_S = 0.002


def check_permissions(profile: Profile, tun: bool) -> Finding:
    needed = {"CAP_NET_ADMIN"} if tun else set()
    for part in profile.radios:
        with suppress(InputError):  # check_devices reports it
            needed.update(part.kind().capabilities)
    if missing := " ".join(sorted(needed - _capabilities())):
        fix = f"run as root, or put AmbientCapabilities={missing} into the service"
        return Finding("permissions", "failed", f"this process lacks {missing}", fix)
    if tun and not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        fix = "run `modprobe tun`, or pass the device into the container"
        return Finding("permissions", "failed", "/dev/net/tun cannot be opened", fix)
    detail = f"it has {' and '.join(sorted(needed))}" if needed else "no capability is needed"
    return Finding("permissions", "ok", detail)


def _capabilities() -> set[str]:
    with suppress(OSError):
        if match := re.search(rb"CapEff:\s*(\w+)", Path("/proc/self/status").read_bytes()):
            return {name for name, bit in _CAPABILITY_BITS.items() if int(match[1], 16) >> bit & 1}
    return set()


def check_clock(profile: Profile) -> Iterator[Finding]:
    if (clock := profile.open_system_clock()) is None:
        yield Finding("clock", "ok", "shared time is estimated over the link to the controller")
    elif wall := clock.read(time.monotonic()):
        yield Finding("clock", "ok", f"the system clock is within {wall.error_s * 1e3:.3g} ms")
    else:
        fix = "run chrony or PTP, or go without it: --set agent.clock=estimate"
        yield Finding("clock", "failed", str(clock.fault), fix)
    late_s = []
    for _ in range(_NAPS):
        due_s = time.monotonic() + _NAP_S
        time.sleep(_NAP_S)
        late_s.append(time.monotonic() - due_s)
    figures = {"median_us": median(late_s) * 1e6, "longest_us": max(late_s) * 1e6}
    detail = f"late by a median of {figures['median_us']:.0f} us, and at most {figures['longest_us']:.0f} us of {_NAPS}"
    if max(late_s) <= _TOLERABLE_LATENESS_S:
        yield Finding("wake-ups", "ok", detail, None, figures)
    else:
        fix = "an agent that wakes late loses air time; raise its priority with `nice -n -10`, or use longer slots"
        yield Finding("wake-ups", "warning", detail, fix, figures)
