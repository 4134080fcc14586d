"""Checks of a profile's drivers and sensors."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import cycle, islice
from statistics import median

from fairmesh_agent.common.errors import InputError, cause_of
from fairmesh_agent.hardware.doctor import Finding
from fairmesh_agent.hardware.drivers import FrameDriver
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.survey import Survey
from fairmesh_agent.protocol.messages import Band

_RETUNES = 20
_HEADROOM = 1.25


def check_devices(profile: Profile, bands: dict[int, Band], frames: bool, timeout_s: float) -> Iterator[Finding]:
    """Open the drivers, and then the sensors while the drivers are still open, as the agent does."""
    with ExitStack() as stack:
        for number, part in enumerate(profile.radios):
            try:
                profile.require_allow_list(part)
                opened = OpenDriver(part.name, stack.enter_context(closing(part.open())), part.limits)
                yield from _check_driver(number, opened, profile, bands, frames)
            except Exception as error:  # a driver is a plugin
                yield failure(f"driver {part.name}", error)
        if profile.sensors:
            try:
                yield from _check_sensors(Survey(profile.open_sensors(stack), bands), timeout_s)
            except Exception as error:
                yield failure("sensors", error)


def with_headroom_us(measured_us: float) -> int:
    return math.ceil(measured_us * _HEADROOM / 100) * 100


def failure(check: str, error: Exception) -> Finding:
    if isinstance(error, InputError):
        return Finding(check, "failed", str(error))
    fix = "see that the device is there, and that no agent or other program is using it"
    if isinstance(error, PermissionError):
        fix = "run as root, or give this user access to the device"
    return Finding(check, "failed", cause_of(error), fix)


def _check_driver(
    number: int, opened: OpenDriver, profile: Profile, bands: dict[int, Band], frames: bool
) -> Iterator[Finding]:
    check, driver, count = f"driver {opened.name}", opened.driver, opened.radio_count()
    if frames and not isinstance(driver, FrameDriver):
        yield Finding(check, "failed", "it only tunes radios", "leave out --tun, or use a driver that carries frames")
    permitted = {channel: band for channel, band in bands.items() if opened.permits(band, profile.allowed)}
    legal = driver.configure(permitted, opened.limits.max_power_dbm)
    driver.check()
    channels = [channel for channel in permitted if legal is None or channel in legal]
    if channels or not (driver.physical or bands):
        yield Finding(check, "ok", f"it opens, and may use {len(channels) if bands else 'all'} of the channels")
    elif permitted:
        fix = "list other frequencies, or correct the device's regulatory domain"
        yield Finding(check, "failed", f"the device refuses all {len(permitted)} listed channels", fix)
    else:
        fix = "a whole channel must lie inside --allow-mhz and the profile's bands, with one of the profile's widths"
        yield Finding(check, "failed", "no listed channel suits it", fix)
    for radio in range(count):
        yield check_retune(number, opened, radio, channels)


def check_retune(number: int, opened: OpenDriver, radio: int, channels: list[int]) -> Finding:
    check, declared_us = f"retune {opened.name} {radio}", opened.limits.retune_us
    if len(channels) < 2:
        return Finding(check, "skipped", "it takes two channels that the radio may use")
    # Jump between the ends of the list, since long jumps may take longer. The first tuning is not counted.
    tour = [channel for pair in zip(channels, reversed(channels), strict=True) for channel in pair]
    times_us = []
    for channel in islice(cycle(list(dict.fromkeys(tour))), _RETUNES + 1):
        if (taken_s := opened.driver.time_retune(radio, channel)) is None:
            return Finding(check, "skipped", "the driver cannot tell when its radio has retuned")
        times_us.append(taken_s * 1e6)
    usual_us, longest_us = median(times_us[1:]), max(times_us[1:])
    figures = {"median_us": usual_us, "longest_us": longest_us, "profile_us": declared_us}
    detail = f"median {usual_us:.0f} us, longest {longest_us:.0f} us of {_RETUNES}; the profile says {declared_us} us"
    if longest_us <= declared_us:
        return Finding(check, "ok", detail, None, figures)
    fix = f"slots would be overrun; use --set radios.{number}.retune_us={with_headroom_us(longest_us)}"
    return Finding(check, "failed" if usual_us > declared_us else "warning", detail, fix, figures)


def _check_sensors(survey: Survey, timeout_s: float) -> Iterator[Finding]:
    if not survey.bands:
        yield Finding("sensors", "skipped", "they open, but there is no channel to try; name some with --channels")
        return
    free = survey.first(timeout_s)
    for member in survey.sensor.members:
        check = f"sensor {member.name}"
        if member.fault:
            yield Finding(check, "failed", f"it {member.fault}", "see to its device or file, or give it more --wait")
        else:
            yield Finding(check, "ok", f"it finds {len(member.free)} of its {len(member.asked)} channels free")
    if not free and not survey.sensor.faults():
        fix = "`fairmesh-agent sense`, with the same profile, says why"
        yield Finding("sensors", "warning", survey.sensor.trouble or "no channel is free just now", fix)
