"""A sweep: every combination of scenarios, policies, attribute values and seeds."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from fairmesh.formats.attributes import apply_attributes
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import check_policy
from fairmesh.run.emulation import MAX_DURATION_S
from fairmesh_agent.common.errors import InputError

SWEEP_VERSION = 1
MAX_RUNS = 200_000
_WARM_UP_SHARE = 0.2


class Point(NamedTuple):
    """One run of a sweep."""

    scenario: str
    policy: str
    values: tuple[str, ...]
    seed: int


@dataclass(frozen=True)
class Sweep:
    scenarios: Mapping[str, Scenario | int]
    """A number stands for that scenario of the paper, generated anew for each seed."""
    policies: Mapping[str, Policy]
    seeds: range
    attributes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    duration_s: float | None = None
    """With None, a run only plans for time 0."""
    plugin_files: tuple[Path, ...] = ()
    chosen_warm_up_s: float | None = None

    @cached_property
    def warm_up_s(self) -> float | None:
        """The time that is left out of each run. It is one for all, so that all meet the same primary users."""
        if self.duration_s is None or self.chosen_warm_up_s is not None:
            return self.chosen_warm_up_s
        # Turns cluster within a frame, so whole frames give the fairest rates.
        frame_s = max(policy.slots * policy.slot_us for policy in self._checked_policies) / 1e6
        frames = math.ceil(_WARM_UP_SHARE * self.duration_s / frame_s - 1e-9)
        return round(min(frames * frame_s, self.duration_s / 2), 9)

    def __len__(self) -> int:
        return math.prod(map(len, (self.scenarios, self.policies, self.seeds, *self.attributes.values())))

    def points(self, seeds: range) -> Iterator[Point]:
        values = itertools.product(*self.attributes.values())
        return itertools.starmap(Point, itertools.product(self.scenarios, self.policies, values, seeds))

    def check(self) -> None:
        """Raise InputError early for what would fail under every seed."""
        if len(self) > MAX_RUNS:
            raise InputError(f"that makes {len(self):,} runs, and a sweep has at most {MAX_RUNS:,}")
        if self.duration_s is not None and not 0 < self.duration_s <= MAX_DURATION_S:
            raise InputError(f"--duration must be above 0 and at most {MAX_DURATION_S:,.0f} s")
        if self.chosen_warm_up_s is not None:
            if self.duration_s is None:
                raise InputError("--warm-up needs --duration, since a sweep without it only plans")
            if not 0 <= self.chosen_warm_up_s < self.duration_s:
                raise InputError(f"--warm-up must be at least 0 and less than the duration, {self.duration_s:g} s")
        if not self._checked_policies:
            raise InputError("the sweep has no runs")

    @cached_property
    def _checked_policies(self) -> list[Policy]:
        policies = []
        for point in self.points(self.seeds[:1]):
            try:
                policies.append(self._scenario_and_policy(point)[1])
                check_policy(policies[-1])
            except InputError as error:
                raise InputError(f"{point.scenario} with {point.policy}: {error}") from None
        return policies

    def order(self, point: Point) -> dict[str, Any]:
        """Describe one run as plain data, for `perform`."""
        scenario, policy = self._scenario_and_policy(point)
        return {
            "fairmesh_version": version("fairmesh"),
            "scenario": scenario.model_dump_json(exclude_defaults=True),
            "policy": policy.model_dump(),
            "plugin_files": [str(path.resolve()) for path in self.plugin_files],
            "duration_s": self.duration_s,
            "warm_up_s": self.warm_up_s,
            "seed": point.seed,
        }

    def definition(self) -> dict[str, Any]:
        """Describe the sweep. Two sweeps with equal definitions give the same rows."""
        return {
            "version": SWEEP_VERSION,
            "fairmesh_version": version("fairmesh"),
            "scenarios": [
                [name, mesh if isinstance(mesh, int) else mesh.model_dump(mode="json", exclude_defaults=True)]
                for name, mesh in self.scenarios.items()
            ],
            "policies": [[name, policy.model_dump()] for name, policy in self.policies.items()],
            "attributes": [[path, list(values)] for path, values in self.attributes.items()],
            "seeds": {"first": self.seeds.start, "count": len(self.seeds)},
            "duration_s": self.duration_s,
            "warm_up_s": self.warm_up_s,
            "plugins": [hashlib.sha256(path.read_bytes()).hexdigest() for path in self.plugin_files],
        }

    def _scenario_and_policy(self, point: Point) -> tuple[Scenario, Policy]:
        mesh = self.scenarios[point.scenario]
        scenario = paper_scenario(mesh, point.seed) if isinstance(mesh, int) else mesh
        changes = dict(zip(self.attributes, point.values, strict=True))
        policy = self.policies[point.policy]
        # Varying the allocator alone would drop the settings.
        return apply_attributes(scenario, policy, policy.settings | changes)
