"""An allocator of your own against the known ones, on the same three random meshes."""

from statistics import fmean

from pulp import lpSum

import fairmesh as fm


class Floor(fm.Allocator):
    """The largest total, once every router is as near a floor as the mesh allows."""

    floor_mbps: float = 1.0

    def allocate(self, problem):
        secured = [problem.variable(router, upper=self.floor_mbps) for router in problem.routers]
        for router, mbps in zip(problem.routers, secured, strict=True):
            problem.require(problem.bandwidth[router] >= mbps)
        most = problem.maximize(lpSum(secured))
        problem.require(lpSum(secured) >= most * (1 - 1e-8))
        problem.maximize(lpSum(problem.bandwidth.values()))


experiment = fm.Experiment(fm.random_mesh(7, width_m=600, within_m=250), fm.channels([54, 36, 11]))
experiment.set("policy/slots", 40)

print("Allocator     Worst Mb/s  Total Mb/s")
for name, allocator in {"mba": "mba", "floor": Floor(floor_mbps=2), "lmmba": "lmmba"}.items():
    results = [experiment.run(6, seed=1, run=run, attributes={"allocator": allocator}) for run in range(3)]
    delivered = [[router["delivered_mbps"] for router in result.routers] for result in results]
    print(f"{name:<12}  {fmean(map(min, delivered)):10.2f}  {fmean(map(sum, delivered)):10.2f}")
