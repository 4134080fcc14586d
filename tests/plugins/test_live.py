"""Plugins, dry runs and rollbacks on a controller that runs as a process."""

import json
import subprocess
import sys
from itertools import groupby

import pytest

from control.deployment import Deployment, until
from fairmesh.control.operators.client import Operator
from fairmesh_agent.common.errors import FairmeshError, InputError

MINE = """
from fairmesh.planning.policies.allocators import Mba

class Capped(Mba):
    def allocate(self, problem):
        for bandwidth in problem.bandwidth.values():
            problem.require(bandwidth <= {})
        super().allocate(problem)
"""


def operator_of(mesh):
    return Operator(mesh.endpoint, timeout_s=30, key=mesh.keys["admin"])


@pytest.mark.long
def test_the_example_package_is_built_installed_and_swapped_in_while_the_controller_runs(
    start, tmp_path, checkout, fairmesh
):
    mesh = Deployment(start, tmp_path)
    with pytest.raises(InputError, match="unknown allocator 'guaranteed-share'"):
        operator_of(mesh).set_policy({"allocator": "guaranteed-share"})

    build = ["build", "--no-isolation", "--wheel", "--outdir", tmp_path / "dist", checkout / "examples/plugin"]
    subprocess.run([sys.executable, "-m", *build], check=True, cwd=tmp_path)
    install = ["pip", "install", "--no-index", "--no-deps", "--target", tmp_path, *tmp_path.glob("dist/*.whl")]
    subprocess.run([sys.executable, "-m", *install], check=True)

    swap = fairmesh("policy", "set", "guaranteed-share", "fraction=0.3", env=mesh.env)
    assert swap.returncode == 0, swap.stderr
    plan = until(lambda: mesh.proven("guaranteed-share"))
    # Two channels of 10 Mb/s carry a + 2b <= 20, so the max-min share is 20/3.
    assert plan["ideal_mbps"] == pytest.approx({"1": 16, "2": 2}, rel=1e-3)
    listing = fairmesh("policy", "list", env=mesh.env).stdout
    assert any(line.split()[:3] == ["allocator", "guaranteed-share", "yes"] for line in listing.splitlines())
    assert "fraction=0.3" in listing
    (tmp_path / "yard.txt").write_text("roof -> shed\n\nshed->well\n")
    planned = fairmesh(
        "plan", tmp_path / "yard.txt", "--gateway=roof", "--allocator=least-delay", env={"PYTHONPATH": str(tmp_path)}
    )
    assert planned.returncode == 0 and "well" in planned.stdout, planned.stderr


def test_a_file_is_reloaded_and_a_broken_edit_leaves_the_old_code_in_force(start, tmp_path):
    file, stranger = tmp_path / "mine.py", tmp_path / "stranger.py"
    file.write_text(MINE.format(1))
    stranger.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n" + MINE.format(1))
    mesh = Deployment(start, tmp_path, "--plugin", file)
    operator = operator_of(mesh)

    def await_ideal(mbps):
        until(lambda: (plan := mesh.status()["plan"])["status"] == "optimal" and plan["ideal_mbps"] == mbps)

    for cap_mbps in (1, 2):
        file.write_text(MINE.format(cap_mbps))
        operator.set_policy({"allocator": "capped"})
        await_ideal(pytest.approx({"1": cap_mbps, "2": cap_mbps}))
    for edit, message in {
        "(": "mine.py, line",
        "1 / 0": r"ZeroDivisionError.*mine.py, line \d+, in Capped.allocate",
    }.items():
        file.write_text(MINE.format(edit))
        with pytest.raises(FairmeshError, match=message):
            operator.set_policy({"allocator": "capped"})
    mesh.agents[2].terminate()
    await_ideal(pytest.approx({"1": 2}))
    operator.rollback()
    await_ideal(pytest.approx({"1": 1}))

    for changes in (
        {"allocator": str(stranger)},
        {"allocator": "stranger:Capped"},
        {"plugin": str(stranger)},
        {"_own": str(stranger)},
    ):
        with pytest.raises(InputError):
            operator.set_policy(changes)
    assert not (tmp_path / "ran").exists()
    file.unlink()
    assert operator.set_policy({"allocator": "mmba"})["policy"]["allocator"] == "mmba"


def test_a_dry_run_foretells_a_swap_and_a_stuck_one_holds_up_nothing(start, tmp_path, fairmesh):
    trace = tmp_path / "run.jsonl"
    trace.write_text("an earlier run\n")
    mesh = Deployment(start, tmp_path, "--trace", trace)
    before = mesh.status()["plan"]
    shown = fairmesh("policy", "set", "mba", "--dry-run", env=mesh.env).stdout
    assert "1 would gain and 1 would lose" in shown
    assert mesh.status()["plan"] == before
    assert fairmesh("policy", "rollback", env=mesh.env).returncode == 2

    start("fairmesh", "policy", "set", "hangs", "time_limit_s=300", "--dry-run", env=mesh.env)
    until((tmp_path / "pid").exists)
    foretold = {row[0]: float(row[2]) for row in map(str.split, shown.splitlines()) if row and row[0] in "12"}
    swapped = operator_of(mesh).set_policy({"allocator": "mba"})
    assert swapped["plan"]["bandwidth_mbps"] == pytest.approx(foretold, abs=1e-3)
    assert "lmmba with" in fairmesh("policy", "rollback", env=mesh.env).stdout
    mesh.controller.terminate()
    assert mesh.controller.wait(30) == 0

    lines = [json.loads(line) for line in trace.read_text().splitlines()]
    assert (lines[0]["event"], len(lines[0]["mesh"]["nodes"]), lines[-1]["event"]) == ("run.start", 3, "run.end")
    jobs = [line for line in lines if line["event"] == "planning.started"]
    assert [name for name, _ in groupby(job["policy"]["allocator"] for job in jobs)] == ["lmmba", "mba", "lmmba"]
    assert jobs[-1]["free"] == {node: [1, 2] for node in "012"}
    assert jobs[-1]["previous"] in [line.get("digest") for line in lines]
    assert (tmp_path / "run.1.jsonl").read_text() == "an earlier run\n"
