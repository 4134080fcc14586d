"""`fairmesh demo`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from fairmesh.cli import application
from fairmesh.formats.files.output import write_whole
from fairmesh.results.display import print_notice
from fairmesh_agent.common.errors import InputError

_SCENARIO = Path(__file__).parents[2] / "demo.toml"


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
