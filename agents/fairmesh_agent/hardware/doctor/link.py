"""Checks the link to the controller. It only shakes hands, so it does not displace a running agent."""

import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import closing, suppress

from fairmesh_agent.hardware.doctor import Finding
from fairmesh_agent.protocol.keys import Key
from fairmesh_agent.protocol.transport import ControlLink

_POLL_MS = 20
_USUAL_GUARD_US = 2000
_TCP_INFO_TO_RTT = struct.Struct("68xI")


def check_link(endpoint: str, key: Key | None, estimates_time: bool, timeout_s: float) -> Iterator[Finding]:
    with closing(ControlLink(endpoint, key)) as link:
        assert link.monitor
        due_s = time.monotonic() + timeout_s
        while not (link.established or link.trouble) and time.monotonic() < due_s:
            link.monitor.poll(_POLL_MS)
            link.maintain(time.monotonic())
        round_trip_us = _round_trip_us(link.descriptor) if link.established else None
    if link.trouble:
        yield Finding("controller", "failed", link.trouble)
    elif not link.established:
        fix = "start `fairmesh controller`, and compare --controller with its --bind; a firewall may be in the way"
        yield Finding("controller", "failed", f"no handshake with {endpoint} within {timeout_s:g} s", fix)
    else:
        yield Finding("controller", "ok", f"{endpoint} accepts {f'the key of {key.name!r}' if key else 'any node'}")
    if round_trip_us is not None:
        detail, figures = f"{round_trip_us} us, as TCP measured it", {"round_trip_us": float(round_trip_us)}
        if estimates_time and round_trip_us > _USUAL_GUARD_US:
            fix = f'shared time is only good to half of that; use a guard of {round_trip_us} us, or clock = "system"'
            yield Finding("round trip", "warning", detail, fix, figures)
        else:
            yield Finding("round trip", "ok", detail, None, figures)


def _round_trip_us(descriptor: int) -> int | None:
    """Return TCP's estimate, or None if the link is not TCP or the system is not Linux."""
    with suppress(OSError, AttributeError, struct.error), socket.socket(fileno=os.dup(descriptor)) as connection:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_TO_RTT.size)
        return int(_TCP_INFO_TO_RTT.unpack(info)[0])
    return None
