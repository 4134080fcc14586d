"""Where channels are scarce: the search by independent sets, and frames that are rounded from modes."""

import random

import numpy as np
import pytest

from fairmesh.interference.independent_sets import regions
from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.scenario import PrimaryUser
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.modes import Prices
from fairmesh.planning.modes.column_generation import heaviest_mode
from fairmesh.planning.modes.set_pricing import SetPricing
from fairmesh.planning.planner import Planner
from planning.small_meshes import near


def is_mode(mesh, mode):
    pairs = [divmod(pair, mesh.channel_count) for pair in mode]
    ends = [end for lane, _ in pairs for end in mesh.lane_ends[lane]]
    return (
        all(mesh.lane_channels[lane] >> channel & 1 for lane, channel in pairs)
        and all(ends.count(node) <= mesh.radios[node] for node in ends)
        and not any(
            channel == its_channel and mesh.conflicts(lane) >> other & 1
            for n, (lane, channel) in enumerate(pairs)
            for other, its_channel in pairs[:n]
        )
    )


@pytest.mark.parametrize("dive_nodes", [0, tuning.MAX_PRICING_NODES])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_by_sets_agrees_with_the_integer_program_over_pairs(seed, dive_nodes, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_PRICING_NODES", dive_nodes)
    draw, rng = random.Random(seed), np.random.default_rng(seed)
    scenario = paper_scenario(5 + seed % 3, seed)
    scenario = scenario.model_copy(
        update={"nodes": tuple(node.model_copy(update={"radios": draw.randint(1, 3)}) for node in scenario.nodes)}
    )
    free = {node: channels & {1, 2, 3, 9, 10} for node, channels in scenario.free_channels().items()}
    mesh = Mesh(InterferenceModel(scenario), free)
    # One search serves for all weights, so a proof that it keeps must not cut off a later mode.
    pricing = SetPricing(mesh, regions(mesh, tuning.MAX_INDEPENDENT_SETS))
    for _ in range(4):
        weight = rng.integers(1, 5, mesh.lane_count) * (rng.random(mesh.lane_count) < 0.5) / 7

        def prices(time_price, weight=weight):
            return Prices(weight, time_price, Deadline(), "highs", [], weight > 0)

        heaviest = heaviest_mode(mesh, prices(1e6)).heaviest
        [mode] = pricing.heaviest_mode(prices(heaviest - 0.01)).modes
        assert is_mode(mesh, mode)
        assert weight[np.array(mode) // mesh.channel_count].sum() == near(heaviest)
        proof = pricing.heaviest_mode(prices(heaviest + 1e-6))
        assert not proof.modes
        assert heaviest - 1e-6 <= proof.heaviest <= heaviest + 1e-6


def test_a_mesh_with_too_many_sets_to_list_has_the_same_optimum(monkeypatch):
    scenario = paper_scenario(5, 1013)  # Its relaxed optimum cannot be reached.
    listed = Planner(scenario).plan(Policy(), scenario.free_channels())
    monkeypatch.setattr(tuning, "MAX_INDEPENDENT_SETS", 1)
    searched = Planner(scenario).plan(Policy(), scenario.free_channels())
    assert listed.status == searched.status == "optimal"
    assert listed.ideal.bandwidth_mbps == near(searched.ideal.bandwidth_mbps)


@pytest.mark.parametrize("kind", [4, 7, 8])
def test_after_a_gateway_loses_a_busy_channel_an_early_plan_is_within_5_percent(kind):
    scenario, policy = paper_scenario(kind, 1002), Policy(time_limit_s=600)
    planner = Planner(scenario)
    before = planner.plan(policy, scenario.free_channels())
    gateway = next(node for node in scenario.nodes if node.gateway)
    used = [cell.channel for slot in before.frame.slots for cell in slot if gateway.id in cell[:2]]
    user = PrimaryUser(x=gateway.x, y=gateway.y, channel=max(sorted(set(used)), key=used.count))
    free = scenario.model_copy(update={"primary_users": (*scenario.primary_users, user)}).free_channels()
    early = []
    after = planner.plan(policy, free, before, on_plan=early.append)
    worst_mbps = min(early[-1].frame.bandwidth_mbps.values()) / early[-1].frame.airtime_fraction
    assert worst_mbps >= 0.95 * min(after.ideal.bandwidth_mbps.values())
