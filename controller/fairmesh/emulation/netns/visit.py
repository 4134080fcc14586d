"""Runs a user's program on a host of the running emulation, for `fairmesh exec`."""

import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from fairmesh.emulation.netns import linux
from fairmesh.emulation.netns.hosts import Host
from fairmesh.emulation.netns.namespaces import HOSTS_FILE, SYSTEM_HOSTS_FILE, running_hosts
from fairmesh_agent.common.errors import FairmeshError, InputError, suggest

_PROXY_VARIABLES = ("http_proxy", "https_proxy", "ftp_proxy", "all_proxy")


class CommandError(FairmeshError):
    """A command could not be started. The exit code is the one that a shell would give."""

    def __init__(self, program: str, error: OSError) -> None:
        missing = isinstance(error, FileNotFoundError)
        super().__init__(f"{program}: {'command not found' if missing else error.strerror}")
        self.exit_code = 127 if missing else 126


def exec_on_host(name: str, command: Sequence[str], wait_s: float) -> NoReturn:
    """Replace this process with the command, so that its signals, terminal and exit code are the command's."""
    linux.require_root("`fairmesh exec`")
    linux.enter(_find(name, running_hosts(wait_s)).namespace)
    linux.keep_mounts_private()
    with suppress(FileNotFoundError):
        linux.mount_file(HOSTS_FILE, SYSTEM_HOSTS_FILE)
    with suppress(OSError):  # some containers forbid it, and few programs look there
        linux.mount_sysfs()
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, which the command would inherit
        signal.signal(number, signal.SIG_DFL)
    # A proxy cannot be reached from here, and would take the mesh's traffic if it could.
    environment = {key: value for key, value in os.environ.items() if key.lower() not in _PROXY_VARIABLES}
    try:
        os.execvpe(command[0], list(command), environment)
    except OSError as error:
        raise CommandError(command[0], error) from None


def _find(name: str, hosts: Sequence[Host]) -> Host:
    by_label = {host.label: host for host in hosts}
    if host := by_label.get(name) or next((host for host in hosts if host.node == name), None):
        return host
    raise InputError(f"the running emulation has no node {name!r}; {suggest(name, by_label)}")
