"""The Ansible module that runs on a node. It has only the standard library, and `inspect` runs on Python 3.8 too."""

from __future__ import annotations

import base64
import fcntl
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import time
import zipfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

SERVICE = "fairmesh-agent.service"
UNIT = Path("/etc/systemd/system", SERVICE)
SETTINGS = Path("/etc/fairmesh-agent")
HOME = Path("/opt/fairmesh-agent")
CURRENT, RELEASES, DOCTOR = HOME / "current", HOME / "releases", HOME / "doctor.json"
HEADER = "# Written by `fairmesh deploy`, which undoes any edit.\n"
LAUNCHER = "#!{python} -I\nfrom fairmesh_agent.cli import main\n\nmain()\n"
STEADY_S = 2.0  # an agent that crashes on its first schedule has not come back
COMMAND_LIMIT_S = 300
LOG_LINES = 100_000


class NodeError(Exception):
    pass


def inspect(request: dict[str, Any]) -> dict[str, Any]:
    """Describe the node. This needs no root, and changes nothing."""
    if not Path("/run/systemd/system").is_dir():
        raise NodeError("it does not run systemd; start its agent by hand")
    if UNIT.exists() and not UNIT.read_bytes().startswith(HEADER.encode()) and request["changes"]:
        raise NodeError(f"{UNIT} was not written by `fairmesh deploy`; stop that service and move the file away")
    machine, libc, installed = platform.machine(), "musl", []
    if sys.maxsize < 2**32:  # 32-bit Raspberry Pi OS boots a 64-bit kernel on newer boards
        machine = {"aarch64": "armv7l", "armv8l": "armv7l", "x86_64": "i686"}.get(machine, machine)
    with suppress(ValueError, OSError):
        libc = os.confstr("CS_GNU_LIBC_VERSION") or libc
    for name in ("msgpack", "pyzmq", "structlog"):
        with suppress(metadata.PackageNotFoundError):
            installed.append(f"{name}=={metadata.version(name)}")
    return {
        "state": "reached",
        "root": os.geteuid() == 0,
        # Boards that were cloned from one image share their machine-id.
        "identity": Path("/proc/sys/kernel/random/boot_id").read_text() + str(Path("/proc/self/ns/net").stat().st_ino),
        "platform": {"python": sys.version_info[:2], "machine": machine, "libc": libc, "installed": installed},
        "releases": [path.parent.name for path in RELEASES.glob("*/ready")],
    }


def install(request: dict[str, Any]) -> dict[str, Any]:
    """Bring the node to the requested state. A running agent is stopped only if `restart` allows it."""
    release, unit = RELEASES / request["release"], HEADER + request["unit"]
    _unpack(release)
    before, unit_before = CURRENT.resolve(), UNIT.read_text() if UNIT.exists() else ""
    files = {name: text.encode() for name, text in request["files"].items()}
    same_files = files == {path.name: path.read_bytes() for path in SETTINGS.glob("*") if path.is_file()}
    service = _service()
    running = service["ActiveState"] == "active"
    if running and same_files and (before, unit_before) == (release.resolve(), unit):
        if enabled := service["UnitFileState"] != "enabled":
            _run("systemctl", "enable", SERVICE)
        _await_schedule(request["wait_s"], fresh=False)
        return {"state": "updated" if enabled else "unchanged", "findings": _findings()}
    if running and not request["restart"]:
        return {"state": "pending"}
    _stop()
    _write_settings(files)
    _switch(release, unit)
    try:
        _examine_and_start(request)
    except NodeError as error:
        # Old settings are never brought back: they may allow frequencies that the operator has withdrawn.
        if running and same_files and _command_of(unit) == _command_of(unit_before) and before != release.resolve():
            _stop()
            _switch(before, unit_before)
            try:
                _start(request["wait_s"])
            except NodeError as again:
                raise NodeError(f"{error}; put back to {before.name}, where {again}") from None
            raise NodeError(f"{error}; it runs {before.name} again") from None
        raise
    for path in RELEASES.iterdir():
        if path.resolve() not in (release.resolve(), before):
            shutil.rmtree(path)
    return {"state": "updated" if unit_before else "installed", "findings": _findings()}


def logs(request: dict[str, Any]) -> dict[str, Any]:
    journal = _run("journalctl", "--unit", SERVICE, "--output=short-iso-precise", f"--lines={LOG_LINES}")
    files = {"agent.log": journal, **{path.name: path.read_text() for path in (DOCTOR, UNIT) if path.exists()}}
    return {"state": "collected", "files": files}


def remove(request: dict[str, Any]) -> dict[str, Any]:
    if not any(path.exists() for path in (UNIT, SETTINGS, HOME)):
        return {"state": "unchanged"}
    if UNIT.exists():
        _stop()
        _run("systemctl", "disable", SERVICE)
        UNIT.unlink()
        _run("systemctl", "daemon-reload")
    for folder in (SETTINGS, HOME):
        if folder.exists():
            shutil.rmtree(folder)
    return {"state": "removed"}


def _unpack(release: Path) -> None:
    """Make the release's environment. It sees the system's packages, since SoapySDR's bindings come only as such."""
    archive = HOME / f"{release.name}.zip"
    if not (release / "ready").exists():
        shutil.rmtree(release, ignore_errors=True)
        _run(sys.executable, "-m", "venv", "--without-pip", "--system-site-packages", str(release))
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(sysconfig.get_path("purelib", "venv", {"base": str(release)}))
        program = release / "bin/fairmesh-agent"
        program.write_text(LAUNCHER.format(python=release / "bin/python"))
        program.chmod(0o755)
        _run(str(program), "--help")  # a library that does not load shows here, while the old agent still runs
        _run("sync", "--file-system", str(release))
        (release / "ready").touch()
    archive.unlink(missing_ok=True)


