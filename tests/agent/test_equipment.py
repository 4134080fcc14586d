"""Agents with radios and sensors under the real controller and planner, on a pretend clock."""

from itertools import pairwise

import pytest

from agent.devices import BANDS, Card, Ear
from control.rig import Rig
from fairmesh.planning.execution.executor import Executor
from fairmesh_agent.hardware.drivers import DriverError, OverrunError
from fairmesh_agent.hardware.frequencies import Ranges, parse_ranges
from fairmesh_agent.hardware.limits import Limits, OpenDriver
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.sensors.combined import CombinedSensor, SensorMember
from fairmesh_agent.protocol.messages import QuietPeriod
from fairmesh_agent.runtime.core import AgentCore


class Mesh(Rig):
    """Three nodes in a row. The arguments, `card` and `ear` are those of the last."""

    def __init__(self, allowed="2400-2500", quiet_period=None):
        super().__init__(length=3)
        places = ({"frequency_mhz": BANDS[n].centre_mhz, "width_mhz": 20} for n in (1, 2))
        channels = tuple(
            one.model_copy(update=place) for one, place in zip(self.scenario.channels, places, strict=True)
        )
        self.scenario = self.scenario.model_copy(update={"channels": channels})
        self.flags = self.flags.changed({"slots": 20})
        self.restart_controller()
        self.planner = lambda request: Executor(self.scenario).plan(request)
        self.cards = {}
        for node in "012":
            self._equip(self.stations[node], *((allowed, quiet_period) if node == "2" else ("2400-2500", None)))
        self.run(2)

    def _equip(self, station, allowed, quiet_period):
        self.card, self.ear = Card(), Ear(hush=quiet_period)
        self.cards[station] = self.card
        fitted = OpenDriver("card", self.card, Limits(count=2, retune_us=1000))
        bank = RadioBank([fitted], Ranges(parse_ranges(allowed)), lambda: station.local_s)
        sensor = CombinedSensor([SensorMember("ear", self.ear)], 0.1)
        station.core = AgentCore(station.node, next(self.numbers), bank, sensor, station.local_s, bank=bank)

    def used(self):
        """The last node's radios and channels over the next second."""
        self.card.windows.clear()
        self.run(1)
        return {window[:2] for window in self.card.windows}

    def last_node(self):
        return self.controller.status(self.shared_s)["nodes"][2]


def test_the_plan_keeps_to_the_operators_list():
    for allowed, channel in (("2412:20", 1), ("2420-2500", 2)):
        mesh = Mesh(allowed)
        assert {used for _, used in mesh.used()} == {channel}
        assert mesh.last_node()["free_channels"] == [channel]


def test_a_node_whose_list_holds_no_channel_says_so():
    mesh = Mesh("2412:19")
    assert not mesh.used()
    assert "--allow-mhz" in mesh.last_node()["silent"]


def test_a_failed_radio_is_reported_and_the_other_takes_over():
    mesh = Mesh("2412:20")
    [(radio, _)] = mesh.used()
    mesh.card.faults["check"] = DriverError("unplugged", radio)
    mesh.run(0.5)
    assert mesh.used() == {(1 - radio, 1)}
    assert mesh.last_node()["radios"][radio]["fault"] == "unplugged"
    mesh.card.faults.clear()
    assert mesh.run(4).last_node()["radios"][radio]["fault"] is None


def test_overruns_are_reported():
    mesh = Mesh()
    mesh.card.faults["activate"] = OverrunError("late")
    assert not mesh.used()
    assert mesh.last_node()["overruns"] >= 8


def test_a_dead_sensor_silences_its_node_and_is_reported():
    mesh = Mesh()
    assert mesh.used()
    mesh.ear.faults["read"] = OSError("unplugged")
    mesh.run(0.04)
    assert not mesh.used()
    cause, _, place = mesh.last_node()["silent"].partition(" (")
    assert cause == "sensor ear failed: unplugged" and "devices.py, line" in place and place.endswith(".read)")
    assert mesh.controller.plan.unreachable == ("2",)
    mesh.ear.faults.clear()
    assert mesh.run(2).used()


def test_quiet_periods_reach_the_sensor_are_kept_by_all_and_are_charged_to_the_frame():
    plain, mesh = Mesh(), Mesh(quiet_period=QuietPeriod(30_000, 200_000))
    mesh.ear.taken = {2}  # they must hold through a change of plan too
    mesh.run(1)
    mesh.ear.taken = set()
    mesh.run(3)
    true_s = mesh.stations["2"].true_s
    periods = {(true_s(start_s), true_s(until_s)) for start_s, until_s in mesh.ear.periods}
    windows = [(s.true_s(a), s.true_s(b)) for s, card in mesh.cards.items() for *_, a, b in card.windows]
    assert len(windows) > 500
    assert not [(a, b) for a, b in windows for start_s, until_s in periods if a < until_s and start_s < b]
    starts_s = sorted({start_s for start_s, until_s in periods if until_s - start_s >= 0.03 and start_s > 1})
    assert starts_s[-1] > 5.5
    assert max(b - a for a, b in pairwise(starts_s)) < 0.205
    frame, whole = mesh.controller.plan.frame, plain.controller.plan.frame
    assert len(frame.quiet) / len(frame.slots) == 0.2
    assert min(frame.bandwidth_mbps.values()) == pytest.approx(0.8 * min(whole.bandwidth_mbps.values()), rel=0.06)
