import itertools
import subprocess
import sys

import pytest
from pulp import lpSum

from fairmesh.planning.modes import ModeFinder, PricingResult
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.testing import check_allocator, check_mode_finder


@pytest.mark.parametrize("name", ["mba", "mmba", "lmmba", "lmmba-paper", "proportional", "alpha-fair"])
def test_built_in_allocators_keep_the_contract(name):
    check_allocator(name)


@pytest.mark.parametrize("name", ["exhaustive", "greedy-weight", "greedy-hops", "column-generation"])
def test_built_in_mode_finders_keep_the_contract(name):
    check_mode_finder(name)


def test_the_example_package_passes_its_own_tests(checkout):
    command = [sys.executable, "-B", "-m", "pytest", "-p", "no:cacheprovider"]
    subprocess.run(command, cwd=checkout / "examples/plugin", check=True)


def test_the_guide_shows_each_example_as_it_is_tested(checkout):
    guide = (checkout / "docs/how-to/plugins.md").read_text()
    examples = sorted((checkout / "examples/plugin").glob("*.py"))
    assert examples and [path.name for path in examples if f"```python\n{path.read_text()}```" not in guide] == []


CALLS = itertools.count(2)


class IgnoresDemands(Allocator):
    def allocate(self, problem):
        for bandwidth in problem.bandwidth.values():
            problem.require(bandwidth >= 0.1)
        problem.maximize(lpSum(problem.bandwidth.values()))


class Fickle(Allocator):
    def allocate(self, problem):
        total = lpSum(problem.bandwidth.values())
        problem.require(total <= 1 / next(CALLS))
        problem.maximize(total)


class Unfinished(Allocator):
    pass


class Singles(ModeFinder):
    def initial_modes(self, mesh):
        return [(int(pair),) for pair in mesh.pairs]


class Boasts(Singles):
    def more_modes(self, mesh, prices):
        return PricingResult((), prices.time_price)


class Crowds(ModeFinder):
    def initial_modes(self, mesh):
        return [tuple(map(int, mesh.pairs))]


@pytest.mark.parametrize(
    ("check", "plugin", "complaint"),
    [
        (check_allocator, IgnoresDemands, "on a tree with weights and demands"),
        (check_allocator, Fickle, "other bandwidths"),
        (check_allocator, Unfinished, r"lacks the method allocate\(\)"),
        (check_mode_finder, Boasts, "on a chain: it calls 1.2 optimal"),
        (check_mode_finder, Crowds, "on a chain"),
    ],
)
def test_a_breach_is_named(check, plugin, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check(plugin)


def test_a_modest_finder_passes():
    check_mode_finder(Singles())
