"""The contracts for drivers and sensors pass what is sound, and name each breach."""

import time

import pytest

from agent.devices import BANDS, CHANNELS, Card, Ear
from fairmesh.testing import check_driver, check_sensor
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver
from fairmesh_agent.hardware.sensors import Reading
from fairmesh_agent.hardware.sensors.static import StaticSensor
from fairmesh_agent.protocol.messages import QuietPeriod


class Patient(Ear):
    def read(self, channels, now_s):
        return super().read(channels if self.periods else frozenset(), now_s)


def altered(device, **members):
    vars(device).update(members)
    return device


def only_slow(radio, channel, peer, start_s, until_s, mbps):
    if mbps > 6:
        raise DriverError("too fast")


def test_sound_ones_pass():
    check_driver(EmulatedDriver(), BANDS)
    check_driver(card := Card(forbidden_mhz=[5180]), BANDS)
    assert [channel for _, channel, *_ in card.windows] == [1, 2, 3]
    assert not (card.sent or card.live)
    check_sensor(StaticSensor(taken=[2]), BANDS, free=[1, 3], taken=[2])
    check_sensor(Patient(hush=QuietPeriod(1000, 10**6)), BANDS, free=CHANNELS)


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"capabilities": ("root",)}, "capabilities"),
        ({"configure": lambda bands, _: frozenset(band.centre_mhz for band in bands.values())}, "was not given"),
        ({"configure": lambda *_: frozenset()}, "none of the channels"),
        ({"slot_rates_mbps": (6, 54)}, "no activate_at_rate"),
        ({"slot_rates_mbps": (6, 54), "activate_at_rate": only_slow}, "radio 0 at 54 Mb/s: too fast"),
        ({"slot_rates_mbps": (6,), "activate_at_rate": only_slow, "pace_at_rate": lambda *_: (0, 0)}, "pace_at_rate"),
        ({"retune_s": 5000}, "time_retune gives 5000 s"),
        ({"faults": {"check": DriverError("on 2417 MHz")}}, "radio 0, channel 1: on 2417 MHz"),
    ],
)
def test_a_drivers_breach_is_named(members, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_driver(altered(Card(), **members), BANDS)


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"taken": set()}, r"finds \[2\] free"),
        ({"age_s": 1}, "never came free"),
        ({"hush": QuietPeriod(1000, 10**6)}, "never quiet"),
        ({"read": lambda channels, _: Reading(channels, time.time())}, "monotonic"),
        ({"read": lambda _, now_s: Reading(frozenset([1]), now_s)}, "not asked about"),
        ({"read": lambda channels, now_s: time.sleep(0.1) or Reading(channels, now_s)}, "blocks"),
    ],
)
def test_a_sensors_breach_is_named(members, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_sensor(altered(Ear(taken=[2]), **members), BANDS, free=[1], taken=[2], wait_s=0.1)
