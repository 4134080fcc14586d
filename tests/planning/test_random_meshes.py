import json

import pytest

from fairmesh.model.plan import Plan
from planning.small_meshes import check_every_policy, random_scenario, verified_plan


@pytest.mark.parametrize("seed", range(30))
def test_plans_verify_allocators_keep_their_order_and_exact_finders_agree(seed):
    check_every_policy(random_scenario(seed), slots=(3, 10, 40)[seed % 3])


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_survives_json(seed):
    plan = verified_plan(random_scenario(seed), slots=2)
    assert Plan.from_dict(json.loads(json.dumps(plan.to_dict(), allow_nan=False))) == plan
