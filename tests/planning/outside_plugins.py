"""Plugins as a third party might write them, well and badly."""

from pulp import lpSum
from pydantic import PrivateAttr

from fairmesh.planning.modes import ModeFinder, PricingResult
from fairmesh.planning.modes.exhaustive import Exhaustive
from fairmesh.planning.policies.allocators import Allocator


class Guarantee(Allocator):
    """The largest total that leaves every router a floor."""

    floor_mbps: float = 1.0

    def allocate(self, problem):
        for router in problem.routers:
            problem.require(problem.bandwidth[router] >= self.floor_mbps)
        problem.maximize(lpSum(problem.bandwidth.values()))


class Raises(Allocator):
    def allocate(self, problem):
        raise ZeroDivisionError("oops")


class Exits(Allocator):
    def allocate(self, problem):
        raise SystemExit(3)


class NeverSolves(Allocator):
    def allocate(self, problem):
        pass


class Unbounded(Allocator):
    def allocate(self, problem):
        problem.maximize(problem.variable("sky"))


class Priced(ModeFinder):
    """Starts with no mode at all, and supplies the heaviest."""

    def initial_modes(self, mesh):
        return []

    def more_modes(self, mesh, prices):
        def weight(mode):
            return sum(prices.lane_weight[pair // mesh.channel_count] for pair in mode)

        best = max(Exhaustive().initial_modes(mesh), key=weight)
        return PricingResult([best] if weight(best) > prices.time_price else [], weight(best))


class OneAtATime(ModeFinder):
    def initial_modes(self, mesh):
        return [(pair,) for pair in mesh.pairs]


class Learns(OneAtATime):
    """Finds the good modes only when it is asked again."""

    _asked: list = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh):
        self._asked.append(mesh)
        return Exhaustive().initial_modes(mesh) if self._asked[1:] else super().initial_modes(mesh)


class AllAtOnce(ModeFinder):
    def initial_modes(self, mesh):
        return [tuple(mesh.pairs)]


class Invents(ModeFinder):
    def initial_modes(self, mesh):
        return [(10_000,)]


class Lost(ModeFinder):
    def initial_modes(self, mesh):
        raise KeyError("oops")
