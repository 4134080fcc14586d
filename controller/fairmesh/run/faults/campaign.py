"""Runs many seeds' storms, and sums up their outcomes."""

import multiprocessing
import signal
from collections import Counter
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

from fairmesh.run.faults.trial import Trial, TrialOutcome
from fairmesh_agent.common.errors import FairmeshError

REPORT_VERSION = 1


def _run_seed(seed: int, summed_power: bool) -> TrialOutcome:
    return Trial(seed, summed_power).run()


def run_seeds(seeds: range, jobs: int = 1, summed_power: bool = False) -> Generator[TrialOutcome, None, None]:
    """Yield outcomes in the order of the seeds. The number of jobs does not change them."""
    run_seed = partial(_run_seed, summed_power=summed_power)
    if jobs == 1:
        yield from map(run_seed, seeds)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from pool.map(run_seed, seeds)
    except BrokenProcessPool:
        raise FairmeshError("one of the simulator's processes was killed; try fewer --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass
class CampaignReport:
    summed_power: bool = False
    seeds: int = 0
    failures: dict[int, tuple[str, ...]] = field(default_factory=dict)
    collisions: int = 0
    longest_exposure_s: float = 0.0
    recoveries_s: list[float] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, outcome: TrialOutcome) -> None:
        self.seeds += 1
        if outcome.failures:
            self.failures[outcome.seed] = outcome.failures
        self.collisions += outcome.collisions
        self.longest_exposure_s = max(self.longest_exposure_s, outcome.longest_exposure_s)
        if outcome.recovery_s is not None:
            self.recoveries_s.append(outcome.recovery_s)
        self.counts.update(outcome.counts)

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": REPORT_VERSION,
            "fairmesh_version": version("fairmesh"),
            "seeds": self.seeds,
            "summed_power": self.summed_power,
            "failures": [{"seed": seed, "reasons": list(reasons)} for seed, reasons in self.failures.items()],
            "collisions": self.collisions,
            "longest_exposure_s": round(self.longest_exposure_s, 6),
            "recovered": len(self.recoveries_s),
            "longest_recovery_s": round(max(self.recoveries_s), 3) if self.recoveries_s else None,
            "counts": dict(sorted(self.counts.items())),
        }
