"""Learns to avoid channels whose primary users come often, and then runs as a policy. Needs the extra `gym`."""

from itertools import pairwise

import gymnasium
import numpy as np

import fairmesh as fm
from fairmesh.gym import Actions, LearnedPolicy

CHANNELS = 6
random = np.random.default_rng(0)


def mesh(often):
    """Every channel has a primary user. On the channels in `often` it comes every 8 s, and elsewhere every 200 s."""
    experiment = fm.Experiment(fm.line(3, spacing_m=200), fm.channels([11] * CHANNELS))
    for channel in range(1, CHANNELS + 1):
        experiment.primary_user(200, 50, channel=channel, mean_on_s=0.5, mean_off_s=8 if channel in often else 200)
    experiment.set("policy/slots", 6)
    experiment.set("policy/slot_us", 100_000)
    return experiment


class OneChannel(Actions):
    """The agent picks one channel for the whole mesh, and the hops of the shortest paths take turns on it."""

    def space(self, problem):
        return gymnasium.spaces.Discrete(CHANNELS)

    def schedule(self, problem, action):
        channel = list(problem.view.channels)[action]
        hops = [hop for path in problem.shortest_paths().values() for hop in pairwise(path)]
        for slot, hop in zip(problem.slots, hops * len(problem.slots), strict=False):
            if channel in problem.fits(slot, *hop):
                problem.add(slot, *hop, channel)


def features(observation):
    """For each channel: whether it is free, and if so its share of time taken and how often it is taken."""
    free, taken, arrivals = observation[: 5 * CHANNELS].reshape(CHANNELS, 5).T[:3]
    return np.column_stack([free, free * taken, free * arrivals])


def play(often, choose, seeds):
    """Yield the observation, action, reward and total Mb/s of each step."""
    options = {"scenario": mesh(often), "actions": OneChannel(), "frames_per_step": 4, "max_episode_steps": 30}
    env = gymnasium.make("fairmesh:fairmesh/Mesh-v0", **options)
    for seed in seeds:
        (observation, _), is_over = env.reset(seed=seed), False
        while not is_over:
            action, seen = choose(observation), observation
            observation, reward, _, is_over, info = env.step(action)
            yield seen, action, reward, info["delivered_mbps"].sum()


def any_channel(observation):
    return random.integers(CHANNELS)


def any_free_channel(observation):
    return np.argmax(features(observation)[:, 0] + random.random(CHANNELS) / 10)


def best_channel(observation):
    return np.argmax(features(observation) @ weights)


# A contextual bandit: explore, and fit each step's reward to the features of the channel that was chosen.
steps = list(play({1, 2, 3, 4}, any_free_channel, seeds=range(20)))
chosen = [features(observation)[action] for observation, action, _, _ in steps]
weights = np.linalg.lstsq(chosen, [reward for _, _, reward, _ in steps])[0]

often = {1, 3, 5, 6}  # other channels and other seeds than in training
for name, choose in {"random": any_channel, "random free": any_free_channel, "learned": best_channel}.items():
    _, actions, rewards, mbps = zip(*play(often, choose, seeds=range(100, 108)), strict=True)
    share = np.mean([action + 1 in often for action in actions])
    print(f"{name:12} reward {np.mean(rewards):.3f}, {np.mean(mbps):.2f} Mb/s, {share:.0%} of steps on a busy channel")


class Learned(LearnedPolicy):
    actions = OneChannel()
    frames_per_step: int = 4

    def act(self, observation):
        return best_channel(observation)


experiment = mesh(often)
experiment.at(5).swap_policy(Learned)
rows = [row for row in experiment.run(40, seed=100).nodes if row["t"] > 10]
mbps = sum(row["throughput_mbps"] for row in rows) / len({row["t"] for row in rows})
print(f"swapped into a full emulation: {mbps:.2f} Mb/s")
