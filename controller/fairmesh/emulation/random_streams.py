"""The random streams of a run, one for each named component."""

from collections.abc import Iterator
from random import Random

Span = tuple[float, float]

Seed = int | tuple[int, int]
"""A seed, or a seed and a run number."""


def seed_of_run(seed: int, run: int) -> Seed:
    return (seed, run) if run else seed


def random_stream(seed: Seed, *component: str) -> Random:
    """Return the component's stream. Adding another component does not change its draws."""
    return Random(repr((seed, *component)))


def on_spans(random: Random, mean_on_s: float, mean_off_s: float) -> Iterator[Span]:
    """Yield the on times of a process that starts off and stays in each state for an exponential time."""
    end_s = 0.0
    while True:
        start_s = end_s + mean_off_s * random.expovariate(1)
        end_s = start_s + mean_on_s * random.expovariate(1)
        yield start_s, end_s
