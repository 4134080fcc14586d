"""The contract of sensors."""

import time
from collections.abc import Iterable, Mapping

from fairmesh.testing.breach import require
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.sensors import Sensor, reading_fault
from fairmesh_agent.protocol.messages import Band

_SETTLING_S = 0.2
_BLOCKING_S = 0.1
_POLL_S = 0.02


def check_sensor(
    sensor: Sensor, bands: Mapping[int, Band], free: Iterable[int], taken: Iterable[int] = (), wait_s: float = 10
) -> None:
    """An open sensor, which must find the channels `free` within `wait_s`, and never those `taken`.

    One that asks for a hush must find nothing free before it has had one.
    """
    channels, wanted, forbidden = frozenset(bands), frozenset(free), frozenset(taken)
    sensor.configure(dict(bands))
    if hush := sensor.hush:
        require(0 < hush.length_us < hush.every_us, "hush", "its length must be positive, and less than its period")
        due_s = time.monotonic() + min(2 * hush.length_us / 1e6 + _SETTLING_S, wait_s)
        while time.monotonic() < due_s:
            require(not _free_now(sensor, channels), "a mesh that is never quiet", "it finds a channel free")
            time.sleep(_POLL_S)
    due_s = time.monotonic() + wait_s
    sensor.quiet(time.monotonic(), due_s)
    while True:
        found = _free_now(sensor, channels)
        require(not found & forbidden, "a taken channel", f"it finds {sorted(found & forbidden)} free")
        if wanted <= found:
            break
        require(time.monotonic() < due_s, "a free channel", f"{sorted(wanted - found)} never came free")
        time.sleep(_POLL_S)
    require(all(isinstance(text, str) for text in sensor.explain().values()), "explain", "a reason is no text")
    _free_now(sensor, channels - wanted)


def _free_now(sensor: Sensor, channels: frozenset[int]) -> frozenset[int]:
    """What the agent would take for free. Of three reads one must be quick, since any may lose the processor."""
    for _ in range(3):
        now_s = time.monotonic()
        try:
            free, sensed_at_s = sensor.read(channels, now_s)
        except FairmeshError as error:
            raise AssertionError(f"on read: {error}") from error
        if time.monotonic() < now_s + _BLOCKING_S:
            break
    else:
        raise AssertionError("on read: it blocks")
    require(free <= channels, "read", "it answers for a channel that it was not asked about")
    require(sensed_at_s <= now_s + 1, "read", "sensed_at_s is not on the monotonic clock")
    max_age_s = AgentSettings().max_sensing_age_s if sensor.max_age_s is None else sensor.max_age_s
    return frozenset() if reading_fault(sensed_at_s, max_age_s, now_s) else free
