"""What a frame aims for: to keep as much of the ideal bandwidths as whole slots allow."""

from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.planning.programs.outcome import Floats
from fairmesh.planning.programs.traffic import LpModel

NOTHING_MBPS = 1e-6
_FLOOR_WORTH, _IDEAL_WORTH, _MEAN_WORTH = 200.0, 30.0, 10.0


class Kept(NamedTuple):
    """The shares that every router keeps, guard time aside."""

    of_floor: float
    """Of the lowest level."""
    of_ideal: float
    """Of its own ideal bandwidth."""


def levels_of(mesh: Mesh, mbps: Floats) -> Floats:
    """Bandwidth over weight, for the routers that want anything."""
    wanting = np.array(mesh.demand_mbps)[mesh.routers] > 0
    return np.asarray((mbps / np.array(mesh.weight)[mesh.routers])[wanting])


class Aim:
    """Frames are planned as if slots had no guard time, and scaled by `usable` afterwards."""

    def __init__(self, mesh: Mesh, ideal_mbps: Floats, usable: float) -> None:
        self.ideal_mbps = ideal_mbps
        self.usable = usable
        level = levels_of(mesh, ideal_mbps).min()
        self._is_fair = bool(level > 1e-9)
        self.floor_mbps = np.minimum(ideal_mbps, level * np.array(mesh.weight)[mesh.routers])
        # Guard time slows radios, not demands or uplinks: those can be met in full where there is airtime to spare.
        self._most = 1 / usable if any(np.isfinite(mesh.uplink_mbps[n]) for n in mesh.gateways) else 1.0
        satisfied = ideal_mbps >= np.array(mesh.demand_mbps)[mesh.routers] - NOTHING_MBPS
        self._ceiling_mbps = ideal_mbps * np.where(satisfied, 1 / usable, self._most)

    def statement(self, most: Kept | None = None) -> LpModel:
        """Keep the lowest level first, then the same share of its ideal for everybody, then as much as can be."""
        ceiling_mbps = self._ceiling_mbps
        if most:
            ceiling_mbps = np.maximum(self.floor_mbps * most.of_floor, self.ideal_mbps * most.of_ideal)
        statement = LpModel([(0.0, mbps) for mbps in ceiling_mbps.tolist()])
        of_floor, of_ideal = statement.add_variable(0.0, self._most), statement.add_variable(0.0, self._most)
        for number, (floor, ideal) in enumerate(zip(self.floor_mbps.tolist(), self.ideal_mbps.tolist(), strict=True)):
            if floor > NOTHING_MBPS:
                statement.add_row([number, of_floor], [1.0, -floor], (0.0, np.inf))
            if ideal > floor + NOTHING_MBPS:
                statement.add_row([number, of_ideal], [1.0, -ideal], (0.0, np.inf))
            statement.objective[number] = _MEAN_WORTH / max(ideal, 1e-3)
        count = len(self.ideal_mbps)
        statement.objective |= {of_ideal: _IDEAL_WORTH * count, of_floor: _FLOOR_WORTH * count}
        return statement

    def kept(self, mbps: Floats) -> Kept:
        def share(of: Floats) -> float:
            return float(np.min(mbps[of > NOTHING_MBPS] / of[of > NOTHING_MBPS], initial=1.0))

        return Kept(share(self.floor_mbps), share(self.ideal_mbps))

    def score(self, mbps: Floats) -> tuple[float, float]:
        """Ranks frames as `statement` does, except that one which starves nobody always wins."""
        of_floor, of_ideal = self.kept(mbps)
        wanted = self.ideal_mbps > NOTHING_MBPS
        mean = float(np.sum(mbps[wanted] / self.ideal_mbps[wanted])) / len(mbps)
        return not self.starves(mbps), _FLOOR_WORTH * of_floor + _IDEAL_WORTH * of_ideal + _MEAN_WORTH * mean

    def starves(self, mbps: Floats) -> bool:
        """Whether a fair allocation has left a router with nothing."""
        return self._is_fair and self.kept(mbps).of_ideal < 1e-6
