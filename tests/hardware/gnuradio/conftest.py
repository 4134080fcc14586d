"""These tests run the example flowgraph in the system's own GNU Radio."""

import subprocess
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from fairmesh_agent.hardware.drivers.gnuradio import GnuRadioDriver
from system import lacks

SYSTEM_PYTHON = "/usr/bin/python3"


@pytest.fixture(scope="session")
def system_python():
    """The command of the Python that has GNU Radio."""
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run([SYSTEM_PYTHON, "-c", "import gnuradio.gr"]).returncode:
        lacks("needs GNU Radio: run `make test-hardware`")
    return [SYSTEM_PYTHON, "-B"]


@pytest.fixture
def air():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture
def flowgraph(system_python, checkout, air):
    """Start a node's flowgraph: `flowgraph("a", "--snr-db=0")` gives a Popen once it is ready."""
    with ExitStack() as stack:

        def launch(node, *flags, through=()):
            sockets = [f"--to-flowgraph=ipc://{air}/{node}.in", f"--from-flowgraph=ipc://{air}/{node}.out"]
            script = checkout / "examples/gnuradio/flowgraph.py"
            command = [*system_python, *through, script, "--radio=air", f"--air={air}", *sockets, *flags]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            assert "ready\n" in iter(process.stdout.readline, "")
            return process

        yield launch


@pytest.fixture
def driver(air):
    """Open the driver of a node's flowgraph. Its latency is generous, so that a busy machine drops no frame."""
    with ExitStack() as stack:

        def open_driver(node, **settings):
            endpoints = f"ipc://{air}/{node}.in", f"ipc://{air}/{node}.out"
            return stack.enter_context(
                closing(GnuRadioDriver(*endpoints, **{"latency_s": 2, "timeout_s": 10} | settings))
            )

        yield open_driver
