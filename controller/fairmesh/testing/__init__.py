"""Contract tests for the authors of plugins. Call them from any test runner; they raise AssertionError."""

import math
import time
from collections.abc import Collection, Iterable, Mapping, Set
from numbers import Real
from random import Random

import zmq

from fairmesh.testing.complaints import no_error, require, require_type
from fairmesh.testing.policies import check_allocator, check_mode_finder, check_scheduler
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver, Received
from fairmesh_agent.hardware.sensors import Sensor, reading_fault
from fairmesh_agent.protocol.messages import Band
from fairmesh_agent.runtime.equipment import quiet_period_of

__all__ = [
    "check_allocator",
    "check_driver",
    "check_frame_driver",
    "check_mode_finder",
    "check_scheduler",
    "check_sensor",
]

_TIMEOUT_S = 2
_MARGIN_S = 0.02
_QUIET_S = 0.05
_SETTLING_S = 0.2
_BLOCKING_S = 0.1
_POLL_S = 0.02
_ANY_MBPS = 6.0


def check_driver(driver: RadioDriver, bands: Mapping[int, Band], power_dbm: float | None = None) -> None:
    """Check a driver by tuning each radio to each channel that it allows, and at each rate that it offers.

    No frame is sent. `fairmesh-agent pair` measures whether the radios keep to those rates.

    Args:
        driver: An open driver.
        bands: The channels by id. The driver must allow at least one.
        power_dbm: The transmit power for `configure`, in dBm.

    Raises:
        AssertionError: A check failed.
    """
    require(set(driver.capabilities) <= {"CAP_NET_ADMIN", "CAP_NET_RAW"}, "capabilities", "one is unknown")
    count = 1 if driver.radio_count is None else driver.radio_count
    require(count > 0, "radio_count", "it has no radio")
    require(not _allowed(driver, {}, power_dbm), "configure with no channels", "it allows some")
    allowed = _allowed(driver, bands, power_dbm)
    channels = sorted(bands if allowed is None else allowed)
    require(bool(channels), "configure", "it allows none of the channels")
    require(set(channels) <= set(bands), "configure", "it allows a channel that it was not given")
    for radio in range(count):
        driver.silence(radio)
        for channel in channels:
            case = f"radio {radio}, channel {channel}"
            try:
                with no_error(case):
                    taken_s = driver.time_retune(radio, channel)
                    require_type(isinstance(taken_s, Real | None), "time_retune", taken_s, "seconds, or None")
                    require(taken_s is None or 0 <= taken_s <= _TIMEOUT_S, case, f"time_retune gives {taken_s} s")
                    start_s = time.monotonic() + _TIMEOUT_S
                    driver.activate(radio, channel, "peer", start_s, start_s + _QUIET_S)
                    require(time.monotonic() < start_s, case, "activate waits for the window")
                    driver.check()
            finally:
                driver.silence(radio)
        for mbps in _rates_to_try(driver):
            _check_rate(driver, radio, channels[0], mbps)
    require(_allowed(driver, bands, power_dbm) == allowed, "a second configure", "it allows other channels")


def _allowed(driver: RadioDriver, bands: Mapping[int, Band], power_dbm: float | None) -> frozenset[int] | None:
    with no_error("configure"):
        allowed = driver.configure(dict(bands), power_dbm)
    require_type(isinstance(allowed, Set | None), "configure", allowed, "a frozenset of channel ids, or None")
    return allowed


def _received(driver: FrameDriver) -> list[Received]:
    with no_error("receive"):
        heard = driver.receive()
    is_list = isinstance(heard, Collection) and all(isinstance(one, Received) for one in heard)
    require_type(is_list, "receive", heard, "a list of Received, which may be empty")
    return heard


def _rates_to_try(driver: RadioDriver) -> tuple[float, ...]:
    """A driver that offers no rates is given cells with rates too."""
    rates_mbps = driver.slot_rates_mbps
    if type(driver).activate_at_rate is RadioDriver.activate_at_rate and "activate_at_rate" not in vars(driver):
        one_rate = rates_mbps is None or len(rates_mbps) == 1
        require(one_rate, "slot_rates_mbps", "it offers rates, and has no activate_at_rate to set them")
        return ()
    return rates_mbps or (_ANY_MBPS,)


def _check_rate(driver: RadioDriver, radio: int, channel: int, mbps: float) -> None:
    case = f"radio {radio} at {mbps:g} Mb/s"
    require(0 < mbps < math.inf, "slot_rates_mbps", f"{mbps:g} is no rate")
    try:
        with no_error(case):
            start_s = time.monotonic() + _TIMEOUT_S
            driver.activate_at_rate(radio, channel, "peer", start_s, start_s + _QUIET_S, mbps)
            require(time.monotonic() < start_s, case, "activate_at_rate waits for the window")
            driver.check()
            if isinstance(driver, FrameDriver):
                paced_mbps, overhead_s = driver.pace_at_rate(radio, channel, mbps)
                require(paced_mbps > 0 and overhead_s >= 0, case, f"pace_at_rate gives {paced_mbps, overhead_s}")
    finally:
        driver.silence(radio)


