import csv
import json
import re
import struct
import sys

import pytest

from fairmesh.control.actions import PlanActive
from fairmesh.figures.history import history_of_trace
from fairmesh.formats.files.source import Source
from fairmesh.formats.plan import read_if_plan
from fairmesh.model.policy import Policy
from fairmesh.results.recorder import Recorder
from fairmesh.studies.read_tables import read_sweep_table

pytest.importorskip("matplotlib")


@pytest.mark.parametrize(
    ("file", "flags", "labels", "has_names"),
    [
        ("plan.json", [], {"East (m)", "Bandwidth (Mb/s)", "Gateway"}, True),
        ("plan.json", ["--figure", "frame"], {"Slot (20 ms each)", "Channel 6"}, True),
        ("summary.json", [], {"Planned", "Delivered", "Bandwidth (Mb/s)"}, True),
        ("results.json", ["--figure", "routers"], {"Time (s)", "Delivered (Mb/s)"}, True),
        ("trace.jsonl", [], {"Total (Mb/s)", "Delivered", "A channel is taken", "lmmba"}, False),
        ("trace.jsonl", ["--figure", "spectrum"], {"Channel 6", "Nodes that lack it"}, False),
        ("sweep", [], {"Radios per node", "Planned minimum (Mb/s)", "mba"}, False),
        ("sweep/summary.csv", ["--metric", "ideal_jain", "--against", "policy"], {"Jain's index, ideal"}, False),
        (
            "sweep",
            ["--metric", "ideal_jain", "--title", "$a$ <b>", "--ylabel", "Fairness", "--label", "mba=Sum, a=0"],
            {"$a$ <b>", "Fairness", "Sum, a=0", "lmmba"},
            False,
        ),
        ("sweep/nodes.csv", ["--label", "nodes/*/radios=Cards", "--xlabel", "Rate"], {"Cards: 2", "Rate"}, False),
        ("plan.json", ["--title", "Yard", "--xlabel", "x (m)", "--label", "gate=Hub"], {"Yard", "x (m)", "Hub"}, True),
        ("sweep/nodes.csv", [], {"Radios per node: 2", "lmmba"}, False),
    ],
)
def test_each_figure_has_its_units_and_shows_names_as_text(
    run, files, texts_of, shown_names, tmp_path, monkeypatch, file, flags, labels, has_names
):
    monkeypatch.setattr("fairmesh.figures.sheet._system_fonts", list)  # slow to embed, and SVG does without
    done = run("plot", files / file, *flags, "-o", image := tmp_path / "figure.svg")
    assert done.code == 0, done.err
    texts = {text.rsplit(" / ", 1)[0] for text in texts_of(image)}
    assert labels | set(shown_names if has_names else ()) <= texts
    assert "<img" not in image.read_text()
    assert "data:font/woff" in image.read_text()


@pytest.mark.parametrize("kind", ["svg", "pdf", "png"])
def test_the_same_input_gives_the_same_bytes_whatever_the_date_and_the_users_settings(
    run, files, tmp_path, monkeypatch, kind
):
    import matplotlib

    words = "plot", files / "trace.jsonl", "--figure", "spectrum", "--width", "10.16", "-o"
    run(*words, first := tmp_path / f"first.{kind}")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1000000000")
    with matplotlib.rc_context({"font.size": 20, "pdf.fonttype": 3}):
        run(*words, second := tmp_path / f"second.{kind}")
    image = first.read_bytes()
    assert image == second.read_bytes()
    if kind == "pdf":
        assert b"/FontFile2" in image
        assert b"/Type3" not in image
        assert re.search(rb"/MediaBox \[ 0 0 288 ", image)
    elif kind == "png":
        assert struct.unpack(">I", image[16:20]) == (1200,)


def test_a_character_that_no_font_has_is_spelled_out_with_a_note(run, files, tmp_path, monkeypatch):
    monkeypatch.setattr("fairmesh.figures.sheet._system_fonts", list)
    done = run("plot", files / "summary.json", "-o", tmp_path / "figure.pdf")
    assert (done.code, "no font here has 京北塔" in done.err) == (0, True)