def _write_settings(files: dict[str, bytes]) -> None:
    SETTINGS.mkdir(mode=0o700, exist_ok=True)
    for path in SETTINGS.iterdir():
        if path.is_file() and path.name not in files:
            path.unlink()
    for name, data in files.items():
        _write(SETTINGS / name, data, 0o600)


def _write(path: Path, data: bytes, mode: int) -> None:
    """Boards lose power, so a file is whole or as it was."""
    draft = path.with_name(f".{path.name}.part")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(path)


def _switch(release: Path, unit: str) -> None:
    draft = HOME / "next"
    draft.unlink(missing_ok=True)
    draft.symlink_to(release)
    draft.replace(CURRENT)
    _write(UNIT, unit.encode(), 0o644)
    _run("systemctl", "daemon-reload")


def _command_of(unit: str) -> list[str]:
    return [line for line in unit.splitlines() if line.startswith("ExecStart=")]


def _examine_and_start(request: dict[str, Any]) -> None:
    """Run `doctor` first: it opens and retunes the radios, which it cannot share with an agent."""
    _run("systemctl", "disable", SERVICE)  # so that a reboot starts nothing that `doctor` has failed
    DOCTOR.unlink(missing_ok=True)
    done = _attempt("nice", "-n", "-10", str(CURRENT / "bin/fairmesh-agent"), "doctor", "--json", *request["doctor"])
    report = done.stdout.strip().rpartition("\n")[2]  # devices' libraries print banners
    if not report.startswith("{"):
        raise NodeError(f"doctor ended with status {done.returncode}: {_last_line(done.stderr)}")
    _write(DOCTOR, report.encode() + b"\n", 0o644)
    failed = [finding for finding in _findings() if finding["verdict"] == "failed"]
    causes = "; ".join(
        f"{one['check']}: {one['detail']}" + (f" ({one['fix']})" if one["fix"] else "") for one in failed
    )
    if any(finding["check"] != "controller" for finding in failed):
        raise NodeError(f"doctor failed, so the new agent was not started: {causes}")
    if failed:
        _run("systemctl", "enable", "--now", SERVICE)
        raise NodeError(f"the agent is started, and waits for the {causes}")
    _start(request["wait_s"])


def _start(wait_s: float) -> None:
    _run("systemctl", "enable", "--now", SERVICE)
    _await_schedule(wait_s, fresh=True)


def _stop() -> None:
    if UNIT.exists():
        _run("systemctl", "stop", SERVICE)
        _attempt("systemctl", "reset-failed", SERVICE)


def _await_schedule(wait_s: float, fresh: bool) -> None:
    """Wait until the agent logs that it follows the controller's schedule. A `fresh` one must also last a while."""
    invocation, due_s, joined_s = _service()["InvocationID"], time.monotonic() + wait_s, None
    while True:
        service = _service()
        log = _run("journalctl", f"_SYSTEMD_INVOCATION_ID={invocation}", "--output=cat", "--lines=1000")
        if (service["ActiveState"], service["InvocationID"]) != ("active", invocation):
            raise NodeError(f"the agent ended: {_last_line(log)}")
        states = re.findall(r"\] agent\.(started|running|silent)\b", log)
        # An old agent's last change of state may have left the journal.
        if states[-1] == "running" if states else not fresh:
            joined_s = joined_s or time.monotonic()
            if not fresh or time.monotonic() >= joined_s + STEADY_S:
                return
        elif time.monotonic() >= due_s:
            reasons = re.findall(r"\] (agent\.(?:silent|refused|turned_away)\b.*)", log)
            last = reasons[-1] if reasons else "the controller has not answered"
            raise NodeError(f"the agent follows no schedule after {wait_s:g} s: {last}")
        time.sleep(0.5)


def _findings() -> list[dict[str, Any]]:
    return list(json.loads(DOCTOR.read_text())["findings"]) if DOCTOR.exists() else []


def _service() -> dict[str, str]:
    shown = _run("systemctl", "show", "--property=ActiveState,InvocationID,UnitFileState", SERVICE)
    return {"InvocationID": "", "UnitFileState": "", **dict(re.findall(r"(?m)^(\w+)=(.*)", shown))}


def _attempt(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        cwd="/",  # as for the service, so that a relative path means the same
        timeout=COMMAND_LIMIT_S,
    )


def _run(*command: str) -> str:
    done = _attempt(*command)
    if done.returncode:
        raise NodeError(f"`{' '.join(command)}` failed: {_last_line(done.stderr)}")
    return done.stdout


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2] or "it printed nothing"


def main() -> None:
    # The request holds the node's key, which no_log keeps out of the node's journal.
    module = AnsibleModule(argument_spec={"request": {"type": "str", "required": True, "no_log": True}})
    request = json.loads(base64.b64decode(module.params["request"]))
    os.umask(0o022)
    try:
        if request["action"] in ("install", "remove"):
            try:  # held until this process ends
                fcntl.flock(os.open(UNIT.parent, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise NodeError("another `fairmesh deploy` is at work on it") from None
        answer = {"inspect": inspect, "install": install, "logs": logs, "remove": remove}[request["action"]](request)
    except (NodeError, OSError, subprocess.TimeoutExpired) as error:
        module.fail_json(msg=str(error), answer={"state": "failed", "detail": str(error)})
    module.exit_json(changed=answer["state"] in ("installed", "updated", "removed"), answer=answer)


if __name__ == "__main__":
    main()
