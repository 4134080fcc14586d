"""Tests here make network namespaces and run real programs in them, so they need root and some system packages."""

import fcntl
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from system import lacks, need


@pytest.fixture(scope="session", autouse=True)
def namespaces_allowed():
    need("curl", "ip", "iperf3", "nft", "ping", "ss", "tcpdump", "unshare")
    if os.geteuid() != 0:
        lacks("needs root, to make network namespaces")
    if not Path("/dev/net/tun").exists():
        lacks("needs /dev/net/tun")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        lacks("may not make namespaces here; a container needs CAP_SYS_ADMIN and CAP_NET_ADMIN")


@pytest.fixture(scope="module")
def fm_names():
    """The fm-* names are machine-wide, so a module that runs `emulate --netns` waits until they are free."""
    with (Path(tempfile.gettempdir()) / "fairmesh-netns-tests.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
