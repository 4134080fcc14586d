"""The order in which nodes are visited, and when to stop."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from fairmesh.deploy.configuration import Configuration
from fairmesh.deploy.hosts import Host
from fairmesh.deploy.release import Platform, Release
from fairmesh.deploy.runner import Job, Runner
from fairmesh_agent.common.errors import FairmeshError, InputError

_OLDEST_PYTHON = (3, 11)
_HINTS = {
    "Host key verification failed": "compare its host key with the node's own, and accept it once with ssh",
    "Permission denied (": "ssh must log in without a prompt; see ssh-copy-id and ssh-add",
    "sudo password": "give its password with --ask-sudo-password, or log in as root",
    "module interpreter": "install Python 3.11 or newer there, or give its path as python in the list of hosts",
}


@dataclass(frozen=True)
class Outcome:
    node: str
    ssh: str
    state: str
    detail: str = ""
    findings: list[dict[str, Any]] = field(default_factory=list)
    """What `doctor` found when it last ran there."""

    @property
    def good(self) -> bool:
        return self.state not in ("failed", "unreachable", "held")


def install(
    runner: Runner,
    hosts: list[Host],
    configurations: dict[str, Configuration],
    release: Release,
    wait_s: float,
    notice: Callable[[str], None],
) -> Iterator[Outcome]:
    """Set up idle nodes all at once. Then, if no node is in trouble, restart the agents that must change in turn."""
    reached, troubles = _inspect(runner, hosts, changes=True)
    jobs: dict[str, Job] = {}
    archives: dict[Platform, Path | str] = {}
    for host, facts in reached:
        told = facts["platform"]
        python, installed = tuple(told["python"]), tuple(told["installed"])
        platform = Platform(python, told["machine"], told["libc"], installed, host.settings.python)
        if platform not in archives:
            archives[platform] = _pack(release, platform, runner.folder, notice)
        if isinstance(archive := archives[platform], str):
            troubles.append(Outcome(host.node, host.ssh, "failed", archive))
            continue
        request = {"action": "install", "release": archive.stem, "wait_s": wait_s, "restart": False}
        request |= asdict(configurations[host.node])
        jobs[host.node] = Job(host, request, not facts["root"], None if archive.stem in facts["releases"] else archive)
    yield from troubles

    pending: set[str] = set()

    def visit(batch: list[Job], in_turn: bool) -> Iterator[Outcome]:
        for host, answer in runner.run(batch, in_turn):
            if answer["state"] == "pending":
                pending.add(host.node)
                continue
            pending.discard(host.node)
            outcome = _outcome(host, {"detail": f"runs {jobs[host.node].request['release']}"} | answer)
            if not outcome.good:
                troubles.append(outcome)
            yield outcome

    yield from visit(list(jobs.values()), in_turn=False)
    # A node in trouble may be the one that the last run broke, and the next would then break the same way.
    if not troubles:
        due = [job for node, job in jobs.items() if node in pending]
        yield from visit([replace(job, request=job.request | {"restart": True}, archive=None) for job in due], True)
    for host in hosts:
        if host.node in pending:
            detail = f"its agent runs as before; mend {troubles[0].node!r}, or leave that out with --skip"
            yield Outcome(host.node, host.ssh, "held", detail)


def collect_logs(runner: Runner, hosts: list[Host], folder: Path) -> Iterator[Outcome]:
    reached, troubles = _inspect(runner, hosts, changes=False)
    yield from troubles
    for host, answer in runner.run([Job(host, {"action": "logs"}, not facts["root"]) for host, facts in reached]):
        if "files" in answer:
            own = folder / _folder_name(host.node)
            own.mkdir(exist_ok=True)
            for name, text in answer["files"].items():
                (own / _folder_name(name)).write_text(text, encoding="utf-8")
            answer["detail"] = f"in {own}"
        yield _outcome(host, answer)


def remove(runner: Runner, hosts: list[Host]) -> Iterator[Outcome]:
    reached, troubles = _inspect(runner, hosts, changes=True)
    yield from troubles
    for host, answer in runner.run([Job(host, {"action": "remove"}, not facts["root"]) for host, facts in reached]):
        yield _outcome(host, answer)


def _inspect(
    runner: Runner, hosts: list[Host], changes: bool
) -> tuple[list[tuple[Host, dict[str, Any]]], list[Outcome]]:
    """Return the nodes that answer, with their facts and in the list's order, and the outcomes of the others."""
    jobs = [Job(host, {"action": "inspect", "changes": changes}) for host in hosts]
    answers = {host.node: answer for host, answer in runner.run(jobs)}
    reached, troubles, machines = [], [], dict[str, Host]()
    for host in hosts:
        if (answer := answers[host.node])["state"] != "reached":
            troubles.append(_outcome(host, answer))
        elif (first := machines.setdefault(answer["identity"], host)) is not host:
            both = f"{first.node!r} ({first.ssh}) and {host.node!r} ({host.ssh})"
            raise InputError(f"the hosts of {both} are one machine, which runs one agent; nothing was changed")
        else:
            reached.append((host, answer))
    return reached, troubles


def _pack(release: Release, platform: Platform, folder: Path, notice: Callable[[str], None]) -> Path | str:
    """Return the archive, or why this platform can have none."""
    if platform.python < _OLDEST_PYTHON:
        return f"it has {platform}; {_HINTS['module interpreter']}"
    try:
        return release.pack(platform, folder, notice)
    except InputError:
        raise
    except FairmeshError as error:
        return str(error)


def _outcome(host: Host, answer: dict[str, Any]) -> Outcome:
    outcome = Outcome(host.node, host.ssh, answer["state"], answer.get("detail", ""), answer.get("findings", []))
    if outcome.good:
        return outcome
    detail = " ".join(outcome.detail.split()).removeprefix("Task failed: ")
    detail = re.sub(r"^(Failed to connect to the host via|Data could not be sent .*? over) ssh: ", "", detail)
    detail = re.sub(r"@{9,} .* (?=Host key for )", "", detail)  # ssh's banner about a changed key
    hints = [hint for sign, hint in _HINTS.items() if sign in detail]
    return replace(outcome, detail="; ".join([detail.rstrip("."), *hints]))


def _folder_name(text: str) -> str:
    """A name that stays inside its folder, and differs for each text even where case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,63}", text):
        return text
    readable = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:40] or "id"
    return f"{readable}+{hashlib.sha256(text.encode()).hexdigest()[:8]}"
