"""How fast the Gymnasium environment steps, and how far it agrees with the full emulation.

    python benchmarks/gym_steps.py [--steps N] [--seeds N]

Steps are timed in CPU seconds, with random actions and the resets included. Exits with 1 if the target is missed.
"""

import argparse
import sys
import time

import gymnasium
import numpy as np

import fairmesh as fm
from fairmesh.gym import LearnedPolicy
from report import print_table

ENV = "fairmesh:fairmesh/Mesh-v0"
MIN_STEPS_PER_S = 100
WARM_UP_S, DURATION_S, STEP_S = 4, 24, 0.2


def grid():
    return fm.Experiment(fm.grid(2, 5), fm.channels([54, 36, 11]))


def with_primary_users():
    experiment = grid()
    for channel, x in ((1, 0), (2, 400), (3, 800)):
        experiment.primary_user(x, 100, channel=channel, range_m=300, mean_on_s=1, mean_off_s=8)
    return experiment


def with_bursts():
    experiment = grid()
    experiment.traffic("on_off", 6, direction="both")
    experiment.set("nodes/*/queue_mbit", 4)
    return experiment


def with_summed_power():
    experiment = fm.Experiment(fm.grid(2, 5, spacing_m=40), fm.channels([54, 54, 54]))
    experiment.phy()
    experiment.path_loss()
    return experiment


MESHES = {
    "Grid, 3 channels": grid,
    "The same, with primary users": with_primary_users,
    "The same, overloaded by on/off traffic both ways": with_bursts,
    "Grid, 3 channels, summed power": with_summed_power,
    "Random, the paper's channels": lambda: fm.Experiment(fm.random_mesh(10, width_m=500), fm.paper_channels(1)),
}


class Even(LearnedPolicy):
    def act(self, observation):
        return np.zeros(len(observation) // 5)


def steps_per_s(experiment, steps):
    env = gymnasium.make(ENV, scenario=experiment)
    env.action_space.seed(0)
    began_s, reward = time.process_time(), 0.0
    env.reset(seed=0)
    for _ in range(steps):
        _, gained, _, is_over, _ = env.step(env.action_space.sample())
        reward += gained
        if is_over:
            env.reset()
    if not reward:
        raise SystemExit("the mesh did not deliver, so its speed means nothing")
    return steps / (time.process_time() - began_s)


def both_mbps(experiment, seed):
    """Each router's Mb/s after the warm-up, by the same agent in the environment and in the full emulation."""
    env = gymnasium.make(ENV, scenario=experiment)
    env.reset(seed=seed)
    infos = [env.step(np.zeros(env.action_space.shape))[-1] for _ in range(round(DURATION_S / STEP_S))]
    stepped = np.mean([one["delivered_mbps"] for one in infos if WARM_UP_S < one["time_s"] <= DURATION_S], axis=0)
    result = experiment.run(DURATION_S, seed=seed, interval_s=1, attributes={"allocator": Even, "slots": 10})
    full = dict.fromkeys(env.unwrapped.view.routers, 0.0)
    for row in result.nodes:
        if row["t"] > WARM_UP_S:
            full[row["node"]] += row["throughput_mbps"] / (DURATION_S - WARM_UP_S)
    return stepped, np.array(list(full.values()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600, help="the steps that are timed on each mesh")
    parser.add_argument("--seeds", type=int, default=3, help="the runs that are compared on each mesh")
    options = parser.parse_args()
    speeds = {name: steps_per_s(mesh(), options.steps) for name, mesh in MESHES.items()}
    print_table(
        "10 nodes, and steps of one frame of 10 slots",
        ["Mesh", "Steps a CPU second"],
        [(n, round(s)) for n, s in speeds.items()],
    )
    rows = []
    for name, mesh in MESHES.items() if options.seeds else ():
        stepped, full = np.mean([both_mbps(mesh(), seed) for seed in range(options.seeds)], axis=0)
        worst = np.max(np.abs(stepped - full) / np.maximum(full, 1e-9))
        rows.append((name, f"{stepped.sum():.2f}", f"{full.sum():.2f}", f"{worst:.1%}"))
    print_table("The same agent in both", ["Mesh", "Environment, Mb/s", "Emulation, Mb/s", "Worst router's gap"], rows)
    return int(min(speeds.values()) < MIN_STEPS_PER_S)


if __name__ == "__main__":
    sys.exit(main())
