"""Runs the playbook. Ansible sees only the listed hosts, under names of ours, and none of the user's settings."""

import base64
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fairmesh.deploy.hosts import Host
from fairmesh_agent.common.errors import FairmeshError

_PLAYBOOK = Path(__file__).with_name("playbook")
# ssh keeps the first value of an option, so its configuration files cannot loosen these.
_SSH_OPTIONS = (
    "StrictHostKeyChecking=yes",
    "NoHostAuthenticationForLocalhost=no",
    "BatchMode=yes",
    "ForwardAgent=no",
    "ServerAliveInterval=10",
    "ControlMaster=auto",
    "ControlPersist=60s",
)
_SETTINGS = {
    "STDOUT_CALLBACK": "fairmesh_lines",
    "INVENTORY_ENABLED": "yaml",
    "INVENTORY_UNPARSED_FAILED": "true",
    "HOST_KEY_CHECKING": "true",
    "PIPELINING": "true",
    "SSH_USETTY": "false",
    "SSH_TRANSFER_METHOD": "piped",  # Dropbear has no SFTP
    "REMOTE_TMP": "/tmp",  # the default would stay behind in the user's home
    "FORKS": "16",
    "TIMEOUT": "20",
    "NOCOLOR": "true",
}


@dataclass(frozen=True)
class Job:
    """A request for playbook/library/fairmesh_node.py. `archive` is copied to the node first."""

    host: Host
    request: dict[str, Any]
    sudo: bool = False
    archive: Path | None = None


@dataclass(frozen=True)
class Runner:
    folder: Path
    """A private folder, which goes when the runner does."""
    ssh_config: Path | None
    sudo_password: str | None

    def run(self, jobs: Sequence[Job], in_turn: bool = False) -> Iterator[tuple[Host, dict[str, Any]]]:
        """Yield each node's answer as it comes. `in_turn`, the nodes after one that fails are not visited."""
        if not jobs:
            return
        inventory, errors = self.folder / "inventory.yml", self.folder / "errors"
        inventory.write_text(self._inventory(jobs, "in_turn" if in_turn else "together"), encoding="utf-8")
        command = [sys.executable, "-P", "-m", "ansible", "playbook", "-i", inventory, _PLAYBOOK / "nodes.yml"]
        waiting, failed = {f"n{number}": job.host for number, job in enumerate(jobs)}, False
        with (
            errors.open("wb") as stderr,
            subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=self._environment(),
            ) as ansible,
        ):
            try:
                for line in ansible.stdout or ():
                    if line.startswith(b'{"host":'):
                        told = json.loads(line)
                        failed |= told["answer"]["state"] in ("failed", "unreachable")
                        yield waiting.pop(told["host"]), told["answer"]
            except BaseException:
                ansible.terminate()
                raise
        if waiting and not (in_turn and failed):
            cause = " ".join(errors.read_text(errors="replace").split())[-500:]
            raise FairmeshError(f"Ansible ended with status {ansible.returncode} before it was done: {cause}")

    def _inventory(self, jobs: Sequence[Job], group: str) -> str:
        lines = [f"{'together' if group == 'in_turn' else 'in_turn'}: {{}}", f"{group}:", "  hosts:"]
        for number, job in enumerate(jobs):
            variables = {
                "ansible_connection": "ssh",
                "ansible_host": job.host.name,
                "ansible_user": job.host.user,
                "ansible_port": job.host.port,
                "ansible_python_interpreter": job.host.settings.python,
                "ansible_ssh_common_args": self.ssh_config and shlex.join(["-F", str(self.ssh_config)]),
                "ansible_become": job.sudo,
                "ansible_become_password": self.sudo_password,
                "archive": job.archive and str(job.archive),
                "request": base64.b64encode(json.dumps(job.request).encode()).decode(),
            }
            lines.append(f"    n{number}:")
            for name, value in variables.items():
                if value is not None:  # Ansible expands no template in what is marked unsafe
                    tag = "!unsafe " if isinstance(value, str) else ""
                    lines.append(f"      {name}: {tag}{json.dumps(value, ensure_ascii=False)}")
        return "\n".join(lines) + "\n"

    def _environment(self) -> dict[str, str]:
        (configuration := self.folder / "ansible.cfg").touch()
        settings = _SETTINGS | {
            "CONFIG": str(configuration),
            "HOME": str(self.folder),
            "CALLBACK_PLUGINS": str(_PLAYBOOK / "callback_plugins"),
            "SSH_ARGS": " ".join(f"-o {option}" for option in _SSH_OPTIONS),
            "SSH_CONTROL_PATH_DIR": str(self.folder / "ssh"),
        }
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_")}
        # Ansible refuses to start in a locale that is missing or not UTF-8.
        locale = {"LC_ALL": "C.UTF-8"} if sys.platform == "linux" else {}
        return inherited | locale | {f"ANSIBLE_{name}": value for name, value in settings.items()}


@contextmanager
def running(ssh_config: Path | None, sudo_password: str | None) -> Iterator[Runner]:
    # Not under $TMPDIR: a socket's path must be short, and Ansible expands variables in the paths of its settings.
    with tempfile.TemporaryDirectory(prefix="fairmesh-", dir="/tmp") as folder:
        try:
            yield Runner(Path(folder), ssh_config, sudo_password)
        finally:
            for socket in Path(folder).glob("ssh/*"):
                subprocess.run(["ssh", "-F", "none", "-S", str(socket), "-O", "exit", "node"], capture_output=True)
