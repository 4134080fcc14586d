import csv
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.studies.runner import SweepFolder, run_on_dask, run_sweep
from fairmesh.studies.sweep import Sweep
from fairmesh_agent.common.errors import FairmeshError, InputError

TABLES = ("runs.csv", "nodes.csv", "summary.csv")
RUNS = 24
LOOPBACK_ONLY = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def tables(folder):
    return {name: (folder / name).read_text() for name in TABLES}


def journal(folder):
    path = folder / "journal.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def wait_for(condition):
    deadline_s = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
    return found


@pytest.fixture(scope="module")
def command(tmp_path_factory, small_mesh):
    (path := tmp_path_factory.mktemp("mesh") / "mesh.json").write_text(json.dumps(small_mesh))
    return [
        *("sweep", path, "--policy", "lmmba", "--policy", "mmba,mode_finder=greedy-hops,p=2", "--slots", "10"),
        *("--vary", "nodes/*/radios=1,2", "--set", "nodes/*/up/kind=poisson", "--set", "nodes/*/up/mbps=2"),
        *("--seeds", "6", "--duration", "2"),
    ]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, fairmesh, command):
    folder = tmp_path_factory.mktemp("undisturbed")
    done = fairmesh(*command, "--jobs", 1, "--out", folder, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["runs"] == RUNS
    return folder


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two worker processes."""
    processes, contact = [], tmp_path / "scheduler.json"

    def launch(program, *arguments):
        line = [sys.executable, "-m", f"distributed.cli.dask_{program}", "--scheduler-file", contact, *LOOPBACK_ONLY]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        processes.append(subprocess.Popen([*line, *arguments], env=environment))

    try:
        launch("scheduler", "--port", "0")
        for name in "01":
            launch("worker", "--no-nanny", "--nthreads", "1", "--name", f"worker{name}")
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        yield json.loads(contact.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_summary_has_means_and_student_intervals_of_the_runs(undisturbed):
    runs = rows(undisturbed / "runs.csv")
    assert len(runs) == RUNS
    values = [float(row["mean_total_mbps"]) for row in runs[:6]]
    summary = next(row for row in rows(undisturbed / "summary.csv") if row["metric"] == "mean_total_mbps")
    mean, margin = statistics.fmean(values), 2.5706 * statistics.stdev(values) / 6**0.5
    assert margin > 0
    found = [float(summary[column]) for column in ("ci95_low", "mean", "ci95_high")]
    assert found == pytest.approx([mean - margin, mean, mean + margin], abs=1e-4)


def test_a_name_like_a_formula_stays_text(undisturbed):
    assert {"'=1+1", "mill"} <= {row["node"] for row in rows(undisturbed / "nodes.csv")}


def test_dask_gives_the_same_rows_though_a_worker_is_killed_midway(undisturbed, command, cluster, start, tmp_path):
    from distributed import Client

    address, (victim, survivor) = cluster
    folder = tmp_path / "out"
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=90)
        [place] = [place for place, pid in client.run(os.getpid).items() if pid == victim.pid]
        sweep = start("fairmesh", *command, "--scheduler", address, "--out", folder)
        wait_for(lambda: journal(folder))
        # Frozen first, so that it is sure to die in the middle of a run.
        victim.send_signal(signal.SIGSTOP)
        wait_for(lambda: client.processing()[place])
        assert len(journal(folder)) < RUNS
        victim.kill()
    assert sweep.wait(90) == 0
    assert tables(folder) == tables(undisturbed)
    assert survivor.pid in {int(row["pid"]) for row in rows(folder / "machines.csv")}


def test_a_lost_worker_ctrl_c_and_a_torn_journal_change_no_row(undisturbed, command, start, fairmesh, tmp_path):
    folder = tmp_path / "out"
    sweep = start("fairmesh", *command, "--jobs", 1, "--out", folder, stderr=subprocess.PIPE)
    first_pid = wait_for(lambda: journal(folder))[0]["machine"]["pid"]
    os.kill(first_pid, signal.SIGKILL)
    wait_for(lambda: journal(folder)[-1]["machine"]["pid"] != first_pid)
    workers = psutil.Process(sweep.pid).children(recursive=True)
    sweep.send_signal(signal.SIGINT)
    assert sweep.wait(30) == 130
    assert "Traceback" not in sweep.stderr.read()
    assert workers
    assert not any(worker.is_running() for worker in workers)
    kept = journal(folder)
    assert len(kept) < RUNS
    with (folder / "journal.jsonl").open("a") as file:
        file.write('{"run": 23, "sta')

    done = fairmesh(*command, "--jobs", 2, "--out", folder)
    assert f"holds {len(kept)} of the {RUNS} runs" in done.stderr
    assert tables(folder) == tables(undisturbed)
    assert len((folder / "journal.jsonl").read_text().splitlines()) == RUNS + 1


def test_a_failed_run_is_recorded_and_the_rest_go_on(fairmesh, mesh_file, tmp_path):
    folder = tmp_path / "out"
    done = fairmesh("sweep", mesh_file, "--vary", "network/loss=1,0", "--duration", 1, "--jobs", 1, "--out", folder)
    assert done.returncode == 1
    assert "1 of 2 runs failed" in done.stderr
    bad, good = rows(folder / "runs.csv")
    assert (bad["status"], bad["error"]) == ("failed", "the run ended before a plan took effect")
    assert float(good["planned_min_mbps"]) > 0
    assert rows(folder / "summary.csv")[0]["failed"] == "1"


def test_a_folder_is_refused_if_it_is_in_use_or_holds_anything_else(tmp_path, small_mesh):
    def definition(mesh=small_mesh, seeds=2):
        return Sweep({"mesh": Scenario.model_validate(mesh)}, {"lmmba": Policy()}, range(seeds)).definition()

    folder = tmp_path / "out"
    with closing(SweepFolder(folder, definition())), pytest.raises(InputError, match="another sweep is running"):
        SweepFolder(folder, definition())
    with pytest.raises(InputError, match=r"different sweep \(other seeds: 0 to 1\).*give --first 0 --seeds 2"):
        SweepFolder(folder, definition(seeds=1))
    with pytest.raises(InputError, match=r"different sweep \(other scenarios\)"):
        SweepFolder(folder, definition(small_mesh | {"nodes": small_mesh["nodes"][:3]}))
    with pytest.raises(InputError, match="holds other files"):
        SweepFolder(tmp_path, definition())
    SweepFolder(folder, definition()).close()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"policies": {"lmba": Policy(allocator="lmba")}}, "unknown allocator"),
        ({"attributes": {"nodes/*/radios": ("2", "0")}}, "radios=0"),
        ({"duration_s": float("nan")}, "--duration"),
        ({"chosen_warm_up_s": 1.0}, "--warm-up needs --duration"),
        ({"duration_s": 2.0, "chosen_warm_up_s": 2.0}, "less than the duration"),
        ({"seeds": range(10**6)}, "at most 200,000"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, changes, cause):
    sweep = Sweep(**{"scenarios": {"paper:1": 1}, "policies": {"lmmba": Policy()}, "seeds": range(2)} | changes)
    with pytest.raises(InputError, match=cause):
        run_sweep(sweep, tmp_path / "out", 1, pytest.fail, pytest.fail)
    assert not (tmp_path / "out").exists()


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(FairmeshError, match=r"fairmesh\[dask\]"):
        next(run_on_dask(iter(()), "tcp://127.0.0.1:0", pytest.fail))
