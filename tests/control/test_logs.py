"""Whatever becomes of a log or trace, no lease lapses."""

import fcntl
import json
import os
import resource
import signal
import subprocess
import time
from contextlib import suppress
from functools import partial

import pytest

from control.deployment import Deployment, until
from control.rig import chain
from fairmesh.control.operators.client import Operator

LEASE_S = 3
BUFFERED = {"PYTHONUNBUFFERED": ""}


class Mesh(Deployment):
    """The controller and agent "1" get `options_of(name)` for their Popen."""

    def __init__(self, start, folder, options_of, *flags):
        self._options_of = options_of
        super().__init__(start, folder, "--lease", LEASE_S, "--trace", folder / "trace", *flags, keyed=False)

    def _logged(self, name, *command, env=None, **options):
        options |= {"env": (env or {}) | BUFFERED}
        if name in ("controller", "1"):
            return self._start(*command, **options | self._options_of(name))
        return super()._logged(name, *command, **options)

    def make_both_log(self):
        self.controller.send_signal(signal.SIGHUP)
        self.agents[1].send_signal(signal.SIGHUP)

    def outlast_a_lease(self):
        end_s = time.monotonic() + LEASE_S + 1
        while time.monotonic() < end_s:
            self.make_both_log()
            nodes = self.status()["nodes"]
            assert not [node for node in nodes if "lease" in str(node["silent"])]
            time.sleep(0.1)
        assert [process.poll() for process in (self.controller, *self.agents)] == [None] * 4
        assert "lease has ended" not in self.log("0") + self.log("2")

    def trouble(self, name):
        return self.status()["troubles"].get(name, "")

    def stop(self):
        for process, number in ((self.controller, signal.SIGTERM), (self.agents[1], signal.SIGINT)):
            process.send_signal(number)
            assert process.wait(30) == 0
        assert "node.lost" not in self.folder.joinpath("trace").read_text()


class Fifo:
    """A log's pipe, whose reader can leave and come back."""

    def __init__(self, path):
        os.mkfifo(path)
        self.path, self.text = path, ""
        self.attach()
        self.writing = os.open(path, os.O_WRONLY)
        fcntl.fcntl(self.writing, fcntl.F_SETPIPE_SZ, 4096)

    def attach(self):
        self.reading = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)

    def read(self):
        with suppress(BlockingIOError):
            self.text += os.read(self.reading, 2**16).decode()
        return self.text

    def fill(self):
        fd = os.open(self.path, os.O_WRONLY | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            while True:
                os.write(fd, b"\n")
        os.close(fd)


@pytest.fixture
def fifos(tmp_path):
    made = {name: Fifo(tmp_path / f"{name}.fifo") for name in ("controller", "1")}
    yield made
    for fifo in made.values():
        os.close(fifo.reading)
        os.close(fifo.writing)


def test_a_reader_that_leaves_or_stalls_costs_only_lines(start, tmp_path, fifos):
    mesh = Mesh(start, tmp_path, lambda name: {"stderr": fifos[name].writing})
    for fifo in fifos.values():
        os.close(fifo.reading)
    mesh.outlast_a_lease()
    until(lambda: "Broken pipe" in mesh.trouble("log"))
    for fifo in fifos.values():
        fifo.attach()
        until(lambda fifo=fifo: "log.gap" in fifo.read())
        assert "Broken pipe" in fifo.text
        assert "lease has ended" not in fifo.text
    mesh.make_both_log()
    until(lambda: "SIGHUP" in fifos["1"].read())

    for fifo in fifos.values():
        fifo.fill()
    mesh.outlast_a_lease()
    until(lambda: "reader is not keeping up" in mesh.trouble("log"))
    mesh.stop()


def test_logs_and_traces_resume_after_a_full_disk(start, fairmesh, tmp_path):
    with (tmp_path / "controller.log").open("a") as one, (tmp_path / "1.log").open("a") as other:
        mesh = Mesh(start, tmp_path, lambda name: {"stderr": other if name == "1" else one})
    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
    for process, file in ((mesh.controller, "controller.log"), (mesh.agents[1], "1.log")):
        room_bytes = (tmp_path / file).stat().st_size + 20  # so that a line is cut
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (room_bytes, unlimited[1]))
    (tmp_path / "taken-0.txt").write_text("1")
    mesh.outlast_a_lease()
    until(lambda: all("File too large" in mesh.trouble(name) for name in ("log", "trace")))

    for process in (mesh.controller, mesh.agents[1]):
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, unlimited)
    until(lambda: "has gaps" in mesh.trouble("trace") and "log.gap" in mesh.log("1"))
    until(lambda: "trace.gap" in [line["event"] for line in mesh.radio_commands("1")])
    assert "lease has ended" not in mesh.log("1")
    mesh.stop()
    for name, last in (("controller", "controller.stopped"), ("1", "agent.stopped")):
        lines = mesh.log(name).splitlines()
        assert last in lines[-1]
        assert sum("log.gap" in line for line in lines) == 1
        assert all(line.count("Z [") == 1 for line in lines)
    events = [json.loads(line)["event"] for line in (tmp_path / "trace").read_text().splitlines()]
    assert "trace.gap" in events
    assert events[-1] == "run.end"
    assert (replayed := fairmesh("replay", tmp_path / "trace")).returncode == 0, replayed.stderr
    assert "lost lines" in replayed.stderr


@pytest.mark.parametrize("closed", [(0, 1, 2), (1,)])
def test_standard_streams_may_be_closed_at_the_start(start, tmp_path, closed):
    (scenario := tmp_path / "chain.json").write_text(chain(2).model_dump_json(exclude_none=True))
    endpoint = f"ipc://{tmp_path}/socket"
    closing = partial(os.closerange, closed[0], closed[-1] + 1)
    run = partial(start, preexec_fn=closing, stderr=subprocess.PIPE, env=BUFFERED)
    processes = [
        run("fairmesh", "controller", scenario, "--bind", endpoint, "--first-start", "--store", tmp_path / "store"),
        *(run("fairmesh-agent", "--controller", endpoint, "--profile", "emulated", "--node", node) for node in "01"),
    ]
    status = Operator(endpoint, timeout_s=60).status
    until(lambda: all(node["epoch"] for node in status()["nodes"]))
    for process in processes:
        assert all(os.path.samestat(os.stat(f"/proc/{process.pid}/fd/{fd}"), os.stat(os.devnull)) for fd in closed)  # noqa: PTH116
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=30)[1]
        assert process.returncode == 0


def test_discovery_says_that_it_ignores_sighup(start, tmp_path):
    (scenario := tmp_path / "chain.json").write_text(chain(2).model_dump_json(exclude_none=True))
    with (log := tmp_path / "log").open("w") as file:
        flags = "-o", tmp_path / "out.json", "--bind", "127.0.0.1:0"
        process = start("fairmesh", "discover", scenario, *flags, stderr=file, env=BUFFERED)
    until(lambda: "Waiting for" in log.read_text())
    until(lambda: process.send_signal(signal.SIGHUP) or "SIGHUP is ignored" in log.read_text())
    process.terminate()
    assert process.wait(30) == 130
