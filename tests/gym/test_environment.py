import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import fairmesh as fm
from fairmesh.gym import Actions, LearnedPolicy, MeshEnv, Observations

ENV = "fairmesh:fairmesh/Mesh-v0"
EXAMPLES = Path(__file__).parents[2] / "examples"


def pair(*capacities_mbps):
    return fm.Experiment(fm.line(2), fm.channels(capacities_mbps or [10]))


def restless():
    experiment = fm.Experiment(fm.random_mesh(5, width_m=350), fm.channels([54, 11]))
    experiment.primary_user(100, 100, channel=1, mean_on_s=0.3, mean_off_s=1)
    experiment.traffic("on_off", 8, direction="both")
    experiment.sensing(false_alarm=0.05)
    return experiment


def total_mbps(env, steps):
    return [env.step(np.zeros(env.action_space.shape))[-1]["delivered_mbps"].sum() for _ in range(steps)]


def started(scenario, **options):
    env = MeshEnv(scenario, **options)
    env.reset(seed=0)
    return env


@pytest.mark.parametrize(
    "imports",
    [
        "import gymnasium",
        "import fairmesh; assert not {'gymnasium', 'numpy'} & set(sys.modules); "
        "importlib.util.find_spec('gymnasium'); import gymnasium",
    ],
)
def test_make_works_in_a_fresh_interpreter_whichever_is_imported_first(imports):
    code = f"import importlib.util, sys; {imports}; gymnasium.make({ENV!r}, scenario=sys.argv[1]).reset()"
    done = subprocess.run([sys.executable, "-c", code, EXAMPLES / "office.json"], text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", ["demo.toml", "office.json", "signals.toml", "faults.toml"])
def test_check_env_has_no_complaint(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(ENV, scenario=EXAMPLES / name).unwrapped)


def test_a_seed_repeats_an_episode_and_another_does_not():
    def episode(env, seed):
        env.action_space.seed(0)
        steps = [env.reset(seed=seed)[:1], *(env.step(env.action_space.sample())[:2] for _ in range(15))]
        assert all(step[0] in env.observation_space for step in steps)
        return [(step[0].tolist(), *step[1:]) for step in steps]

    env = MeshEnv(restless())
    first = episode(env, 1)
    assert episode(env, 2) != first
    assert episode(env, 1) == first == episode(MeshEnv(restless()), 1)


def test_sync_and_async_vectors_agree_across_episodes():
    rewards = []
    for mode in ("sync", "async"):
        envs = gymnasium.make_vec(ENV, 2, mode, scenario=restless(), max_episode_steps=4)
        envs.reset(seed=3)
        envs.action_space.seed(0)
        rewards.append([envs.step(envs.action_space.sample())[1].tolist() for _ in range(9)])
        envs.close()
    assert rewards[0] == rewards[1]
    assert any(one != other for one, other in rewards[0])


def test_a_primary_user_costs_the_rest_of_the_frame_and_the_hold_off():
    experiment = pair()
    experiment.primary_user(0, 0, channel=1, active_s=[(0.3, 0.4)])
    env = started(experiment)
    assert total_mbps(env, 8) == pytest.approx([9, 4.5, 0, 0, 0, 0, 0, 9], abs=1e-6)
    assert env.view.channels[1].times_taken == {"n0": 1, "n1": 1}
    assert env.view.channels[1].taken_share["n1"] == pytest.approx(1.1 / 1.6)


def test_the_agent_learns_of_the_air_only_by_measuring():
    experiment = pair(10, 10)
    experiment.primary_user(0, 0, channel=2, active_s=[(50, 60)])
    experiment.at(0).link("n0", "n1", 0.5)
    env = MeshEnv(experiment)
    assert env.reset(seed=0)[0].tolist() == MeshEnv(pair(10, 10)).reset(seed=0)[0].tolist()
    assert np.mean(total_mbps(env, 20)) == pytest.approx(2 * 9 * 0.5, rel=0.1)
    assert env.view.links["n0", "n1"].delivery[1] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("node", ["n0", "n1"])
def test_nodes_go_down_come_back_and_move(node):
    experiment = pair()
    experiment.at(0.2).node_down(node)
    experiment.at(0.4).node_up(node)
    experiment.at(0.6).move(node, 5000, 0)
    assert total_mbps(started(experiment, yardstick="mba"), 4) == pytest.approx([9, 0, 9, 0], abs=1e-6)


def test_what_is_not_sent_queues_and_is_then_dropped():
    experiment = pair()
    experiment.traffic("constant", 14)
    env = started(experiment, attributes={"nodes/*/queue_mbit": 3})
    total_mbps(env, 10)
    seen = env.view.routers["n1"]
    assert (seen.offered_mbps, seen.delivered_mbps, seen.dropped_mbps) == pytest.approx((14, 9, 5))
    assert seen.queued_mbit == env.view.queues["n1"].up_mbit == pytest.approx(3, abs=0.2)


def test_the_default_action_weighs_channels_and_routers():
    env = started(fm.Experiment(fm.line(3, gateways="n1"), fm.channels([10, 5])), attributes={"nodes/*/radios": 1})
    assert env.step([0, 0, 0, 0])[-1]["delivered_mbps"] == pytest.approx([4.5, 4.5])
    assert env.step([0, 1, 0, 0])[-1]["delivered_mbps"] == pytest.approx([2.25, 2.25])
    assert env.step([0, 0, 2 / 3, 0])[-1]["delivered_mbps"] == pytest.approx([7.2, 1.8])


def test_a_frame_grows_until_every_router_has_a_turn():
    env = started(fm.Experiment(fm.line(4), fm.channels([10])), slots=1)
    total_mbps(env, 5)
    assert env.view.time_s == pytest.approx(5 * 4 * 0.02)
    assert all(router.delivered_mbps > 0 for router in env.view.routers.values())


def test_the_yardstick_knows_the_free_channels_and_the_traffic():
    experiment = pair(10, 4)
    experiment.primary_user(0, 0, channel=1, active_s=[(0.2, 9)])
    env = started(experiment, yardstick="lmmba", reward=lambda view: view.routers["n1"].delivered_mbps)
    steps = [env.step([0, 0, 0]) for _ in range(2)]
    assert [step[1] for step in steps] == pytest.approx([0.9 * 14, 0.9 * 4])
    assert [step[-1]["optimum_reward"] for step in steps] == pytest.approx([14, 4])
    experiment.traffic("constant", 2)
    assert started(experiment, yardstick="lmmba").step([0, 0, 0])[-1]["optimum_mbps"] == pytest.approx([2])


class Turns(Actions):
    def space(self, problem):
        return gymnasium.spaces.Discrete(20)

    def schedule(self, problem, action):
        for turn in range(action):
            problem.add(turn % 10, "n0", "n1", 1)


class Clock(Observations):
    def space(self, problem):
        return gymnasium.spaces.Discrete(1000)

    def observe(self, problem):
        problem.state["steps"] = problem.state.get("steps", -1) + 1
        return problem.state["steps"]


def test_a_frame_that_breaks_a_rule_is_refused_and_costs_nothing():
    env = started(pair(), observations=Clock(), actions=Turns())
    with pytest.raises(fm.FairmeshError, match="slot 0 cannot have n0-n1"):
        env.step(11)
    observation, *_, info = env.step(5)
    assert (observation, info["time_s"], info["delivered_mbps"][0]) == pytest.approx((1, 0.2, 4.5))


def test_a_deployed_agent_sees_and_delivers_what_it_did_in_training():
    seen = []

    class Agent(LearnedPolicy):
        def act(self, observation):
            seen.append(observation)
            return [0, 0, 0.5, -0.5]

    experiment = fm.Experiment(fm.line(3), fm.channels([10, 5]))
    experiment.primary_user(0, 0, channel=2)
    experiment.set("policy/slots", 10)
    env = started(experiment)
    observation, *_, info = [env.step([0, 0, 0.5, -0.5]) for _ in range(10)][-1]
    experiment.at(1).swap_policy(Agent)
    rows = experiment.run(6, interval_s=1).nodes
    assert [row["throughput_mbps"] for row in rows if row["t"] == 5] == pytest.approx(info["delivered_mbps"], rel=0.01)
    assert len(seen) > 15
    # The rate of arrivals, third for each channel, depends on how long the run has lasted.
    assert np.delete(seen[-1], [2, 7]) == pytest.approx(np.delete(observation, [2, 7]), abs=0.1)


def test_what_needs_a_controller_is_named(capsys):
    MeshEnv(EXAMPLES / "faults.toml")
    note = capsys.readouterr().err
    assert "`partition` events" in note and "`network`" in note


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scenario": "nowhere.toml"}, "nowhere.toml"),
        ({"scenario": 3}, "must be a path"),
        ({"slots": 0}, "slots"),
        ({"frames_per_step": 0}, "frames_per_step"),
        ({"actions": Turns}, "an object of a subclass of Actions"),
        ({"reward": "total"}, "reward must be a function"),
        ({"yardstick": "lmba"}, "lmmba"),
        ({"attributes": {"slotz": 3}}, "slotz"),
    ],
)
def test_a_bad_argument_is_named(options, cause):
    with pytest.raises(fm.InputError, match=cause):
        MeshEnv(**{"scenario": pair(), **options})


@pytest.mark.parametrize("action", [[0], [0, np.nan], "left", None, [[0, 0]]])
def test_a_bad_action_is_refused(action):
    with pytest.raises(fm.InputError, match="an action is 2 finite numbers"):
        started(pair()).step(action)


@pytest.mark.parametrize("reward", [None, [1, 2]])
def test_a_reward_that_is_no_number_names_its_function(reward):
    with pytest.raises(fm.FairmeshError, match=r"test_environment.py, line \d+\) gave .*must give one number"):
        started(pair(), reward=lambda view: reward).step([0, 0])
