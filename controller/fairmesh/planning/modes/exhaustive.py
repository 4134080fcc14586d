"""The mode finder that lists every maximal mode."""

from typing import ClassVar

from fairmesh.interference.link_sets import all_modes
from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.interference.modes import maximal_modes
from fairmesh.planning import tuning
from fairmesh.planning.modes import ModeFinder
from fairmesh_agent.common.errors import InputError


class Exhaustive(ModeFinder):
    """All maximal modes. Exact, for small meshes only."""

    complete: ClassVar[bool] = True
    sums_power: ClassVar[bool] = True

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        if mesh.lane_count <= tuning.MAX_EXHAUSTIVE_LANES:
            steps = tuning.MAX_EXHAUSTIVE_STEPS
            modes = all_modes(mesh, mesh.rates, steps) if mesh.rates else maximal_modes(mesh, steps)
            if modes is not None:
                return modes
        raise InputError(
            f"this mesh ({mesh.link_count} links, {len(mesh.pairs)} link-channel pairs) has too many modes "
            "for the mode finder 'exhaustive'; choose another with --mode-finder"
        )
