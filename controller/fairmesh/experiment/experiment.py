"""The object that a script builds and runs."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

from fairmesh.experiment.arguments import exiting_on_failure, run_arguments
from fairmesh.experiment.checks import positive, whole
from fairmesh.experiment.console import progress_bar
from fairmesh.experiment.emulated import CLOCKS, run_emulated
from fairmesh.experiment.live import run_live
from fairmesh.experiment.placement import Names, Placement, listed
from fairmesh.experiment.recipe import Recipe
from fairmesh.experiment.result import Result
from fairmesh.experiment.schedule import AllocatorChoice, ModeFinderChoice, Moment
from fairmesh.formats.activity import read_activity
from fairmesh.formats.attributes import checked, select
from fairmesh.formats.files.output import write_whole
from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, PrimaryUser
from fairmesh.planning.policies.loading import with_files
from fairmesh.results.trace import TRACE_SOURCES, json_lines
from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.hardware.profile import Profile

Callback = TypeVar("Callback", bound=Callable[[dict[str, Any]], object])

_DEFAULT = Policy()
_DIRECTIONS = {"up": ("up",), "down": ("down",), "both": ("up", "down")}


class Experiment:
    """A mesh, a policy, and what happens to them. It can be run any number of times, and shares nothing.

    Wherever a method takes `nodes`, that is an id, a pattern such as "n1*", or a list of those.
    """

    def __init__(
        self,
        placement: Placement,
        channels: Iterable[Channel] | None = None,
        *,
        allocator: AllocatorChoice = _DEFAULT.allocator,
        mode_finder: ModeFinderChoice = _DEFAULT.mode_finder,
        plugin_files: Iterable[str | Path] = (),
    ) -> None:
        """`channels` replace the placement's own. A plugin is a name, a class, or an object that carries settings."""
        if not isinstance(placement, Placement):
            raise InputError(f"an experiment needs a placement, such as grid(2, 3) or from_file(path): {placement!r}")
        files = [plugin_files] if isinstance(plugin_files, str | Path) else plugin_files
        self._recipe = Recipe(placement, with_files(_DEFAULT, files))
        self._recipe.set({"allocator": allocator, "mode_finder": mode_finder})
        if channels is not None:
            chosen = tuple(channels)
            if not all(isinstance(channel, Channel) for channel in chosen):
                raise InputError("channels must be Channel objects, such as channels([54, 36]) makes")
            self._recipe.edit(lambda scenario: scenario.model_copy(update={"channels": chosen}))

    def set(self, path: str, value: Any) -> None:
        """Set an attribute, as in `set("nodes/*/radios", 3)`. `fairmesh attributes` lists them."""
        self._recipe.set({path: value})

    def radios(self, count: int | None = None, *, profile: str | Path | None = None, nodes: Names = "*") -> None:
        """Fit radios. An emulated node takes a firmware profile's [agent] settings, and never opens its driver."""
        known = self._recipe.sample.nodes
        ids = [known[index].id for pattern in listed(nodes) for index in select(known, pattern, "nodes")]
        agents = {node: Profile(str(profile), node).settings for node in ids} if profile else {}
        if count is not None:
            self._set_on(nodes, {"radios": count})
        self._recipe.agents |= agents

    def primary_user(
        self,
        x: float,
        y: float,
        *,
        channel: int,
        range_m: float | None = None,
        active_s: Iterable[tuple[float, float]] | None = None,
        recording: str | Path | None = None,
        repeat_s: float | None = None,
        mean_on_s: float | None = None,
        mean_off_s: float | None = None,
        id: str | None = None,
    ) -> None:
        """Add one that is always on, or on in `active_s`, or as in a CSV `recording`, or at random with these means."""
        if recording is not None:
            if active_s is not None:
                raise InputError("give a primary user active_s or a recording, not both")
            active_s = read_activity(recording)
        times = {"active_s": active_s, "repeat_s": repeat_s, "mean_on_s": mean_on_s, "mean_off_s": mean_off_s}
        user = checked(PrimaryUser, x=x, y=y, channel=channel, range_m=range_m, id=id, **times)
        self._recipe.add("primary_users", user)

    def sensing(self, *, miss: float = 0, false_alarm: float = 0, period_s: float = 1, nodes: Names = "*") -> None:
        """Give sensors these chances of error, drawn for each channel and period."""
        self._set_on(nodes, {"sensing/miss": miss, "sensing/false_alarm": false_alarm, "sensing/period_s": period_s})

    def traffic(
        self,
        kind: Literal["saturating", "constant", "poisson", "on_off", "none"],
        mbps: float | None = None,
        *,
        direction: Literal["up", "down", "both"] = "up",
        nodes: Names = "*",
        packet_bytes: int = 1500,
        mean_on_s: float = 1,
        mean_off_s: float = 1,
    ) -> None:
        """Replace what routers send to the gateways (up) or get from them (down). For on_off, `mbps` is while on."""
        if direction not in _DIRECTIONS:
            raise InputError(f"there is no direction {direction!r}; {suggest(str(direction), _DIRECTIONS)}")
        if mbps is None and kind in ("constant", "poisson", "on_off"):
            raise InputError(f"{kind} traffic needs mbps")
        model = {"kind": kind, "mbps": mbps, "packet_bytes": packet_bytes}
        model |= {"mean_on_s": mean_on_s, "mean_off_s": mean_off_s}
        self._set_on(nodes, {f"{way}/{key}": value for way in _DIRECTIONS[direction] for key, value in model.items()})

    def at(self, time_s: float) -> Moment:
        """Schedule an event, in seconds from the start: `at(5).swap_policy("mba")`."""
        if not (isinstance(time_s, Real) and 0 <= float(time_s) < math.inf):
            raise InputError(f"a time must be a number of seconds from 0 on, not {time_s!r}")
        return Moment(self._recipe, float(time_s))

    @overload
    def on(self, source: str) -> Callable[[Callback], Callback]: ...
    @overload
    def on(self, source: str, callback: Callback) -> Callback: ...
    def on(self, source: str, callback: Callback | None = None) -> Callback | Callable[[Callback], Callback]:
        """Call back with each record of a trace source, or of all that match a pattern. Also a decorator.

        `fairmesh trace-sources` lists them. What a callback raises ends the run.
        """
        names = tuple(name for name in TRACE_SOURCES if fnmatchcase(name, source))
        if not names:
            raise InputError(f"there is no trace source {source!r}; {suggest(source, TRACE_SOURCES)}")

        def connect(function: Callback) -> Callback:
            if not callable(function):
                raise InputError(f"on() needs a function, not {function!r}")
            self._recipe.subscribers.append((function, names))
            return function

        return connect if callback is None else connect(callback)

    def run(
        self,
        duration_s: float,
        backend: str = "virtual",
        *,
        seed: int = 0,
        run: int = 0,
        attributes: Mapping[str, Any] | None = None,
        interval_s: float | None = None,
        trace: str | Path | None = None,
        key: str | Path | None = None,
    ) -> Result:
        """Run on "virtual", "loopback" or "netns", or on the testbed at an endpoint, with an operator's `key` file.

        `attributes` hold for this run only. The records are `interval_s` apart, or else a frame.
        """
        if backend not in CLOCKS and ":" not in str(backend):
            raise InputError(
                f"the backend is virtual, loopback, netns or an endpoint such as HOST:PORT, not {backend!r}"
            )
        duration_s = positive("duration_s", duration_s)
        setup = self._recipe.setup(duration_s, whole("seed", seed, 0), whole("run", run, 0), attributes or {})
        with ExitStack() as stack:
            if trace is not None:
                writer = json_lines(stack.enter_context(write_whole(Path(trace))))
                setup = replace(setup, subscribers=((writer, ()), *setup.subscribers))
            on_progress = stack.enter_context(progress_bar(duration_s))
            if backend in CLOCKS:
                return run_emulated(setup, backend, interval_s, on_progress)
            return run_live(setup, backend, None if key is None else Path(key), on_progress)

    def main(
        self,
        duration_s: float,
        backend: str = "virtual",
        *,
        seed: int = 0,
        run: int = 0,
        interval_s: float | None = None,
        key: str | Path | None = None,
        argv: Sequence[str] | None = None,
    ) -> Result:
        """`run`, with the script's flags laid over these arguments. A failure ends the script with one line.

        In a notebook the flags are the kernel's, so only `argv` is read.
        """
        defaults = {"duration_s": duration_s, "backend": backend, "seed": seed, "run": run, "key": key}
        with exiting_on_failure():
            return self.run(**run_arguments(argv, defaults), interval_s=interval_s)

    def save_scenario(self, path: str | Path, *, seed: int = 0, run: int = 0) -> None:
        """Write the mesh and its events as JSON, for `fairmesh controller`, `emulate`, `plan` or `sweep`."""
        scenario = self._recipe.scenario(whole("seed", seed, 0), whole("run", run, 0), {})
        with write_whole(Path(path)) as file:
            file.write(json.dumps(scenario_to_dict(scenario), indent=2) + "\n")

    def _set_on(self, nodes: Names, values: Mapping[str, Any]) -> None:
        self._recipe.set({f"nodes/{node}/{key}": value for node in listed(nodes) for key, value in values.items()})
