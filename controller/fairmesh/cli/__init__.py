"""The `fairmesh` command. A command's module is imported only when it is named, so that --help is quick."""

import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from fairmesh.results.display import print_error
from fairmesh_agent.common.errors import exiting_cleanly
from fairmesh_agent.common.streams import open_closed_streams, queue_streams

_COMMANDS = {
    "demo": ("emulation.emulate:demo", "Emulate a small mesh, with its dashboard."),
    "plan": ("planning.plan:plan", "Plan a mesh's routes, channels and time slots."),
    "emulate": ("emulation.emulate:emulate", "Emulate a mesh, and measure what it delivers."),
    "exec": ("emulation.exec_:exec_", "Run a program on a node of `emulate --netns`."),
    "replay": ("studies.compare:replay", "Re-plan a recorded run under another policy."),
    "sweep": ("studies.sweep:sweep", "Run a grid of scenarios, policies, attributes and seeds."),
    "paper": ("studies.sweep:paper", "Reproduce the paper's table and figures."),
    "compare": ("studies.compare:compare", "Compare the allocators on one mesh."),
    "plot": ("studies.plot:plot", "Draw a plan, a run or a sweep, as SVG, PDF or PNG."),
    "simulate": ("emulation.simulate:simulate", "Put the controller and agents through storms of faults."),
    "verify": ("planning.plan:verify", "Check a plan against its scenario."),
    "import": ("planning.convert:import_", "Make a scenario from a mesh's maps or tables."),
    "export": ("planning.convert:export", "Write a plan for EMANE, a map or a spreadsheet."),
    "schema": ("planning.convert:schema", "Print the JSON Schema of scenarios, for an editor."),
    "controller": ("testbed.controller:controller", "Run the controller of a real testbed."),
    "discover": ("testbed.discover:discover", "Measure a testbed's links."),
    "status": ("testbed.status:status", "Show a running mesh."),
    "reload": ("testbed.reload:reload", "Have a running controller take in its edited scenario."),
    "history": ("testbed.history:history", "Show a controller's events from its store."),
    "policy": ("testbed.policy:app", "Change or list the policies of a running mesh."),
    "keys": ("testbed.keys:app", "Make, list and revoke a testbed's keys."),
    "deploy": ("testbed.deploy:app", "Set up, upgrade or remove a testbed's nodes over SSH."),
    "plugins": ("planning.listings:plugins", "List the installed plugins, with their settings."),
    "attributes": ("planning.listings:attributes", "List what --set and Experiment.set can change."),
    "trace-sources": ("planning.listings:trace_sources", "List the events that a trace holds."),
}
"""Each command's function or group, as module:name, and its line in `fairmesh --help`."""


def application(words: Sequence[str]) -> typer.Typer:
    """Build the application for one command line. Commands that it does not name are stubs, for the help."""
    app = typer.Typer(
        help="A testbed controller for cognitive-radio meshes: fair routes, channels and time slots.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_common_flags)
    named = _command_in(words)
    for name, (target, summary) in _COMMANDS.items():
        module, _, attribute = target.partition(":")
        command = getattr(import_module(f"{__name__}.{module}"), attribute) if name == named else lambda: None
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=summary)
        else:
            # Flags after exec's program belong to that program.
            app.command(name, short_help=summary, context_settings={"allow_interspersed_args": name != "exec"})(command)
    return app


def _command_in(words: Sequence[str]) -> str | None:
    return next((word for word in words if not word.startswith("-")), None)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fairmesh {version('fairmesh')}")
        raise typer.Exit


def _common_flags(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    open_closed_streams()
    if _command_in(sys.argv[1:]) in ("controller", "discover"):  # they renew leases, so nothing may stall or end them
        signal.signal(signal.SIGHUP, lambda *_: None)  # until the loop runs
        queue_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A node's name that the terminal's encoding lacks must not abort the output.
        sys.stdout.reconfigure(errors="backslashreplace")
    with exiting_cleanly(print_error):
        application(sys.argv[1:])(prog_name="fairmesh")
