from pydantic import Field

from fairmesh import Allocator


class LeastDelay(Allocator):
    """The shortest total time for every router to send a file as large as its weight."""

    floor_mbps: float = Field(0.0, ge=0, description="What each router gets at least, if it wants that much.")

    def allocate(self, problem):
        for router in problem.routers:
            problem.require(problem.bandwidth[router] >= min(self.floor_mbps, problem.demand_mbps[router]))
        # The utility is -weight / mbps, and this is its derivative.
        problem.maximize_utility(lambda router, mbps: problem.weight[router] / mbps**2)

    def merit(self, bandwidth_mbps, levels):
        return (-(1 / levels.clip(1e-9)).sum(),)
