"""Plans judged by a checker and by optima that share no code with Fairmesh."""

import json
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("case", "allocator", "finder"),
    [
        ("paper-1a", "lmmba", "column-generation"),
        ("paper-2b", "mba", "greedy-weight"),
        ("paper-5a", "mmba", "column-generation"),
        ("paper-7b", "lmmba", "greedy-hops"),
        ("roofnet", "mmba", "greedy-hops"),
    ],
)
def test_plans_pass_the_outside_checker_and_never_beat_the_optimum(fairmesh, shared, tmp_path, case, allocator, finder):
    scenario, saved = shared / "cases" / f"{case}.json", tmp_path / "plan.json"
    planned = fairmesh("plan", scenario, "--allocator", allocator, "--mode-finder", finder, "--json")
    assert planned.returncode == 0, planned.stderr
    saved.write_text(planned.stdout)
    checked = subprocess.run([sys.executable, shared / "check.py", "plan", scenario, saved], capture_output=True)
    assert checked.returncode == 0, checked.stdout

    plan, answer = json.loads(planned.stdout), json.loads((shared / "cases" / "answers.json").read_text())[case]
    assert sorted(plan["unreachable"]) == sorted(answer["unreachable"])
    for part in ("ideal", "frame"):
        mbps = plan[part]["bandwidth_mbps"].values()
        assert min(mbps) <= answer["min_mbps"] + 1e-3
        assert sum(mbps) <= answer["mba_total_mbps"] + 1e-3
