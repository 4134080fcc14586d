"""The `deploy` commands."""

import getpass
import os
import shutil
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairmesh.cli.options import KEYS_VARIABLE, AsJson, built_from_flags, load_scenario
from fairmesh.deploy.hosts import Host, choose, read_hosts
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import counted, print_json, print_notice
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import listed, printable

if TYPE_CHECKING:
    from fairmesh.deploy.runner import Runner
    from fairmesh.deploy.testbed import Outcome

app = typer.Typer(help="Set up a testbed's nodes over SSH.", no_args_is_help=True, rich_markup_mode=None)


@dataclass(frozen=True)
class _Nodes:
    path: Path
    listed: list[Host]
    chosen: list[Host]
    connect: "Callable[[], AbstractContextManager[Runner]]"


def _nodes(
    hosts_path: Annotated[Path, typer.Option("--hosts", metavar="FILE", help="The list of hosts, in TOML.")],
    only: Annotated[list[str] | None, typer.Option("--node", metavar="ID", help="Only this node. Repeatable.")] = None,
    skipped: Annotated[
        list[str] | None, typer.Option("--skip", metavar="ID", help="Leave this node out. Repeatable.")
    ] = None,
    ssh_config: Annotated[
        Path | None, typer.Option("--ssh-config", metavar="FILE", help="ssh's settings. Default: ~/.ssh/config.")
    ] = None,
    ask: Annotated[bool, typer.Option("--ask-sudo-password", help="Ask for the nodes' password for sudo.")] = False,
) -> _Nodes:
    listed = read_hosts(hosts_path)
    chosen = choose(listed, only or (), skipped or ())
    if ssh_config and not (ssh_config.is_file() and os.access(ssh_config, os.R_OK)):
        raise InputError(f"--ssh-config {ssh_config}: no such file, or it cannot be read")
    if not (find_spec("ansible") and find_spec("packaging")):
        raise InputError("`fairmesh deploy` needs Ansible; in Fairmesh's checkout, run: pip install '.[deploy]'")
    if not shutil.which("ssh"):
        raise InputError("`fairmesh deploy` needs ssh; on Debian, run: apt install openssh-client")

    def connect() -> "AbstractContextManager[Runner]":
        from fairmesh.deploy.runner import running

        password = None
        if ask:
            password = getpass.getpass("Password for sudo: ") if sys.stdin.isatty() else sys.stdin.readline()
        print_notice(f"connecting to {counted(len(chosen), 'node')}")
        return running(ssh_config and ssh_config.absolute(), password and password.rstrip("\n"))

    return _Nodes(hosts_path, listed, chosen, connect)


@app.command()
@built_from_flags(scenario=load_scenario, nodes=_nodes)
def install(
    scenario: Scenario,
    nodes: _Nodes,
    keys: Annotated[
        Path, typer.Option("--keys", metavar="DIR", envvar=KEYS_VARIABLE, help="The folder of keys.")
    ] = Path("keys"),
    agent: Annotated[
        Path | None, typer.Option("--agent", metavar="WHEEL", help="The agent to install. Default: this release's.")
    ] = None,
    wheels: Annotated[
        Path | None, typer.Option("--wheels", metavar="DIR", help="Look here first for the agent's libraries.")
    ] = None,
    extras: Annotated[
        list[Path] | None,
        typer.Option("--add", metavar="WHEEL", help="Also install this, as for a driver. Repeatable."),
    ] = None,
    wait_s: Annotated[
        int, typer.Option("--wait", metavar="S", min=1, max=3600, help="How long a node may take to join.")
    ] = 60,
    as_json: AsJson = False,
) -> None:
    """Install or upgrade the agent on each host, check it with `doctor`, and start it.

    A node that is up to date is left alone. Running agents are restarted one by one, until one does not come back.
    """
    from fairmesh.deploy import testbed
    from fairmesh.deploy.configuration import configure
    from fairmesh.deploy.release import Release

    configurations = configure(scenario, nodes.chosen, nodes.path, keys)
    release = Release(agent, wheels, extras or ())
    hosted = {host.node for host in nodes.listed}
    if missing := [node.id for node in scenario.nodes if node.id not in hosted]:
        print_notice(f"{nodes.path} has no host for {counted(len(missing), 'node')}: {listed(missing)}")
    with nodes.connect() as runner:
        _report(testbed.install(runner, nodes.chosen, configurations, release, wait_s, print_notice), nodes, as_json)


@app.command()
@built_from_flags(nodes=_nodes)
def logs(
    nodes: _Nodes,
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where each node gets a folder.")],
    as_json: AsJson = False,
) -> None:
    """Collect each agent's log, its unit and the last report of `doctor`."""
    from fairmesh.deploy import testbed

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out}: {error.strerror}") from None
    with nodes.connect() as runner:
        _report(testbed.collect_logs(runner, nodes.chosen, out), nodes, as_json)


@app.command()
@built_from_flags(nodes=_nodes)
def remove(nodes: _Nodes, as_json: AsJson = False) -> None:
    """Stop each agent, and delete its service, its key and all else that was installed."""
    from fairmesh.deploy import testbed

    with nodes.connect() as runner:
        _report(testbed.remove(runner, nodes.chosen), nodes, as_json)


def _report(outcomes: "Iterable[Outcome]", nodes: _Nodes, as_json: bool) -> None:
    width, seen = max(len(printable(host.node)) for host in nodes.chosen), {}
    for outcome in outcomes:
        seen[outcome.node] = outcome
        lines = [f"{printable(outcome.node):{width}}  {outcome.state:11}  {printable(outcome.detail)}".rstrip()]
        for finding in outcome.findings:
            if finding["verdict"] == "warning" and outcome.state != "unchanged":
                warning = "; ".join(filter(None, (f"{finding['check']}: {finding['detail']}", finding["fix"])))
                lines.append(f"{'':{width}}  {'warning':11}  {printable(warning)}")
        print(*lines, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)
    ordered = [seen[host.node] for host in nodes.chosen]
    if as_json:
        print_json({"version": 1, "nodes": [asdict(outcome) for outcome in ordered]})
    if bad := [f"{outcome.node} ({outcome.state})" for outcome in ordered if not outcome.good]:
        raise FairmeshError(f"not done on {len(bad)} of {counted(len(ordered), 'node')}: {listed(bad)}")
