"""Each link's signal, rates and margin: the figures themselves, and their tables and plots."""

import json
import math
import random
import re
import statistics
from itertools import combinations

import pytest

from fairmesh.figures.layout import lay_out
from fairmesh.interference.budget import link_budgets
from fairmesh.model.plan import Cell, Frame
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import print_link_budgets
from fairmesh.results.wording import narrate

RADIO = {"noise_dbm": -90, "rates": [{"mbps": 6, "sinr_db": 5}, {"mbps": 54, "sinr_db": 23}]}
CHANNELS = [{"id": n, "capacity_mbps": 54} for n in (1, 2)]


def table_mesh(names, signals):
    nodes = [{"id": name, "gateway": not number} for number, name in enumerate(names)]
    signals = [dict(zip(("from", "to", "dbm", "channel"), signal, strict=False)) for signal in signals]
    return {"radio": RADIO, "channels": CHANNELS, "nodes": nodes, "signals": signals}


def test_a_links_margin_is_that_of_its_tightest_cell_which_need_not_have_its_least_sinr(capsys):
    signals = [("a", "b", -60), ("b", "a", -62), ("b", "a", -63, 2), ("c", "d", -50), ("c", "a", -80)]
    ab, cd = Cell("a", "b", 1, 0, 0), Cell("d", "c", 1, 0, 0)
    shared = (ab.at(6), cd.at(54))
    frame = Frame({}, (), 1000, 0, ((ab.at(54),), shared, (), shared, (Cell("b", "a", 2, 0, 0).at(54), cd.at(54))))
    links = link_budgets(Scenario.model_validate(table_mesh("abcd", signals)), frame)
    disturbed_dbm = 10 * math.log10(10**-9 + 10**-8)
    assert list(links) == [("a", "b"), ("c", "d")]
    link = links["a", "b"]
    assert [rate[:4] for rate in link.rates] == [(1, 54, 1, -62), (2, 54, 1, -63), (1, 6, 2, -62)]
    assert [rate.margin_db for rate in link.rates] == pytest.approx([5, 4, -62 - disturbed_dbm - 5])
    assert (link.signal_dbm, link.mean_mbps) == (-63, 30)
    assert (link.sinr_db, link.margin_db) == pytest.approx((-62 - disturbed_dbm, 4))
    assert links["c", "d"].margin_db == pytest.approx(-50 - disturbed_dbm - 23)

    print_link_budgets(links.values(), max_rows=1)
    assert re.search(r"a - b +54 \(2\), 6 \(2\) +1, 2 +-63.0 +17.6 +4.0\nand 1 more link", capsys.readouterr().out)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_of_signals_is_laid_out_like_the_place_where_it_was_measured(seed):
    draw = random.Random(seed)
    true = {str(n): (draw.uniform(0, 200), draw.uniform(0, 200)) for n in range(30)}
    metres = {(a, b): math.dist(true[a], true[b]) for a, b in combinations(true, 2)}
    signals = [(*ends, -20 - 30 * math.log10(m) + draw.gauss(0, 3)) for ends, m in metres.items()]
    points = lay_out(Scenario.model_validate(table_mesh(true, signals))).points
    assert statistics.correlation([*metres.values()], [math.dist(points[a], points[b]) for a, b in metres]) > 0.9


@pytest.mark.parametrize("placed", [0, 1, 2])
@pytest.mark.parametrize("dbm", [-120, -40])
def test_every_node_gets_a_place_of_its_own_whatever_the_signals(dbm, placed):
    mesh = table_mesh("abcde", [(a, b, dbm) for a, b in combinations("abcd", 2)])
    for number, node in enumerate(mesh["nodes"][:placed]):
        node |= {"x": 50 * number, "y": 0}
    points = lay_out(Scenario.model_validate(mesh)).points
    assert all(math.dist(a, b) > 0.1 for a, b in combinations(points.values(), 2))


@pytest.fixture(scope="module")
def rated(run, tmp_path_factory):
    pytest.importorskip("matplotlib")
    folder = tmp_path_factory.mktemp("rated")
    mesh = table_mesh(["gate", "$x$", "far"], [("gate", "$x$", -60), ("$x$", "far", -78)])
    (folder / "mesh.json").write_text(json.dumps(mesh))
    (folder / "plan.json").write_text(run("plan", folder / "mesh.json", "--slots", 20, "--json").out)
    return folder


@pytest.mark.parametrize(
    ("figure", "labels"),
    [
        ("links", {"$x$ - far", "Signal (dBm)", "Rate (Mb/s)", "6", "54", "Margin (dB)"}),
        ("signal", {"$x$", "Signal (dBm)"}),
        ("rate", {"Mean rate on the air (Mb/s)"}),
        ("margin", {"Margin (dB)"}),
        ("mesh", {"far", "Bandwidth (Mb/s)"}),
        ("frame", {"Slot (20 ms each). A turn is as tall as its rate, up to 54 Mb/s"}),
    ],
)
def test_a_plan_for_a_table_of_signals_is_drawn(run, rated, texts_of, figure, labels):
    done = run("plot", rated / "plan.json", "--figure", figure, "-o", image := rated / "figure.svg")
    assert done.code == 0, done.err
    assert labels <= set(texts_of(image))


def test_a_run_lists_its_links(run, rated):
    done = run("emulate", rated / "mesh.json", "--slots", 20, "--duration", 2, "--clock", "virtual")
    assert re.search(r"\$x\$ - far +6 \(\d+\) +[12, ]+ -78.0 +12.0 +7.0\n", done.out), done.err


def test_margins_are_refused_for_a_plan_by_ranges(run, files, tmp_path):
    pytest.importorskip("matplotlib")
    done = run("plot", files / "plan.json", "--figure", "margin", "-o", tmp_path / "figure.svg")
    assert (done.code, "a scenario with `radio`" in done.err) == (2, True)


def test_a_change_of_signal_is_narrated():
    line = narrate({"event": "scenario.event", "do": "link", "a": "a", "b": "b", "dbm": -80.0, "channel": 2})
    assert line == "the emulated air now carries a signal of -80 dBm between a and b on channel 2"
