"""Lets agents sleep through the slots in which nothing can change, while the medium repeats the frame before."""

import math

from fairmesh.emulation.medium import Medium
from fairmesh.emulation.repeating import RepeatingMedium
from fairmesh.model.scenario import Scenario
from fairmesh.run.backend import Backend
from fairmesh.run.virtual import AgentHost, VirtualBackend

_RETRY_S = 0.1
_EARLY_S = 1e-6
_MAX_NODE_SLOTS = 200_000
"""A larger frame would take too much memory to record."""


def can_repeat(scenario: Scenario) -> bool:
    """Whether frames can ever repeat. A wandering clock moves every window, and an erring sensor may at any reading."""
    faults = scenario.network
    errs = any(node.sensing.miss or node.sensing.false_alarm for node in scenario.nodes)
    return not (errs or faults.jitter_s or faults.clock_drift_ppm or faults.clock_slew_ppm)


class Skipper:
    """All who are on the air sleep together, and wake together as soon as anything might change for one of them."""

    def __init__(self, backend: Backend, medium: Medium) -> None:
        assert isinstance(backend, VirtualBackend)
        assert isinstance(medium, RepeatingMedium)
        self.skipped_s = 0.0
        """For how long agents have slept, up to their last waking."""
        self._backend, self._timeline, self._medium = backend, backend.timeline, medium
        self._sleepers: list[AgentHost] = []
        self._slept_s = self._disturbed_s = self._next_try_s = 0.0
        self._wake_s = math.inf
        medium.on_surprise = self._wake_soon

    def try_to_skip(self) -> None:
        """Call this in each slot, when the medium has been settled."""
        now_s = self._timeline.now_s
        if self._sleepers or now_s < self._next_try_s:
            return
        self._next_try_s = now_s + _RETRY_S
        routines = {name: routine for name, host in self._backend.hosts.items() if (routine := host.routine())}
        grids = {grid for grid, _ in routines.values()}
        if len(grids) != 1 or (grid := grids.pop()).frame_slots * len(routines) > _MAX_NODE_SLOTS:
            self._medium.stop_recording()
            return
        slot_s, frame_s = grid.slot_us / 1e6, grid.frame_slots * grid.slot_us / 1e6
        from_s = now_s - frame_s - slot_s
        is_recorded = self._medium.record(from_s)
        if not is_recorded or from_s < max(self._disturbed_s, *(since_s for _, since_s in routines.values())):
            return
        # The medium does not take an agent's word that no primary user has come, or is about to.
        until_s = min(truth.unchanged_until_s(from_s) for truth in self._medium.spectrum.values()) - _EARLY_S
        if until_s < now_s + _RETRY_S:
            return
        if not self._medium.repeat(slot_s, grid.frame_slots, routines):
            self._next_try_s = now_s + frame_s
            return
        self._sleepers, self._slept_s = [self._backend.hosts[name] for name in routines], now_s
        for host in self._sleepers:
            host.sleep(self._wake_soon)
        if until_s < math.inf and until_s != self._wake_s:
            self._wake_s = until_s
            self._timeline.at(until_s, self.wake)

    def wake(self) -> None:
        """Call this before changing anything about the nodes or the air."""
        now_s = self._disturbed_s = self._timeline.now_s
        if self._sleepers:
            for host in self._sleepers:
                host.wake()
            self._medium.resume(now_s)
            self._sleepers = []
            self.skipped_s += now_s - self._slept_s

    def _wake_soon(self) -> None:
        """An agent is in the middle of a call, so wait until that has returned."""
        self._timeline.at(self._timeline.now_s, self.wake)
