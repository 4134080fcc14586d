"""The last resort against thin links: size the frame again without them, which can shift load across the whole mesh."""

from collections import Counter
from contextlib import suppress
from itertools import pairwise

import numpy as np

from fairmesh.interference.mesh import Floats
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.delay.shorten import Shortened
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.frames.rounding import airtime_of
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.programs.solver import NoSolution


class Reframing:
    def __init__(self, job: PlanSearch, framed: RawFrame, ideal_mbps: Floats) -> None:
        self._job, self._framed, self._ideal_mbps = job, framed, ideal_mbps
        self._shunned = np.zeros(job.mesh.link_count, bool)

    def without_thin_links(self, slow: Shortened) -> RawFrame | None:
        """Return a frame without the thin links of the late routers, here and in earlier calls, if it costs little."""
        mesh, framed, count = self._job.mesh, self._framed, len(self._framed.modes)
        turns = Counter(link for slot in slow.frame.slots for link in {frozenset(cell[:2]) for cell in slot})
        crossed = {frozenset(hop) for router in slow.late for path, _ in slow.routes[router] for hop in pairwise(path)}
        fewest = min(map(turns.__getitem__, crossed))
        for link in crossed:
            if turns[link] == fewest or 2 * turns[link] * tuning.THIN_GAP <= count:
                a, b = sorted(mesh.interference.index[end] for end in link)
                self._shunned |= (mesh.link_a == a) & (mesh.link_b == b)
        builder = self._job.builder(self._ideal_mbps, count)
        builder.shunned = self._shunned[mesh.lane_link]
        modes = [tuple(p for p in mode if not builder.shunned[p // mesh.channel_count]) for mode in framed.modes]
        builder.start_from(modes, airtime_of(mesh, [(1 / count, mode) for mode in modes]))
        had = builder.target.kept(framed.traffic.bandwidth_mbps)
        goal = tuning.KeptShares(
            min(had.of_floor, tuning.KEPT_FOR_ROUND_TRIPS), had.of_ideal * tuning.KEPT_BY_REFRAMING
        )
        with suppress(NoSolution):
            for _ in range(tuning.PACKING_ROUNDS):
                builder.round(tuning.EJECTION_STEPS, Deadline(), tuning.REPAIR_TARGET)
                if builder.kept.reaches(goal):
                    return builder.best
        return None
