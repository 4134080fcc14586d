"""`fairmesh exec`."""

from typing import Annotated

import typer

from fairmesh_agent.common.errors import InputError


def exec_(
    node: Annotated[
        str, typer.Argument(metavar="NODE", help="A node's id, or `internet`: the host behind the gateways.")
    ],
    command: Annotated[list[str], typer.Argument(metavar="COMMAND", help="The program and its arguments, after --.")],
    wait_s: Annotated[
        float, typer.Option("--wait", metavar="S", min=0, help="How long to wait for an emulation to start.")
    ] = 0.0,
) -> None:
    """Run a program on a node of the running `emulate --netns`."""
    from fairmesh.emulation.netns.visit import exec_on_host

    # Our flags end at NODE, so `--` is optional, and the parser leaves it in the command.
    if command[0] == "--":
        command = command[1:]
    if not command or not command[0] or command[0].startswith("-"):
        raise InputError("no command follows the node: write `fairmesh exec [--wait S] NODE -- COMMAND`")
    exec_on_host(node, command, wait_s)
