"""What `optimal` and `bound_mbps` promise, with time to finish and without."""

import json
import time

import pulp
import pytest

from fairmesh.formats import read_scenario
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.scenario import Scenario
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.programs.solver import Entries, LinearProgram
from planning.small_meshes import listed, near, random_scenario, verified_plan

FINDER = "column-generation"
PULP_SOLVERS = [name for name in ("HiGHS", "PULP_CBC_CMD") if name in pulp.listSolvers(onlyAvailable=True)]


def smallest(part):
    return min(part.bandwidth_mbps.values())


def odd_ring():
    """Five routers in a ring, each with a gateway of its own, where each spoke interferes with the next.

    No three spokes clash, so cliques allow each half the time. But only two of the five can run at once.
    """
    spokes = " ".join(f"G{n}-r{n}" for n in range(5))
    return listed(spokes, hears=" ".join(f"r{n}-r{(n + 1) % 5}" for n in range(5)))


@pytest.fixture
def cases(request, case):
    """The folder of the case and its answers. Roofnet's positions are other people's data."""
    if case == "roofnet":
        return request.getfixturevalue("shared") / "cases"
    return request.getfixturevalue("checkout") / "benchmarks/cases"


@pytest.mark.parametrize("case", ["paper-1b", "paper-6a"])
@pytest.mark.parametrize("allocator", ["mba", "mmba"])
def test_the_total_is_the_known_optimum(cases, case, allocator):
    known = json.loads((cases / "answers.json").read_text())[case]
    plan = verified_plan(read_scenario(cases / f"{case}.json"), allocator, FINDER, time_limit_s=600)
    assert sum(plan.ideal.bandwidth_mbps.values()) == pytest.approx(known[f"{allocator}_total_mbps"], rel=1e-4)


@pytest.mark.parametrize("case", ["paper-2a", "paper-3b", "paper-5b", "paper-6b", "paper-7a", "paper-8b", "roofnet"])
def test_lmmba_gives_every_router_its_known_optimum_and_the_frame_keeps_it(cases, case):
    known = json.loads((cases / "answers.json").read_text())[case]
    plan = verified_plan(read_scenario(cases / f"{case}.json"), "lmmba", FINDER, time_limit_s=600)
    assert plan.status == "optimal"
    assert plan.ideal.bandwidth_mbps == pytest.approx(known["lmmba_mbps"], rel=1e-4)
    assert plan.bound_mbps == pytest.approx(known["min_mbps"], rel=1e-4)
    assert smallest(plan.frame) / plan.frame.airtime_fraction >= 0.98 * known["min_mbps"]


@pytest.mark.parametrize("solver", ["highs", *PULP_SOLVERS])
def test_the_proof_holds_where_the_relaxation_is_too_hopeful(solver):
    plan = verified_plan(odd_ring(), "lmmba", FINDER, solver=solver)
    assert plan.status == "optimal"
    assert list(plan.ideal.bandwidth_mbps.values()) == near([12 * 2 / 5] * 5)
    assert plan.bound_mbps == near(12 * 2 / 5)


@pytest.mark.parametrize("solver", PULP_SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_a_solver_chosen_through_pulp_gives_the_same_vector(solver, seed):
    ours, theirs = (
        verified_plan(random_scenario(seed), "lmmba", FINDER, solver=s, slots=20) for s in ("highs", solver)
    )
    assert theirs.ideal.bandwidth_mbps == near(ours.ideal.bandwidth_mbps)


def test_a_solver_that_reports_no_duals_still_fixes_the_right_routers(monkeypatch):
    class NoDual:
        pi = None

    monkeypatch.setattr(pulp.LpProblem, "get_constraint_by_name", lambda *_: NoDual)
    scenario = listed("G-a a-b H-c")
    plan = verified_plan(scenario, "lmmba", FINDER, solver="HiGHS", slots=6)
    assert plan.ideal.bandwidth_mbps == near({"a": 4, "b": 4, "c": 12})


def test_parts_that_cannot_interfere_each_get_all_of_the_time():
    plan = verified_plan(listed("G-a a-b H-c H-d K-e"), "lmmba", FINDER)
    assert plan.status == "optimal"
    assert plan.ideal.bandwidth_mbps == near({"a": 4, "b": 4, "c": 6, "d": 6, "e": 12})


class TickingClock:
    """Each reading is a second later, so a time limit runs out at the same step on every machine."""

    def __init__(self):
        self.readings = 0

    def __call__(self):
        self.readings += 1
        return float(self.readings)


@pytest.mark.parametrize("allocator", ["mba", "mmba", "lmmba"])
@pytest.mark.parametrize(
    ("scenario", "solver"),
    [(paper_scenario(6, 1), "highs"), (odd_ring(), "highs"), (odd_ring(), "HiGHS")],
    ids=["paper", "ring", "ring-through-pulp"],
)
def test_wherever_the_time_runs_out_the_plan_is_valid_and_its_claims_are_true(monkeypatch, scenario, solver, allocator):
    objective = (lambda part: sum(part.bandwidth_mbps.values())) if allocator == "mba" else smallest
    clock = TickingClock()
    monkeypatch.setattr(time, "perf_counter", clock)
    best = verified_plan(scenario, allocator, FINDER, solver=solver, time_limit_s=1e6)
    statuses = set()
    for limit_s in sorted({1 + clock.readings * n * n // 100 for n in range(11)}):
        plan = verified_plan(scenario, allocator, FINDER, solver=solver, time_limit_s=limit_s)
        statuses.add(plan.status)
        assert plan.bound_mbps is None or plan.bound_mbps >= objective(best.ideal) * (1 - 1e-6)
        assert allocator == "mba" or smallest(plan.frame) > 0
        if plan.status == "optimal":
            assert objective(plan.ideal) == near(objective(best.ideal))
            assert allocator != "lmmba" or plan.ideal.bandwidth_mbps == near(best.ideal.bandwidth_mbps)
    assert "time_limit" in statuses
    assert statuses <= {"time_limit", "optimal"}


@pytest.mark.parametrize("solver", ["highs", "HiGHS"])
def test_a_solver_that_runs_out_of_time_is_never_taken_to_have_finished(solver):
    class ClosesDuringTheSolve(Deadline):
        left_s = 0.0
        passed = True

        def check(self):
            pass

    size = 300
    program = LinearProgram(solver)
    program.add_columns([1.0] * size, gain=[1.0 + n % 7 for n in range(size)])
    rows = [([n, (n + 1) % size, (n + 17) % size], [1.0, 2.0, 3.0]) for n in range(size)]
    program.add_rows([0.0] * size, 2.0, Entries.of(rows))
    with pytest.raises(OutOfTime):
        program.solve(ClosesDuringTheSolve(0.0))


def test_scaling_every_capacity_scales_the_optimum():
    data = paper_scenario(5, 2).model_dump()
    plans = []
    for factor in (1, 0.01, 100):
        channels = [c | {"capacity_mbps": c["capacity_mbps"] * factor} for c in data["channels"]]
        plan = verified_plan(Scenario.model_validate(data | {"channels": channels}), "lmmba", FINDER)
        assert plan.status == "optimal"
        plans.append({node: mbps / factor for node, mbps in plan.ideal.bandwidth_mbps.items()})
    assert plans[1] == near(plans[0])
    assert plans[2] == near(plans[0])
