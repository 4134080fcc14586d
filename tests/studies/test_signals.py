"""Sweeps and comparisons of a scenario that sums power."""

import csv
import json

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.studies.comparison import compare_policies

MESH = {
    "radio": {"noise_dbm": -94, "rates": "802.11a"},
    "channels": [{"id": 1, "capacity_mbps": 54}],
    "nodes": [{"id": "g", "gateway": True}, {"id": "r"}],
    "signals": [{"from": "g", "to": "r", "dbm": -70}],
}


@pytest.mark.parametrize(("flags", "column"), [([], "planned_min_mbps"), (["--duration=3"], "delivered_min_mbps")])
def test_a_sweep_varies_the_margin(tmp_path, fairmesh, flags, column):
    (tmp_path / "mesh.json").write_text(json.dumps(MESH))
    flags = ["--vary=radio/margin_db=0,6", "--slots=10", "--jobs=1", *flags]
    assert fairmesh("sweep", tmp_path / "mesh.json", "--out", tmp_path / "out", *flags).returncode == 0
    with (tmp_path / "out" / "runs.csv").open(newline="") as file:
        assert [float(row[column]) for row in csv.DictReader(file)] == pytest.approx([0.9 * 54, 0.9 * 36], rel=0.02)


def test_a_comparison_gets_rated_plans_from_its_worker():
    policies = {name: Policy(allocator=name, slots=10) for name in ("mba", "lmmba")}
    for result in compare_policies(Scenario.model_validate(MESH), policies):
        assert result.error is None
        assert {cell.mbps for slot in result.plan.frame.slots for cell in slot} == {36}
