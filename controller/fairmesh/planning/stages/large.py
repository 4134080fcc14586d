"""Frames for a large mesh, with no modes: secure the first objective, then hand out the spare airtime."""

import numpy as np

from fairmesh.planning import tuning
from fairmesh.planning.deadline import OutOfTime
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.large.ceiling import Ceiling, total_ceiling_mbps
from fairmesh.planning.large.network import Network
from fairmesh.planning.large.search import FrameSearch
from fairmesh.planning.policies.allocators import Lmmba, LmmbaPaper, Mba, Mmba
from fairmesh.planning.stages.ideal import relax


def frame_large(job: PlanSearch) -> None:
    """Only an allocator whose first objective is unknown waits for a linear program."""
    job.deadline.check()
    allocate = type(job.allocator).allocate
    network = Network(job.mesh, job.usable_fraction)
    search = FrameSearch(job, network)
    if job.routing:
        search.routing.resume(job.routing)
    job.routing = search.routing
    search.repair(job.deadline)
    if allocate in (Lmmba.allocate, LmmbaPaper.allocate, Mmba.allocate):
        _frame_max_min(job, network, search)
    elif allocate is Mba.allocate:
        job.lower_ceiling(total_ceiling_mbps(job.mesh))
        search.share_spare(0.0, np.zeros(network.sink + 1), job.deadline)
    else:
        _frame_relaxed(job, network, search)
    search.finish()
    if job.mesh.lane_count > tuning.MAX_LANES_TO_PROVE:
        raise OutOfTime


def _frame_max_min(job: PlanSearch, network: Network, search: FrameSearch) -> None:
    exponent = job.allocator.spare_exponent or 0.0
    ceiling = Ceiling(network, job.lower_ceiling)
    if not exponent:
        # MMBA's level stops at the smallest demand, where LMMBA's goes on for the other routers.
        ceiling.level = min(ceiling.level, ceiling.bound_mbps / network.usable)
    search.raise_floor(ceiling, job.deadline.part(tuning.SHARE_OF_TIME_FOR_FLOOR))
    if search.best:
        level = min(network.level_of(search.best.traffic.bandwidth_mbps), ceiling.level)
        ceiling.tighten(job.deadline.part(tuning.SHARE_OF_TIME_TO_TIGHTEN), search.routing.dearest_routers, level)
        search.share_spare(exponent, network.at_level(level), job.deadline)


def _frame_relaxed(job: PlanSearch, network: Network, search: FrameSearch) -> None:
    """Give every router an equal share of what the allocator gives it in the relaxed program."""
    exponent = job.allocator.spare_exponent
    target_mbps = relax(job, job.deadline, first_only=exponent is not None).bandwidth_mbps
    if not (aimed := network.aimed_at(target_mbps)).weight.any():
        return
    towards = FrameSearch(job, aimed, search.repaired)
    towards.raise_floor(Ceiling(aimed), job.deadline.part(1 if exponent is None else tuning.SHARE_OF_TIME_FOR_FLOOR))
    search.best = towards.best
    if exponent is not None and search.best:
        search.share_spare(exponent, network.by_node(search.best.traffic.bandwidth_mbps), job.deadline, keep=True)
