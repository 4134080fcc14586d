"""`Experiment`, which a script builds and runs."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

from fairmesh.experiment.moment import Moment
from fairmesh.experiment.placement import Names, Placement, listed, positive, whole
from fairmesh.experiment.recipe import AllocatorChoice, ModeFinderChoice, Recipe
from fairmesh.experiment.script import exiting_on_failure, progress_bar, run_arguments
from fairmesh.experiment.signals import with_path_loss, with_radio, with_signals
from fairmesh.formats.activity import read_activity
from fairmesh.formats.attributes import checked, select
from fairmesh.formats.files.output import write_whole
from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, PrimaryUser
from fairmesh.planning.policies.loading import with_files
from fairmesh.results.result import Result
from fairmesh.results.trace import TRACE_SOURCES, json_lines
from fairmesh.run.live import run_live
from fairmesh.run.request import CLOCKS, check_backend, run_emulated
from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.hardware.profile import Profile

Callback = TypeVar("Callback", bound=Callable[[dict[str, Any]], object])

_DEFAULT = Policy()
_DIRECTIONS = {"up": ("up",), "down": ("down",), "both": ("up", "down")}


class Experiment:
    """A mesh, a policy, and what happens to them. Each run builds a fresh mesh, so it can be run many times.

    Where a method takes `nodes`, give an id, a pattern such as `"n1*"`, or a list of those. A callback can act on its
    own run with `at`, `on` and `set`; the methods that describe the mesh raise `InputError` there.

    Args:
        placement: The nodes, as from `grid` or `from_file`.
        channels: Channels to use in place of the placement's own.
        allocator: The first allocator: a name, a class, or an object that carries its settings.
        mode_finder: The first mode finder, given likewise.
        plugin_files: Python files whose plugins can then be given by name.

    Raises:
        InputError: An argument is invalid, or a plugin cannot be loaded.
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

    @property
    def now_s(self) -> float:
        """In a callback, the seconds since its run began. Otherwise 0."""
        return self._recipe.now_s

    def set(self, path: str, value: Any) -> None:
        """Set an attribute of the mesh or the policy. `fairmesh attributes` lists them. In a run, only the policy's.

        Args:
            path: The attribute, such as `"nodes/*/radios"` or `"policy/slots"`.
            value: Its new value.

        Raises:
            InputError: The path matches nothing, or the value is invalid.
        """
        self._recipe.set({path: value})

    def radios(self, count: int | None = None, *, profile: str | Path | None = None, nodes: Names = "*") -> None:
        """Give nodes a number of radios, a firmware profile, or both.

        Args:
            count: The radios of each node.
            profile: A profile's name or file. Only its `[agent]` settings are used, and its driver is never opened.
            nodes: The nodes to change.

        Raises:
            InputError: No node matches, or the count or profile is invalid.
        """
        self._recipe.check_idle("the radios")
        known = self._recipe.sample.nodes
        ids = [known[index].id for pattern in listed(nodes) for index in select(known, pattern, "nodes")]
        agents = {node: Profile(str(profile), node).settings for node in ids} if profile else {}
        if count is not None:
            self._set_on(nodes, {"radios": count})
        self._recipe.agents |= agents

    def phy(
        self, rates: str | Mapping[float, float] = "802.11a", *, noise_dbm: float = -94, margin_db: float = 3
    ) -> None:
        """Plan by summed power, in place of ranges. `path_loss` and `signals` then say what each node receives.

        Args:
            rates: `802.11a`, `802.11b`, `802.11g`, `802.15.4`, or the SINR in dB that each rate in Mb/s needs.
            noise_dbm: The noise at every receiver.
            margin_db: The SINR that plans keep to spare.

        Raises:
            InputError: There is no such table, or a value is out of range.
        """
        table = [{"mbps": m, "sinr_db": db} for m, db in rates.items()] if isinstance(rates, Mapping) else rates
        self._recipe.edit(lambda scenario: with_radio(scenario, rates=table, noise_dbm=noise_dbm, margin_db=margin_db))

    def path_loss(
        self, exponent: float = 3, *, power_dbm: float = 16, reference_db: float | None = None, shadowing_db: float = 0
    ) -> None:
        """Derive signals from positions, by log-distance path loss, for the pairs that `signals` leaves out.

        Args:
            exponent: 2 in free space, and 3 to 4 among buildings.
            power_dbm: What each radio sends with.
            reference_db: The loss at 1 m. The default is that of free space, or 46.7 if no channel has a frequency.
            shadowing_db: The standard deviation of each pair's log-normal shadowing, drawn for each seed and run.

        Raises:
            InputError: `phy` has not been called, or a value is out of range.
        """
        sigma_db = 0.0 if shadowing_db == 0 else positive("shadowing_db", shadowing_db)
        self._recipe.edit(lambda scenario: with_path_loss(scenario, exponent, power_dbm, reference_db))
        self._recipe.shadowing_db = sigma_db

    def signals(self, dbm: Mapping[tuple[str, str], float], *, channel: int | None = None) -> None:
        """Add measured signals. One direction stands in for the other, where that has none.

        Args:
            dbm: The power received, by sender and receiver, as in `{("n0", "n1"): -71.5}`.
            channel: The id of the one channel on which they hold. The default is all.

        Raises:
            InputError: `phy` has not been called, there is no such node or channel, or a power is out of range.
        """
        if not isinstance(dbm, Mapping):
            raise InputError(f"signals() needs a dict such as {{('n0', 'n1'): -71.5}}, not a {type(dbm).__name__}")
        table = dict(dbm)
        self._recipe.edit(lambda scenario: with_signals(scenario, table, channel))

    def air(self, truth: "Experiment") -> None:
        """Emulate the air of another experiment, while the controller plans by this one.

        Args:
            truth: An experiment with `phy` and the same nodes and channels. It is drawn with this one's seed and run.

        Raises:
            InputError: It is no experiment.
        """
        if not isinstance(truth, Experiment):
            raise InputError(f"air() needs an Experiment that has phy(), not {truth!r}")
        self._recipe.check_idle("the air")
        self._recipe.air = truth._recipe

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
        duty_cycle: float | None = None,
        id: str | None = None,
    ) -> None:
        """Add a primary user. It is always on, unless it is given times, a recording, or mean times.

        Args:
            x: Metres east.
            y: Metres north.
            channel: The id of the channel that it takes.
            range_m: How far it reaches. The default is the channel's interference range.
            active_s: The start and end of each time that it is on.
            recording: A CSV file of such times, with the columns `start_s,end_s` or `time_s,busy`.
            repeat_s: The period with which those times repeat.
            mean_on_s: The mean of its exponential on times.
            mean_off_s: The mean of its exponential off times.
            duty_cycle: In place of `mean_off_s`, the share of time that it is on. `mean_on_s` is then 1 by default.
            id: Its name in attribute paths, which also names its random stream.

        Raises:
            InputError: The channel is unknown, the times conflict, or the recording cannot be read.
        """
        if recording is not None:
            if active_s is not None:
                raise InputError("give a primary user active_s or a recording, not both")
            active_s = read_activity(recording)
        times = {"active_s": active_s, "repeat_s": repeat_s, "mean_on_s": mean_on_s, "mean_off_s": mean_off_s}
        user = checked(PrimaryUser, x=x, y=y, channel=channel, range_m=range_m, duty_cycle=duty_cycle, id=id, **times)
        self._recipe.add("primary_users", user)

    def sensing(self, *, miss: float = 0, false_alarm: float = 0, period_s: float = 1, nodes: Names = "*") -> None:
        """Make sensors err at random, independently for each channel and period.

        Args:
            miss: The probability that a taken channel seems free.
            false_alarm: The probability that a free channel seems taken.
            period_s: How long each draw holds.
            nodes: The nodes to change.

        Raises:
            InputError: No node matches, or a value is out of range.
        """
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
        """Replace the traffic of routers. On a live testbed, the agents generate this traffic and no other.

        Args:
            kind: The traffic model.
            mbps: The mean rate in Mb/s, or for `on_off` the rate while on. `saturating` and `none` need no rate.
            direction: `up` to the gateways, `down` from them, or `both`.
            nodes: The routers to change.
            packet_bytes: The size of each `poisson` arrival. On a live testbed, that of every kind's packets too.
            mean_on_s: The mean on time of `on_off`.
            mean_off_s: The mean off time of `on_off`.

        Raises:
            InputError: No node matches, or a value is missing or invalid.
        """
        if direction not in _DIRECTIONS:
            raise InputError(f"there is no direction {direction!r}; {suggest(str(direction), _DIRECTIONS)}")
        if mbps is None and kind in ("constant", "poisson", "on_off"):
            raise InputError(f"{kind} traffic needs mbps")
        model = {"kind": kind, "mbps": mbps, "packet_bytes": packet_bytes}
        model |= {"mean_on_s": mean_on_s, "mean_off_s": mean_off_s}
        self._set_on(nodes, {f"{side}/{key}": value for side in _DIRECTIONS[direction] for key, value in model.items()})

    def at(self, time_s: float) -> Moment:
        """Choose the time of an event, as in `at(5).swap_policy("mba")`.

        Args:
            time_s: Seconds from the start of the run.

        Returns:
            The moment, whose methods schedule events.

        Raises:
            InputError: The time is not a finite number of at least 0.
        """
        if not (isinstance(time_s, Real) and 0 <= float(time_s) < math.inf):
            raise InputError(f"a time must be a number of seconds from 0 on, not {time_s!r}")
        return Moment(self._recipe, float(time_s))

    @overload
    def on(self, source: str) -> Callable[[Callback], Callback]: ...
    @overload
    def on(self, source: str, callback: Callback) -> Callback: ...
    def on(self, source: str, callback: Callback | None = None) -> Callback | Callable[[Callback], Callback]:
        """Call a function with each record of a trace source. `fairmesh trace-sources` lists them.

        Args:
            source: A name, or a pattern such as `"primary_user.*"`.
            callback: Takes a dict with `t`, `event` and the source's fields. An exception from it ends the run.

        Returns:
            The callback, or a decorator if none was given.

        Raises:
            InputError: No source matches, or the callback is not callable.
        """
        names = tuple(name for name in TRACE_SOURCES if fnmatchcase(name, source))
        if not names:
            raise InputError(f"there is no trace source {source!r}; {suggest(source, TRACE_SOURCES)}")

        def connect(function: Callback) -> Callback:
            if not callable(function):
                raise InputError(f"on() needs a function, not {function!r}")
            self._recipe.subscribe(function, names)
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
        """Run the experiment once.

        Args:
            duration_s: How long to run.
            backend: `virtual`, `loopback`, `netns`, or a live controller's `HOST:PORT`.
            seed: Decides every random draw, the placement included.
            run: The number of an independent repetition under the same seed.
            attributes: Values by path, as for `set`, for this run only.
            interval_s: The time between the rows of `Result.nodes` and `Result.links`. The default is a frame.
                A live testbed rounds it to whole readings of the agents' counters, which are usually 1 s apart.
            trace: A file to which every event is written, as JSON Lines.
            key: An operator's key file, for a live controller.

        Returns:
            What was planned and delivered.

        Raises:
            InputError: An argument is invalid, or the live testbed is another mesh.
            FairmeshError: The first plan fails, the controller cannot be reached, or another script is running
                traffic on it.
        """
        check_backend(backend, has_air=self._recipe.air is not None)
        duration_s = positive("duration_s", duration_s)
        request = self._recipe.request(duration_s, whole("seed", seed, 0), whole("run", run, 0), attributes or {})
        with self._recipe.running(request) as request, ExitStack() as stack:
            if trace is not None:
                writer = json_lines(stack.enter_context(write_whole(Path(trace))))
                request = replace(request, subscribers=((writer, ()), *request.subscribers))
            on_progress = stack.enter_context(progress_bar(duration_s))
            if backend in CLOCKS:
                return Result(run_emulated(request, backend, interval_s, on_progress))
            return Result(run_live(request, backend, None if key is None else Path(key), interval_s, on_progress))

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
        """Call `run`, with the script's command-line flags overriding these arguments.

        Args:
            duration_s: The default of `--duration`.
            backend: The default of `--backend`.
            seed: The default of `--seed`.
            run: The default of `--run`.
            interval_s: As for `run`.
            key: The default of `--key`.
            argv: Flags to read in place of the script's. In a notebook, only these are read.

        Returns:
            The run's result.

        Raises:
            SystemExit: The run failed, and the error was printed. A notebook gets the error itself.
        """
        defaults = {"duration_s": duration_s, "backend": backend, "seed": seed, "run": run, "key": key}
        with exiting_on_failure():
            return self.run(**run_arguments(argv, defaults), interval_s=interval_s)

    def save_scenario(self, path: str | Path, *, seed: int = 0, run: int = 0) -> None:
        """Write the mesh and its events, for `fairmesh controller`, `emulate`, `plan` or `sweep`.

        Args:
            path: The JSON file to create or replace.
            seed: As for `run`. It decides a random placement.
            run: As for `run`.

        Raises:
            FairmeshError: The scenario is invalid, or the file cannot be written.
        """
        scenario = self._recipe.scenario(whole("seed", seed, 0), whole("run", run, 0), {})
        with write_whole(Path(path)) as file:
            file.write(json.dumps(scenario_to_dict(scenario), indent=2) + "\n")

    def _set_on(self, nodes: Names, values: Mapping[str, Any]) -> None:
        self._recipe.set({f"nodes/{node}/{key}": value for node in listed(nodes) for key, value in values.items()})
