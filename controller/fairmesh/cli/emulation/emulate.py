"""`fairmesh emulate` and `fairmesh demo`."""

import gc
import os
import shlex
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TextIO

import typer

from fairmesh.cli import application
from fairmesh.cli.http import HttpOptions, build_http, serving
from fairmesh.cli.interrupt import ending_on_interrupt
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario
from fairmesh.formats.files.output import write_whole
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import print_json, print_notice
from fairmesh_agent.common.errors import InputError

_SCENARIO = Path(__file__).parents[2] / "demo.toml"


@built_from_flags(scenario=load_scenario, policy=build_policy, http=build_http)
def emulate(
    context: typer.Context,
    scenario: Scenario,
    duration_s: Annotated[float, typer.Option("--duration", metavar="S", help="How long to run, in seconds.")],
    clock: Annotated[
        Literal["real", "virtual"],
        typer.Option(help="real: loopback sockets, open to `status` and `policy`. virtual: fast, repeatable."),
    ] = "real",
    seed: Annotated[int, typer.Option(metavar="N", help="Decides every random draw.")] = 0,
    run: Annotated[int, typer.Option(metavar="N", min=0, help="Another independent run of the same seed.")] = 0,
    results: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save results over time, by node and link, as JSON.")
    ] = None,
    interval_s: Annotated[
        float | None, typer.Option("--interval", metavar="S", help="Seconds between samples.", show_default="a frame")
    ] = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every event, as JSON Lines.")] = None,
    air_path: Annotated[
        Path | None,
        typer.Option(
            "--air",
            metavar="FILE",
            help="A scenario whose radio and signals the air follows, unknown to the controller.",
        ),
    ] = None,
    netns: Annotated[
        bool, typer.Option("--netns", help="Carry real programs' packets, with a network namespace a node. Needs root.")
    ] = False,
    rate_scale: Annotated[
        float | None, typer.Option(metavar="X", help="With --netns: multiply every rate, as by 0.1 on a slow machine.")
    ] = None,
    capture: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With --netns: write each node's packets to DIR/ID.pcapng.")
    ] = None,
    *,
    http: HttpOptions | None,
    policy: Policy,
    air: Any,
    as_json: AsJson = False,
) -> None:
    """Run a whole mesh on this machine, with emulated radios, and measure what it delivers."""
    if clock == "virtual":  # where a longer pause makes no agent late, and frequent collections find nothing
        context.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
        gc.set_threshold(50_000)
    from fairmesh.cli.emulation.display import narrating, print_result
    from fairmesh.emulation.netns.options import NetnsOptions
    from fairmesh.formats.importing.mesh import read_scenario
    from fairmesh.results.trace import json_lines
    from fairmesh.run.air_scenario import AirError
    from fairmesh.run.emulation import Emulation
    from fairmesh.run.events import EventError
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("critical")  # the narration reports the same events
    source = context.params["path"]
    for flag, path in (("--trace", trace), ("--results", results)):
        if path and os.path.realpath(path) == os.path.realpath(source):
            raise InputError(f"{path}: {flag} would overwrite the scenario")
        if path and air_path and os.path.realpath(path) == os.path.realpath(air_path):
            raise InputError(f"{path}: {flag} would overwrite the scenario of --air")
    if trace and results and os.path.realpath(trace) == os.path.realpath(results):
        raise InputError(f"{trace}: --trace and --results need a file each")
    if not netns and (capture or rate_scale is not None):
        raise InputError(f"{'--capture' if capture else '--rate-scale'} is for real packets, so it needs --netns")
    try:
        emulation = Emulation(
            scenario,
            policy,
            duration_s,
            clock,
            seed,
            run,
            interval_s=interval_s,
            series=results is not None,
            # An explicit limit is kept, even though the run may then not be repeatable.
            keep_time_limit=policy.time_limit_s != Policy().time_limit_s,
            netns=NetnsOptions(1.0 if rate_scale is None else rate_scale, capture) if netns else None,
            air=air.changes if air else (),
            air_source=air.name if air else None,
            air_scenario=read_scenario(air_path, on_notice=print_notice) if air_path else None,
        )
    except AirError as error:
        raise InputError(f"{air_path}: {error}") from None
    except EventError as error:
        raise InputError(f"{source}: {error}") from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if netns and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # a closed terminal, unless under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    stack = ExitStack()

    def tell_unwritten(error_type: type[BaseException] | None, *_: object) -> None:
        lost = [str(path) for path in (None if http else trace, results) if path]
        if error_type is KeyboardInterrupt and lost:
            print_notice(f"the run was interrupted, and only a whole run is saved to {' and '.join(lost)}")

    stack.push(tell_unwritten)

    def abandon() -> None:
        if emulation.packets:
            emulation.packets.namespaces.remove()
        stack.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)

    with ending_on_interrupt(abandon), stack:
        if http:
            console = emulation.console()
            dashboard = stack.enter_context(serving(http))
            dashboard.shell.watch_emulation(console)
            emulation.trace.subscribe(lambda _: dashboard.announce(), "run.start")
        if trace:
            # A run that is watched is often ended by hand.
            writing = _written_until_interrupted(trace) if http else write_whole(trace)
            emulation.trace.subscribe(json_lines(stack.enter_context(writing)))
        # Opened first, so that a file that cannot be written costs no run.
        saved = stack.enter_context(write_whole(results)) if results else None
        stack.enter_context(narrating(emulation, duration_s))
        gc.freeze()  # or each full collection, and the exit, walks every imported module
        result = emulation.run()
        if saved:
            result.write(saved)
    if as_json:
        print_notice(*result.notes)
        print_json(result.to_dict())
    else:
        print_result(result)


@contextmanager
def _written_until_interrupted(path: Path) -> Iterator[TextIO]:
    with write_whole(path) as stream:
        try:
            yield stream
            return
        except KeyboardInterrupt:
            pass
    print_notice(f"the run was interrupted, and {path} holds its trace up to then")
    raise KeyboardInterrupt


def demo(
    duration_s: Annotated[float, typer.Option("--duration", metavar="S", help="How long to run, in seconds.")] = 60,
    http: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where to serve the dashboard. Port 0 takes a free one.")
    ] = "0",
    copy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write its scenario to a new TOML file to edit, and run nothing."),
    ] = None,
) -> None:
    """Emulate a small mesh with its dashboard: a primary user arrives, and the policy is swapped."""
    if copy:
        _copy_to(copy)
        return
    words = ["emulate", str(_SCENARIO), f"--duration={duration_s}", f"--http={http}"]
    application(words)(words, prog_name="fairmesh")


def _copy_to(path: Path) -> None:
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises in a forbidden folder
        raise InputError(f"{path}: exists, and would be lost; choose another name")
    with write_whole(path) as stream:
        stream.write(_SCENARIO.read_text(encoding="utf-8"))
    print_notice(f"run it with `fairmesh emulate {shlex.quote(str(path))} --duration 60 --http 0`")