@pytest.mark.parametrize(
    ("file", "flags", "cause"),
    [
        ("mesh.json", [], "fairmesh plan --json"),
        ("absent", [], "cannot be read"),
        (".", [], "not the folder of a finished sweep"),
        ("plan.json", ["--figure", "fram"], "did you mean 'frame'"),
        ("plan.json", ["--metric", "jain"], "is for sweeps"),
        ("plan.json", ["--width", "nan"], "--width must be"),
        ("plan.json", ["-o", "figure.jpg"], "must end in"),
        ("sweep", ["--against", "radios"], "has no column 'radios'"),
        ("sweep", ["--label", "lmba=Fair"], "did you mean 'lmmba'"),
        ("sweep", ["--label", "lmmba"], "write NAME=TEXT"),
        ("sweep", ["--ylabel", "Rate"], "give one for each of 'Planned minimum (Mb/s)', "),
        ("sweep/machines.csv", [], "has no results"),
    ],
)
def test_bad_input_is_one_line_and_the_old_figure_stays(run, files, tmp_path, file, flags, cause):
    (image := tmp_path / "figure.svg").write_text("old")
    done = run("plot", files / file, "-o", image, *flags)
    assert (done.code, done.err.count("\n"), cause in done.err) == (2, 1, True), done.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_damaged_run_is_refused_with_the_place(run, files, tmp_path):
    saved = json.loads((files / "results.json").read_text())
    saved["nodes"][2]["throughput_mbps"] = "much"
    (damaged := tmp_path / "results").write_text(json.dumps(saved))
    done = run("plot", damaged, "-o", tmp_path / "figure.svg")
    assert (done.code, "throughput_mbps: must be a number" in done.err) == (2, True), done.err


def test_without_matplotlib_one_line_says_what_to_install(run, files, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = run("plot", files / "plan.json", "-o", tmp_path / "figure.svg")
    assert (done.code, done.err) == (1, "error: figures need Matplotlib: pip install 'fairmesh[plots]'\n")


def test_a_trace_gives_the_runs_own_figures(files):
    history = history_of_trace(files / "trace.jsonl", pytest.fail)
    summary = json.loads((files / "summary.json").read_text())
    for node, mbps in summary["mean_mbps"].items():
        mbit = sum(sample.mbps[node] * (sample.until_s - sample.from_s) for sample in history.samples)
        assert mbit / 2 == pytest.approx(mbps)
    assert history.plans[-1].total_mbps == pytest.approx(sum(summary["plans"][-1]["planned_mbps"].values()))
    assert history.losses[-1] == (pytest.approx(1, abs=0.1), 6, 7)


def test_a_real_controllers_trace_shows_what_was_planned_and_no_delivery(run, files, texts_of, tmp_path):
    plan, scenario = read_if_plan(files / "plan.json")
    recorder = Recorder(trace := tmp_path / "trace", scenario, Policy())
    recorder.record(PlanActive(1, plan.allocator, plan))
    recorder.close()
    done = run("plot", trace, "-o", image := tmp_path / "figure.svg")
    assert done.code == 0, done.err
    assert {"Planned", "Delivered"} & set(texts_of(image)) == {"Planned"}


def test_a_sweeps_tables_agree_also_when_a_spreadsheet_has_saved_one(files, tmp_path):
    def estimates(path):
        table = read_sweep_table(Source.read(path, 10**6))
        found = table.estimates("planned_total_mbps", ("policy", "nodes/*/radios"))
        return {key: estimate.mean for key, estimate in found.items()}

    with (files / "sweep/runs.csv").open(newline="") as file:
        rows = [[cell.replace(".", ",") for cell in row] for row in csv.reader(file)]
    with (resaved := tmp_path / "runs.txt").open("w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";").writerows([["My sweep"], [], *rows])
    expected = estimates(files / "sweep/summary.csv")
    assert len(expected) == 4
    assert estimates(files / "sweep/runs.csv") == estimates(resaved) == pytest.approx(expected)
