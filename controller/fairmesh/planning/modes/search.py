"""Solve an allocator's programs over modes, asking the mode finder for more until none would help."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.modes import ModeFinder, Prices
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram
from fairmesh.planning.programs.solver import NoSolution, Solution
from fairmesh.planning.programs.traffic import LpModel, ModelSolution


class ModeSearch:
    def __init__(
        self,
        mesh: Mesh,
        finder: ModeFinder,
        solver: str,
        relaxed: AirtimeProgram | None,
        on_gap: Callable[[float | None], None],
    ) -> None:
        self._mesh = mesh
        self._finder = finder
        self._solver = solver
        self._relaxed = relaxed
        self._on_gap = on_gap
        self._part_of_lane = np.array(mesh.parts() if finder.guided else [0] * mesh.lane_count)
        self.program = ModeProgram(mesh, solver, self._part_of_lane.tolist())
        self.promising = np.zeros(mesh.lane_count, bool)
        self.ceilings: list[float] = []
        """For each program solved, a proven ceiling on its objective, or infinity."""
        self.last: Solution | None = None
        self._is_complete = finder.complete
        self.proven = True
        self.cut_short = False

    def add_found(self, modes: Iterable[Mode]) -> int:
        """Add a finder's modes, which may ignore radio groups. Return how many were new."""
        pieces = [self._mesh.split_to_fit_radios(mode) for mode in modes]
        if self._finder.complete and any(len(split) > 1 for split in pieces):
            self._is_complete = False
        return self.program.add_modes(piece for split in pieces for piece in split)

    def solve(self, model: LpModel, search_until: Deadline, deadline: Deadline) -> ModelSolution:
        """Solve the model, asking the finder for more modes until `search_until`."""
        program, relaxed = self.program, self._relaxed
        ceiling = math.inf
        if relaxed and not search_until.passed:
            relaxed.follow(model)
            try:
                ceiling = relaxed.solve(search_until).objective
            except OutOfTime:
                self.cut_short = True
            except NoSolution:
                pass  # The cause may be rounding, so the exact program decides.
        program.follow(model)
        try:
            program.solve(deadline)
        except NoSolution:
            with program.dropping_allowed():
                program.solve(deadline)
                self._improve(0.0, search_until, deadline)
            program.follow(model)
            program.solve(deadline)
        self.ceilings.append(self._improve(ceiling, search_until, deadline))
        self.last = program.solution
        answer = program.answer()
        self.proven &= _closed(answer.objective, self.ceilings[-1])
        if relaxed and _closed(answer.objective, ceiling):
            # The search stopped without pricing, so only the relaxed program's duals hold over all modes.
            return answer._replace(duals=relaxed.answer().duals)
        return answer

    def reach(self, bandwidth_mbps: Floats, deadline: Deadline) -> bool:
        """Look for modes that give every router this much. Gives up once the finder has to search exactly."""
        model = LpModel([(0.0, mbps) for mbps in bandwidth_mbps.tolist()])
        share = model.add_variable(0.0, 1.0)
        for number, mbps in enumerate(bandwidth_mbps.tolist()):
            model.add_row([number, share], [1.0, -mbps], (0.0, math.inf))
        model.objective = {share: 1.0}
        program = self.program
        program.follow(model)
        with suppress(OutOfTime):
            while not _closed(value := program.solve(deadline).objective, 1.0):
                self._on_gap(1 - value)
                added, headroom = self._ask_for_modes(deadline)
                if not added or math.isfinite(headroom):
                    return False
            return True
        return False

    def _improve(self, known_ceiling: float, search_until: Deadline, deadline: Deadline) -> float:
        """Add modes while they help. Returns the lowest ceiling that was proven."""
        program = self.program
        if self._is_complete:
            return program.solution.objective
        ceiling = known_ceiling
        while not _closed(value := program.solution.objective, known_ceiling):
            self._on_gap((ceiling - value) / abs(ceiling) if math.isfinite(ceiling) and ceiling else None)
            try:
                search_until.check()
                added, headroom = self._ask_for_modes(search_until)
            except OutOfTime:
                self.cut_short = True
                break
            ceiling = min(ceiling, value + headroom)
            if not added:
                self.cut_short |= search_until.passed
                break
            program.solve(deadline)
        return ceiling

    def _ask_for_modes(self, deadline: Deadline) -> tuple[int, float]:
        """Return how many modes were added, and an upper bound on what any others could gain."""
        mesh, program = self._mesh, self.program
        weight = program.link_prices()[mesh.lane_link] * mesh.lane_mbps
        min_gain = tuning.CLOSED_GAP * max(abs(program.solution.objective), 1e-2) / program.part_count / 4
        added, headroom = 0, 0.0
        for part, (time_price, schedule) in enumerate(zip(program.time_prices(), program.schedules(), strict=True)):
            inside = self._part_of_lane == part
            if not weight[inside].any():
                continue
            in_use = [mode for _, mode in schedule]
            prices = Prices(
                weight * inside, time_price + min_gain, deadline, self._solver, in_use, self.promising & inside
            )
            result = self._finder.more_modes(mesh, prices)
            added += self.add_found(result.modes)
            headroom += max(result.heaviest - time_price, 0.0)
        return added, headroom


def _closed(value: float, ceiling: float) -> bool:
    return ceiling - value <= tuning.CLOSED_GAP * max(abs(value), 1e-2)
