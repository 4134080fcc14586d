"""Comparisons of policies: replays of a recorded run, sweeps over many runs, and the paper's experiments."""
