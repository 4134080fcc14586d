import math
from random import Random

import pytest

from agent.devices import BANDS, CHANNELS, Ear
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.sensors.combined import CombinedSensor, SensorMember
from fairmesh_agent.protocol.messages import Band, QuietPeriod

LOW_BAND, HIGH_BAND = Ranges([Range(2400, 2500)]), Ranges([Range(5000, 6000)])


def combined(*members):
    sensor = CombinedSensor([SensorMember(f"s{n}", *member) for n, member in enumerate(members)], 0.1)
    sensor.configure(BANDS)
    return sensor


def test_any_sensor_can_forbid_a_channel_of_its_bands_and_one_must_vouch_for_it():
    # The last range ends inside channel 2.
    scopes = [(None, CHANNELS, CHANNELS), (LOW_BAND, {1, 2, 3}, {1, 2, 3}), (HIGH_BAND, {4}, {4})]
    scopes.append((Ranges([Range(2400, 2430)]), {1, 2}, {1}))
    for rng in map(Random, range(200)):
        ears = [(Ear(rng.sample(sorted(CHANNELS), rng.randint(0, 2))), *scope) for scope in rng.choices(scopes, k=3)]
        covered = {channel for *_, whole in ears for channel in whole}
        forbidden = {channel for ear, _, touched, _ in ears for channel in ear.taken & touched}
        assert combined(*(ear[:2] for ear in ears)).read(CHANNELS, 0).free == covered - forbidden


@pytest.mark.parametrize("death", ["read", "configure", "quiet", 0.1, -1e9, math.nan])
def test_a_dead_sensor_makes_its_channels_unavailable_until_it_is_back(death):
    ear = Ear()
    sensor = combined((Ear(), None), (ear, LOW_BAND))
    assert sensor.read(CHANNELS, 0).free == CHANNELS
    if isinstance(death, str):
        ear.faults[death] = OSError("unplugged")
    else:
        ear.age_s = death
    sensor.configure(BANDS)
    sensor.quiet(1, 2)
    assert sensor.read(CHANNELS, 1).free == {4}
    assert sensor.trouble.startswith("sensor s1 ")
    assert sensor.trouble.removeprefix("sensor s1 ") in sensor.explain()[1]
    ear.faults, ear.age_s = {}, 0
    assert (sensor.read(CHANNELS, 5).free, sensor.trouble) == (CHANNELS, None)


def test_a_reading_lasts_only_as_long_as_that_of_every_sensor_behind_it():
    slow, quick = Ear(), Ear()
    slow.max_age_s, slow.age_s = 10, 9.95
    sensor = combined((slow, None), (quick, None))
    assert sensor.read(CHANNELS, 100).sensed_at_s + sensor.max_age_s == pytest.approx(100.05)
    slow.age_s = 1
    assert sensor.read(CHANNELS, 100).sensed_at_s + sensor.max_age_s == pytest.approx(100.1)


def test_a_reading_from_before_a_channel_moved_does_not_count():
    ear = Ear()
    ear.age_s = 0.05
    sensor = combined((ear, None))
    sensor.read(CHANNELS, 1)
    sensor.configure(BANDS | {1: Band(1, 900, 20)})
    assert sensor.read(CHANNELS, 2).free == {2, 3, 4}
    assert sensor.read(CHANNELS, 2.06).free == CHANNELS


def test_the_quiet_period_serves_every_sensor_that_has_a_channel():
    idle = (Ear(hush=QuietPeriod(900_000, 10**6)), Ranges([Range(400, 800)]))
    assert combined(idle, (Ear(), None)).hush is None
    busy = [(Ear(hush=QuietPeriod(10, 5000)), None), (Ear(hush=QuietPeriod(30, 9000)), HIGH_BAND)]
    assert combined(idle, *busy).hush == (30, 5000)
    busy[0][0].quiet_period = QuietPeriod(40, 7000)  # the newer name wins over the older
    assert combined(idle, *busy).quiet_period == (40, 7000)
