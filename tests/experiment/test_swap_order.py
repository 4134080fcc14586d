"""A policy that is swapped in gets the plan that it gets from the start."""

import pytest

import fairmesh as fm
from fairmesh.planning.policies.allocators import ALLOCATORS

NAMES = [name for name in ALLOCATORS.names() if ALLOCATORS.load(name).__module__.startswith("fairmesh.")]
# It goes by queues, which its predecessor leaves behind.
STATIC = [name for name in NAMES if name != "max-weight"]
STEP_S = 1.5


def experiment_on(seed, allocator):
    placement = fm.random_mesh(3 + 2 * seed, width_m=500, within_m=200) if seed else fm.line(3, spacing_m=200)
    experiment = fm.Experiment(placement, fm.channels([54, 11], range_m=250), allocator=allocator)
    experiment.set("policy/slots", 20)
    return experiment


def planned_at(result, time_s):
    return {row["node"]: row["planned_mbps"] for row in result.plans if row["from_s"] <= time_s <= row["until_s"]}


@pytest.mark.parametrize("seed", range(3))
def test_every_ordered_pair_of_allocators_gives_the_second_its_own_plan(seed):
    fresh = {name: planned_at(experiment_on(seed, name).run(STEP_S, seed=seed), STEP_S) for name in STATIC}
    assert len({tuple(mbps.values()) for mbps in fresh.values()}) > 2
    for position, first in enumerate(STATIC[:-1]):
        order = [first, *(name for other in STATIC[position + 1 :] for name in (other, first))]
        experiment = experiment_on(seed, first)
        for number, name in enumerate(order[1:], 1):
            experiment.at(number * STEP_S).swap_policy(name)
        result = experiment.run(len(order) * STEP_S, seed=seed)
        for number, name in enumerate(order, 1):
            assert planned_at(result, number * STEP_S) == pytest.approx(fresh[name], rel=0.01), order[:number]
