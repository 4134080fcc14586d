"""Run the allocator on the relaxed program: a ceiling, and a picture of what the optimum needs."""

from contextlib import suppress
from typing import NamedTuple

from fairmesh.planning.deadline import Deadline
from fairmesh.planning.job import Job
from fairmesh.planning.programs.airtime import AIRTIME_COST, AirtimeProgram
from fairmesh.planning.programs.outcome import Floats, NoSolution
from fairmesh.planning.programs.traffic import Answer, LpModel


class Relaxed(NamedTuple):
    program: AirtimeProgram
    bandwidth_mbps: Floats
    airtime: Floats


class _Enough(BaseException):
    """Ends an allocator after its first program."""


def relax(job: Job, deadline: Deadline, first_only: bool = False) -> Relaxed:
    program = AirtimeProgram(job.mesh, job.policy.solver, job.cliques)
    held: list[LpModel] = []

    def solve(statement: LpModel) -> Answer:
        job.on_progress("relaxing", None)
        program.follow(statement)
        objective = program.solve(deadline).objective
        if not held:
            job.bound_mbps = min(job.bound_mbps, objective)
        held[:] = [statement.holding(objective)]
        if first_only:
            raise _Enough
        return program.answer()

    while True:
        known_cliques = len(job.cliques.found)
        held.clear()
        try:
            job.allocate(solve)
        except _Enough:
            pass
        except NoSolution:
            # A clique found late can show that an earlier level was too high.
            if len(job.cliques.found) == known_cliques:
                raise
            continue
        break

    # Among the optimal solutions: the closest to the last plan, and then the one that takes least airtime.
    relaxed = Relaxed(program, program.traffic().bandwidth_mbps, program.airtime())
    if not first_only and (previous_mbps := job.previous_mbps()) is not None:
        held[0].aim_at(previous_mbps)
    if job.previous_frame:
        program.favour(job.previous_frame.airtime)
    program.follow(held[0])
    program.charge_airtime(AIRTIME_COST)
    with suppress(NoSolution):
        program.solve(deadline)
        relaxed = Relaxed(program, program.traffic().bandwidth_mbps, program.airtime())
    program.charge_airtime(0.0)
    return relaxed
