import csv
import json
import sys

import pytest

from fairmesh.figures.sheet import require_matplotlib
from fairmesh.studies.paper import paper_kinds
from fairmesh_agent.common.errors import FairmeshError, InputError


def test_one_command_sets_the_reported_values_the_method_and_the_optimum_side_by_side(fairmesh, tmp_path):
    done = fairmesh("paper", "--scenarios", 1, "--seeds", 2, "--jobs", 1, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    document = json.loads(done.stdout)
    lines = {(row["figure"], row["by"]): row for row in document["comparison"]}
    assert (document["meshes"], document["unproven"]) == (2, 0)
    assert lines["Jain's index, LMMBA", "method"]["reported"] == 0.72
    for figure in ("Total Mb/s, MBA", "Worst router's Mb/s, LMMBA"):
        assert lines[figure, "optimum"]["mean"] >= lines[figure, "method"]["mean"] - 1e-4
    for method in ("method", "optimum"):
        assert lines["Jain's index, MBA", method]["mean"] < lines["Jain's index, LMMBA", method]["mean"]
        assert 0 < lines["Share of MBA's total, LMMBA", method]["mean"] <= 1
    with (tmp_path / "runs.csv").open() as file:
        fairest = {row["ideal_min_mbps"] for row in csv.DictReader(file) if row["policy"] == "LMMBA optimum"}
    assert len(fairest) == 2, "each seed has a mesh of its own"
    for name in ("sorted-bandwidth", "total", "jain"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_lists_of_scenarios():
    assert paper_kinds("7, 1-3,2") == [1, 2, 3, 7]
    for wrong in ("", "0", "9", "4-2", "1-", "all"):
        with pytest.raises(InputError, match="scenarios 1 to 8"):
            paper_kinds(wrong)


def test_without_matplotlib_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(FairmeshError, match=r"fairmesh\[plots\]"):
        require_matplotlib()
