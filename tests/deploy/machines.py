"""Nodes with their own network, processes and files, each booted by a real systemd that starts a real sshd.

They hang on a bridge in one more namespace, where the operator and the controller run. No route leads out of it, so
the only SSH servers within reach are these.
"""

import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from system import lacks

HUB = "192.0.2.1"
_BARE = "[Unit]\nDefaultDependencies=no\n"
_UNITS = {
    "sysinit.target": _BARE,
    "basic.target": _BARE,
    "multi-user.target": _BARE + "Wants=systemd-journald.service sshd.service\n",
    "systemd-journald.socket": _BARE
    + "[Socket]\nListenStream=/run/systemd/journal/stdout\nListenDatagram=/run/systemd/journal/socket\n"
    + "PassCredentials=yes\n",
    "systemd-journald.service": _BARE
    + "Requires=systemd-journald.socket\nAfter=systemd-journald.socket\n"
    + "[Service]\nType=notify\nStandardOutput=null\nExecStart=/lib/systemd/systemd-journald\n",
    "sshd.service": _BARE
    + "After=systemd-journald.service\n[Service]\nExecStart=/usr/sbin/sshd -De -f /etc/test/sshd\n",
}
_SSHD = "HostKey /etc/test/host\nAuthorizedKeysFile /etc/test/user.pub\nPasswordAuthentication no\nUsePAM yes\n"


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def until(condition, what, limit_s=60):
    due_s = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < due_s, f"waited in vain for {what}"
        time.sleep(0.1)
    return result


def new_key(path):
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path)
    return Path(f"{path}.pub").read_text()


class Network:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        self._holder = stack.enter_context(subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert self._holder.stdout.readline()
        self.inside = ["nsenter", f"--net=/proc/{self._holder.pid}/ns/net"]
        for step in ("link set lo up", "link add hub up type bridge", f"address add {HUB}/24 dev hub"):
            run(*self.inside, "ip", *step.split())
        new_key(folder / "user")
        self.known_hosts, self.ssh_config = folder / "known_hosts", folder / "ssh {{ config }} $HOME"
        self.known_hosts.touch()
        self.ssh_config.write_text(
            f"IdentityFile {folder}/user\nIdentityAgent none\nUserKnownHostsFile {self.known_hosts}\n"
            "GlobalKnownHostsFile none\nUser root\nStrictHostKeyChecking no\n"  # which `deploy` must overrule
        )


class Machine:
    def __init__(self, network, number):
        self.address = f"192.0.2.{10 + number}"
        own = network.folder / f"machine{number}"
        (own / "etc/test").mkdir(parents=True)
        (own / "units").mkdir()
        for name, text in _UNITS.items():
            (own / "units" / name).write_text(text)
        (own / "etc/test/sshd").write_text(_SSHD)
        (own / "etc/machine-id").write_text("1234" * 8 + "\n")  # as on boards that were cloned from one image
        shutil.copy(network.folder / "user.pub", own / "etc/test")
        self.host_key = new_key(own / "etc/test/host")
        with network.known_hosts.open("a") as known:
            known.write(f"{self.address} {self.host_key}")

        group = _new_control_group(f"fairmesh-test-{os.getpid()}-{number}")
        network.stack.callback(until, lambda: _removed(group), "the node's processes to end")
        command = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', group, "setpriv", "--pdeathsig=KILL"]
        command += ["unshare", "--net", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--kill-child"]
        command += [Path(__file__).with_name("boot-node"), own]
        self._parent = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, umask=0o022)
        network.stack.enter_context(self._parent)
        network.stack.callback(self._parent.send_signal, signal.SIGKILL)
        self.pid = until(self._systemd, "systemd to start")

        peer = ["peer", "name", "eth0", "netns", self.pid]
        run(*network.inside, "ip", "link", "add", f"port{number}", "up", "master", "hub", "type", "veth", *peer)
        for step in ("link set lo up", "link set eth0 up", f"address add {self.address}/24 dev eth0"):
            self.run("ip", *step.split())
        until(lambda: self.run("ss", "-Hltn", "sport = 22"), "sshd to listen")

    def _systemd(self):
        if self._parent.poll() is not None:
            lacks("cannot boot systemd in namespaces here; that takes overlayfs, and CAP_SYS_ADMIN in a container")
        children = Path(f"/proc/{self._parent.pid}/task/{self._parent.pid}/children").read_text().split()
        return next((pid for pid in children if Path(f"/proc/{pid}/comm").read_text() == "systemd\n"), None)

    def run(self, *command):
        return run("nsenter", "--all", "--target", self.pid, *command)

    def path(self, name):
        return Path(f"/proc/{self.pid}/root{name}")

    def service(self, name):
        return self.run("systemctl", "show", "--value", "--property", name, "fairmesh-agent").strip()


def _new_control_group(name):
    """systemd needs a group to itself. It goes below the test's own."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    for root in (mount[1] for mount in mounts if mount[2] == "cgroup2"):
        with suppress(OSError):
            Path(root, own, name).mkdir()
            return Path(root, own, name)
    return lacks("needs a cgroup2 file system that it may write to, for systemd")


def _removed(group):
    with suppress(OSError):
        for folder, _, _ in os.walk(group, topdown=False):
            Path(folder).rmdir()
    return not group.exists()
