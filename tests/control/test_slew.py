"""NTP slews the monotonic clock, on which drivers get their deadlines. Slots keep to the steady clock all the same."""

import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control.deployment import Deployment, until
from control.rig import Rig, Station
from control.test_processes import windows
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import NodeClock
from fairmesh_agent.runtime.clock import SystemClock
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.slew import steady_s
from system import need

CHRONY_PPM = 83_333
SLEWS = [(CHRONY_PPM, 0.83), (5000, 1.01), (-CHRONY_PPM, 0.71), (CHRONY_PPM, 0.93)]
"""For the controller and three agents: the slew, and the length of its phases."""


class SlewedStation(Station):
    """With `told` false, the agent knows only the monotonic clock, as in release 0.1.0."""

    def __init__(self, rig, node, clock, told=True, system_clock=None):
        self.rig, self.node, self.last, self.mhz, self.clock = rig, node, {}, {}, clock
        self.true_s = clock.true_s
        clocks = (lambda: clock.readings(rig.now_s)) if told else None
        number = next(rig.numbers)
        self.core = AgentCore(node, number, self, self, self.local_s, system_clock=system_clock, clocks=clocks)
        self.address = str(number).encode()

    @property
    def local_s(self):
        return self.clock.local_s(self.rig.now_s)


def slewed(rig, slew_ppm, told=True):
    for node in rig.stations:
        rig.stations[node] = SlewedStation(rig, node, NodeClock.draw(rig.random, 1e4, 50, slew_ppm), told)
    return rig


def strays(spans, slot_s=0.02):
    """The windows, in shared time, that do not lie within one slot."""
    return [(start_s, until_s) for start_s, until_s in spans if start_s // slot_s != until_s // slot_s]


def slots_used(rig, node, since_s):
    spans = [
        (one.start_s + rig.shared_offset_s, one.until_s + rig.shared_offset_s) for one in rig.on_air(node, since_s)
    ]
    slot_s = rig.flags.slot_us / 1e6
    assert strays(spans, slot_s) == []
    return {start_s // slot_s for start_s, _ in spans}


@given(st.floats(-1e4, 1e4), st.floats(-0.1, 0.1), st.floats(0.5, 5), st.floats(0, 100))
def test_an_emulated_clock_converts_both_ways(offset_s, slew, phase_s, true_s):
    clock = NodeClock(offset_s, 1.0001, slew, phase_s)
    assert clock.true_s(clock.local_s(true_s)) == pytest.approx(true_s, abs=1e-9)


@pytest.mark.parametrize("slot_us", [20_000, 250_000])
@pytest.mark.parametrize("slew_ppm", [500, 5000, CHRONY_PPM])
def test_no_radio_misses_or_leaves_a_slot_though_the_controller_restarts(slew_ppm, slot_us):
    rig = Rig(length=2, seed=slew_ppm, store=Store())
    rig.flags = rig.flags.changed({"slot_us": slot_us})
    rig.restart_controller()
    slewed(rig, slew_ppm).run(8).restart_controller(same_clock=True)
    rig.run(14)
    for node in "01":
        assert len(slots_used(rig, node, 2)) >= 20e6 / slot_us


def test_an_agent_that_knows_only_the_slewed_clock_does_leave_its_slots():
    with pytest.raises(AssertionError):
        slots_used(slewed(Rig(length=2), 5000, told=False).run(12), "1", 2)


def test_nothing_collides_as_plans_change_and_messages_are_lost():
    rig = slewed(Rig(length=5), CHRONY_PPM).run(1)
    rig.loss = 0.2
    for slots in range(3, 13):
        rig.set_policy(slots=slots)
        rig.run(1)
    assert all(slots_used(rig, node, 0) for node in rig.stations)
    assert rig.collisions() == []


@pytest.mark.parametrize("error_ppm", [-450, 250])
def test_a_poor_crystal_that_ntp_used_to_hide_is_allowed_for(error_ppm):
    rig = Rig(length=2)
    rig.stations["1"] = SlewedStation(rig, "1", NodeClock(5, 1 + error_ppm / 1e6))
    assert len(slots_used(rig.run(40), "1", 20)) >= 1000


@pytest.mark.parametrize("declared_s", [None, 2e-4])
@pytest.mark.parametrize("who", ["1", "controller"])
def test_system_clocks_serve_a_slow_link_once_a_large_error_is_slewed_away(who, declared_s):
    """The wall clock is 0.1 s behind at first. Only the kernel's bound admits it, so the radios start late."""
    rig = Rig(length=2)
    clock = NodeClock(0, 1, 0.05, 2)

    def lead_s():
        return 0.05 * min(rig.now_s, 2)

    def system_clock(name, steady_s):
        def error_s():
            return 0.1 - lead_s() if name == who else 0.0

        def probe():
            return 1.7e9 - (steady_s() - rig.now_s) - 0.1 * (name == who), None if declared_s else error_s() + 2e-4

        return SystemClock(declared_s, probe, lambda: (steady_s() + lead_s() * (name == who), steady_s()))

    rig.system_clock, rig.hidden_delay_s = system_clock, 0.05
    rig.restart_controller()
    for node in "01":
        own = clock if node == who else NodeClock()
        rig.stations[node] = SlewedStation(rig, node, own, system_clock=system_clock(node, lambda: rig.now_s))
    assert len(slots_used(rig.run(9), "1", 0)) >= 150


def test_real_processes_keep_their_slots_while_each_clock_is_slewed_its_own_way(start, tmp_path):
    need("gcc")
    library = tmp_path / "slewed_clock.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("slewed_clock.c")], check=True)
    clocks = iter([NodeClock(0, 1, ppm / 1e6, phase_s) for ppm, phase_s in SLEWS])

    def start_slewed(*command, env=None, **options):
        clock = next(clocks)
        slew = {"LD_PRELOAD": str(library), "SLEW_PPM": str(clock.slew * 1e6), "SLEW_PHASE_S": str(clock.phase_s)}
        return start(*command, env=(env or {}) | slew, **options)

    mesh = Deployment(start_slewed, tmp_path, "--slot-us=100000", "--guard-us=20000", "--slots=4")
    until(lambda: all(windows(mesh, node) for node in "012"))
    end_s = steady_s() + 4
    until(lambda: steady_s() > end_s)
    for node, (ppm, phase_s) in zip("012", SLEWS[1:], strict=True):
        true_s = NodeClock(0, 1, ppm / 1e6, phase_s).true_s
        spans = [(true_s(one["t"]), true_s(one["until"])) for one in windows(mesh, node)]
        assert strays(spans, 0.1) == []
        assert spans[-1][1] > end_s - 2
        assert "contradict" not in mesh.log(node)
