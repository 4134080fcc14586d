"""Tests the surveyor on a stand-in card, since the counters of a simulated monitor never move."""

import time
from contextlib import closing

from control.deployment import until
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.sensors.nl80211 import Surveyor
from fairmesh_agent.hardware.wifi.rules import SurveyCounters, Thresholds


class Card:
    """Its counters add up, and start from a long and busy past."""

    def __init__(self, busy_ms_by_mhz):
        self.busy_ms_by_mhz, self.looks, self.unplugged = busy_ms_by_mhz, 0, False

    def tune(self, mhz=None):
        if self.unplugged:
            raise DriverError("unplugged")

    prepare = confirm = tune

    def survey(self, mhz):
        self.looks += 1
        return SurveyCounters(10**6 + 20 * self.looks, 10**6 + self.busy_ms_by_mhz[mhz] * self.looks)


def test_it_looks_only_in_quiet_periods_and_judges_what_was_added_meanwhile():
    card = Card({2412: 2, 2437: 18})
    with closing(Surveyor(card, Thresholds(0.5, -75))) as surveyor:

        def finding(mhz):
            return surveyor.finding(mhz, time.monotonic())

        surveyor.cover([2412, 2437])
        time.sleep(0.1)
        assert not (card.looks or finding(2412).free)

        surveyor.quiet(time.monotonic(), time.monotonic() + 600)
        until(lambda: finding(2437).reason == "busy 90.0% of 20 ms")
        assert finding(2412).free
        assert not finding(2437).free
        assert not surveyor.finding(2412, time.monotonic() + 60).free

        card.unplugged = True
        until(lambda: finding(2412) == (False, "unsensed: unplugged"))