def check_frame_driver(
    a: FrameDriver,
    b: FrameDriver,
    channels: tuple[int, int] = (1, 2),
    bands: Mapping[int, Band] | None = None,
    power_dbm: float | None = None,
    retune_s: float = 0.02,
) -> None:
    """Check that frames arrive whole, in order and timestamped, and only within a transmit window on their channel.

    Radio 0 of each driver really transmits.

    Args:
        a: The open driver of node "a".
        b: The open driver of node "b", on this machine and in range of "a".
        channels: Two channel ids that both may use.
        bands: The channels by id. If given, the drivers are configured first.
        power_dbm: The transmit power for `configure`, in dBm.
        retune_s: The seconds from `activate` to the start of a window.

    Raises:
        AssertionError: A check failed.
    """
    used, other = channels
    if bands:
        for allowed in (_allowed(driver, bands, power_dbm) for driver in (a, b)):
            require(allowed is None or allowed >= set(channels), "configure", f"it does not allow both of {channels}")
    for sender, sender_id, listener, listener_id in ((a, "a", b, "b"), (b, "b", a, "a")):
        require_type(isinstance(listener.sockets(), Iterable), "sockets", listener.sockets(), "a list")
        sockets = list(listener.sockets())
        _received(listener)
        try:
            for case, channel, start_in_s, until_in_s in (
                ("a frame on another channel", other, 0, _TIMEOUT_S),
                ("a frame before its window", used, _TIMEOUT_S, 2 * _TIMEOUT_S),
                ("a frame after its window", used, 0, _MARGIN_S / 2),
                ("a frame after silence", used, 0, _TIMEOUT_S),
                ("frames within a window", used, 0, _TIMEOUT_S),
            ):
                tuned_s = time.monotonic() + retune_s
                listener.activate(0, used, sender_id, tuned_s, tuned_s + 2 * _TIMEOUT_S)
                sender.activate(0, channel, listener_id, tuned_s + start_in_s, tuned_s + until_in_s)
                if case.endswith("silence"):
                    sender.silence(0)
                time.sleep(retune_s + _MARGIN_S)
                if case.startswith("frames"):
                    _check_arrivals(f"{case}, from {sender_id}", sender, listener)
                else:
                    sender.send(0, case.encode().ljust(64))
                    time.sleep(_QUIET_S + sender.latency_s)
                    require(not _received(listener), f"{case}, from {sender_id}", "it arrived")
            require(list(listener.sockets()) == sockets, f"the sockets of {listener_id}", "they changed")
        finally:
            sender.silence(0)
            listener.silence(0)


def _check_arrivals(case: str, sender: FrameDriver, listener: FrameDriver) -> None:
    """Radios lose frames, so one arrival of each size is enough."""
    sizes, noise = (min(64, sender.max_frame_bytes), sender.max_frame_bytes), Random(0)
    frames = [noise.randbytes(size) for size in sizes * 4]
    poller = zmq.Poller()
    for socket in listener.sockets():
        poller.register(socket, zmq.POLLIN)
    sent_s = time.monotonic()
    for frame in frames:
        sender.send(0, frame)
    heard: list[Received] = []
    while len(heard) < len(frames) and time.monotonic() < sent_s + _TIMEOUT_S and poller.poll(_TIMEOUT_S * 1000):
        heard += _received(listener)
    now_s, unheard = time.monotonic(), iter(frames)
    require(bool(heard), case, "none arrived, or no socket became readable")
    require(all(one.frame in unheard for one in heard), case, "one arrived damaged, twice or out of order")
    require({len(one.frame) for one in heard} == set(sizes), case, f"not both sizes of {sizes} bytes arrived")
    require(all(one.radio == 0 for one in heard), case, "one is said to have come by another radio")
    require(all(sent_s <= one.at_s <= now_s for one in heard), case, "at_s is not its time on the monotonic clock")


def check_sensor(
    sensor: Sensor, bands: Mapping[int, Band], free: Iterable[int], taken: Iterable[int] = (), wait_s: float = 10
) -> None:
    """Check that a sensor tells free channels from taken ones, without blocking.

    A sensor that asks for a quiet period must find nothing free before it has had one.

    Args:
        sensor: An open sensor.
        bands: The channels by id.
        free: The ids that it must find free.
        taken: The ids that it must never find free.
        wait_s: The seconds that it may take.

    Raises:
        AssertionError: A check failed.
    """
    channels, wanted, forbidden = frozenset(bands), frozenset(free), frozenset(taken)
    sensor.configure(dict(bands))
    if quiet_period := quiet_period_of(sensor):
        is_valid = 0 < quiet_period.length_us < quiet_period.every_us
        require(is_valid, "the quiet period", "its length must be positive, and less than its period")
        due_s = time.monotonic() + min(2 * quiet_period.length_us / 1e6 + _SETTLING_S, wait_s)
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
    require_type(isinstance(sensor.explain(), Mapping), "explain", sensor.explain(), "a dict of texts by channel id")
    require(all(isinstance(text, str) for text in sensor.explain().values()), "explain", "a reason is no text")
    _free_now(sensor, channels - wanted)


def _free_now(sensor: Sensor, channels: frozenset[int]) -> frozenset[int]:
    """Return what the agent would count as free. Only one of three reads must be quick, as any may be preempted."""
    for _ in range(3):
        now_s = time.monotonic()
        with no_error("read"):
            reading = sensor.read(channels, now_s)
        if time.monotonic() < now_s + _BLOCKING_S:
            break
    else:
        raise AssertionError("on read: it blocks")
    is_pair = isinstance(reading, tuple | list) and len(reading) == 2
    is_reading = is_pair and isinstance(reading[0], Set) and isinstance(reading[1], Real)
    require_type(is_reading, "read", reading, "a Reading of a frozenset and a time")
    free, sensed_at_s = reading
    require(free <= channels, "read", "it answers for a channel that it was not asked about")
    require(sensed_at_s <= now_s + 1, "read", "sensed_at_s is not on the monotonic clock")
    max_age_s = AgentSettings().max_sensing_age_s if sensor.max_age_s is None else sensor.max_age_s
    return frozenset() if reading_fault(sensed_at_s, max_age_s, now_s) else free
