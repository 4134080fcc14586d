import gzip
import json
from datetime import datetime, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fairmesh.formats import read_scenario
from fairmesh.formats.files.limits import MAX_SCENARIO_BYTES
from fairmesh_agent.common.errors import InputError

COLUMNS = "datetime,src,dst,channel,mean_rssi,pdr,tx_count"
ROUND_S = 600


def k7(rows, channels=(11, 12)):
    """Each row is a time in seconds, a sender, a receiver, a channel and a ratio."""
    start = datetime.fromisoformat("2018-01-11 16:32:22")
    lines = [f"{start + timedelta(seconds=t)},{a},{b},{channel},-70.5,{pdr},100" for t, a, b, channel, pdr in rows]
    return "\n".join([json.dumps({"location": "lab", "channels": list(channels)}), COLUMNS, *lines, ""])


def both_ways(a, b, channel, *ratios):
    """A sample in each round from each end. None leaves the row out."""
    rows = [(n * ROUND_S, pdr) for n, pdr in enumerate(ratios) if pdr is not None]
    return [(t, *ends, channel, pdr) for t, pdr in rows for ends in ((a, b), (b, a))]


def deliveries(scenario):
    return {"".join(sorted(link.a + link.b)): link.delivery for link in scenario.links}


def changes(scenario):
    return [
        (event.at_s, "".join(sorted(event.a + event.b)), event.channel, event.delivery) for event in scenario.events
    ]


@pytest.fixture
def trace(read):
    return lambda content, name="lab.k7", **options: read(content, name, gateways="0", **options)


PAIR = k7([(0, 0, 1, 11, 0.9), (5, 1, 0, 11, 0.6), (10, 0, 1, 12, 1.0), (15, 1, 0, 12, 1.0)])


def test_a_link_delivers_by_channel_what_its_worse_direction_does(trace, notices):
    scenario = trace(PAIR)
    assert deliveries(scenario) == {"01": {11: 0.6, 12: 1.0}}
    assert scenario.links[0].capacity_mbps is None
    assert [(c.id, c.capacity_mbps, c.frequency_mhz) for c in scenario.channels] == [(11, 0.25, 2405), (12, 0.25, 2410)]
    assert [(node.id, node.radios) for node in scenario.nodes] == [("0", 1), ("1", 1)]
    assert all(words in "\n".join(notices) for words in ("worse direction", "0.25 Mb/s", "mean over the trace"))


@pytest.mark.parametrize(
    "text",
    [
        PAIR.replace("\n", "\r\n"),
        "\ufeff" + PAIR,
        "# Our lab\n\n" + PAIR,
        "\n".join(['"{""location"": ""lab"""," ""channels"": [11", 12]},,,,', *PAIR.split("\n")[1:]]),
        PAIR.replace("-11 16", "-11T16").replace(":22,", ":22.0,"),
        PAIR.replace("-11 16:32:", "-11_16.32."),
        PAIR.replace(",channel,", ",channels,").replace(",11,", ",[11],").replace(",12,", ",[12],"),
        PAIR.replace(",100\n", "\n"),
        PAIR.replace(",0,1,", ",0.0,[1],"),
        PAIR.replace("1.0,", "1.01,"),
        PAIR.replace('"channels": [11, 12]', '"channel_count": 2'),
        PAIR + "2018-01-11 16:40:00,0,,11,-70,0.1,100\n2018-01-11 16:40:00,0,[1;2],11,-70,0.1,100\n",
        PAIR + "2018-01-11 16:40:00,0,1,11,,,100\n\n",
        PAIR + "2018-01-11 16:32:22,0,1,11-12,-70,0.2,100\n",
        "\n".join([PAIR.split("\n")[0], *(",".join(line.split(",")[::-1]) for line in PAIR.split("\n")[1:])]),
        PAIR.replace(",", ";").replace("; ", ", ").replace("0.6", "0,6"),
    ],
)
def test_every_version_of_the_format_gives_the_same_mesh(trace, text):
    assert text != PAIR
    assert trace(text) == trace(PAIR)


def test_gzip_is_known_by_content_and_for_any_format(trace):
    assert trace(gzip.compress(PAIR.encode()), "lab.k7.gz") == trace(gzip.compress(PAIR.encode())) == trace(PAIR)
    table = "from,to,delivery\n0,1,0.5\n"
    assert trace(gzip.compress(table.encode()), "lab.csv.gz") == trace(table, "lab.csv")


def test_a_damaged_or_huge_archive_is_refused(refusal):
    assert "cut short" in refusal(gzip.compress(PAIR.encode())[:-12], "lab.k7.gz")
    assert "unpacks to more than the limit of 32 MiB" in refusal(gzip.compress(b"\n" * (MAX_SCENARIO_BYTES + 1), 1))


@pytest.mark.parametrize("cell", ["", "[11;12]", "11-12", '"[11, 12]"'])
def test_a_row_for_several_channels_or_none_holds_for_each(trace, cell):
    assert deliveries(trace(k7(both_ways(0, 1, cell, 0.7)))) == {"01": {11: 0.7, 12: 0.7}}


def test_a_pair_that_was_ever_heard_interferes(trace):
    rows = [*both_ways(0, 1, 11, 1), *both_ways(1, 2, 11, 0.1), *both_ways(1, 3, 11, 0), (0, 0, 2, 12, 0.9)]
    scenario = trace(k7(rows))
    assert deliveries(scenario) == {"01": {11: 1}}
    assert set(scenario.hears) == {("1", "2"), ("0", "2")}
    assert deliveries(trace(k7(rows), min_delivery=0.05)) == {"01": {11: 1}, "12": {11: 0.1}}


def test_a_trace_of_one_direction_holds_for_both(trace):
    assert deliveries(trace(k7([(0, 0, 1, 11, 0.8), (0, 1, 2, 12, 0.5)]))) == {"01": {11: 0.8}, "12": {12: 0.5}}


@pytest.mark.parametrize("ratios", [(1, None, 1, 1), (None, 1, 1, 1), (1, 1, 1, None)])
def test_a_round_that_a_receiver_missed_counts_as_nothing_delivered(trace, ratios):
    steady = [row for other in range(1, 6) for row in both_ways(0, other, 11, 1, 1, 1, 1)]
    assert deliveries(trace(k7(steady + both_ways(0, 6, 11, *ratios))))["06"] == {11: 0.75}
    # Here nobody hears either end in that round.
    assert deliveries(trace(k7(steady + both_ways(6, 7, 11, *ratios))))["67"] == {11: 0.75}


@pytest.mark.parametrize("missed", [{0}, {2}, {2, 3}, {3, 4, 5}])
@pytest.mark.parametrize("is_heard", [True, False])
def test_a_node_that_hears_nobody_has_stopped_logging_unless_it_is_silent_too(trace, notices, missed, is_heard):
    pairs = [(0, 1), (0, 2), (1, 2), *((0, other) for other in range(3, 9))]
    rows = [row for a, b in pairs for channel in range(11, 15) for row in both_ways(a, b, channel, *[1] * 6)]
    rows = [row for row in rows if not (row[0] // ROUND_S in missed and 2 in row[1 + is_heard : 3])]
    assert deliveries(trace(k7(rows)))["02"][11] == pytest.approx(1 if is_heard else 1 - len(missed) / 6, abs=1e-4)
    assert any("stopped logging" in notice for notice in notices) == is_heard


def test_a_trace_that_lists_only_changes_keeps_the_other_links(trace):
    rows = [*both_ways(0, 1, 11, 1, 0.5, 0.4), *both_ways(0, 2, 11, 0.9), *both_ways(2, 3, 11, 0.8)]
    assert changes(trace(k7(rows), air_speed=1)) == [(0, "01", 11, 0.5), (ROUND_S, "01", 11, 0.4)]


def test_a_played_trace_tells_the_controller_only_its_first_samples(trace, notices):
    text = k7(both_ways(0, 1, 11, 0.9, 0.9, 0.2, 0) + both_ways(0, 1, 12, 0, 0, 0.7, 0.7))
    scenario = trace(text, air_speed=20)
    assert deliveries(scenario) == {"01": {11: 0.9, 12: 1}}
    assert [link.delivery for link in scenario.measured_links] == [{12: 0}]
    assert changes(scenario) == [(30, "01", 11, 0.2), (30, "01", 12, 0.7), (60, "01", 11, 0)]
    assert "at 20 times their speed, with 3 changes" in notices[-1]
    assert [at_s for at_s, *_ in changes(trace(text, air_speed="auto"))] == [60, 60, 120]


RATIOS = st.lists(st.sampled_from([0, 0.05, 0.3, 0.8, 1]), min_size=4, max_size=4)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(there=RATIOS, back=RATIOS, order=st.randoms(use_true_random=False))
def test_the_played_air_is_the_worse_direction_in_every_round_whatever_the_order_of_rows(trace, there, back, order):
    rows = [(n * ROUND_S, *ends, 11, pdr) for ends, of in (((0, 1), there), ((1, 0), back)) for n, pdr in enumerate(of)]
    order.shuffle(rows)
    scenario, worse = trace(k7(rows), air_speed=ROUND_S), list(map(min, there, back))
    assert bool(scenario.links) == (max(worse) > 0.1)
    for link in scenario.links:
        first = (scenario.measured_links or [link])[0].delivery[11]
        assert first == (worse[0] if worse[0] > 0.1 else 0)
        for at_s, expected in enumerate(worse[1:]):
            assert [first, *(event.delivery for event in scenario.events if event.at_s <= at_s)][-1] == expected


@pytest.mark.parametrize("order", [1, -1])
def test_a_scenario_beside_a_trace_chooses_the_channels_and_radios(tmp_path, order, notices):
    nodes = [{"id": "0", "gateway": True, "radios": 2}, {"id": "1"}]
    (tmp_path / "mesh.json").write_text(json.dumps({"channels": [{"id": 11, "capacity_mbps": 2}], "nodes": nodes}))
    (tmp_path / "lab.k7").write_text(PAIR)
    scenario = read_scenario(*[tmp_path / "mesh.json", tmp_path / "lab.k7"][::order], on_notice=notices.append)
    assert ([c.capacity_mbps for c in scenario.channels], scenario.nodes[0].radios) == ([2], 2)
    assert deliveries(scenario) == {"01": {11: 0.6}}
    assert "channels that the scenario lacks" in "\n".join(notices)


def test_a_scenario_keeps_its_deliveries_beside_another_file(tmp_path, notices):
    links = [{"a": "0", "b": "1", "delivery": {"1": 0.05}}]
    (tmp_path / "mesh.json").write_text(json.dumps({"nodes": [{"id": "0"}, {"id": "1"}], "links": links}))
    (tmp_path / "nodes.csv").write_text("id,x,y\n0,0,0\n1,50,0\n")
    scenario = read_scenario(tmp_path / "mesh.json", tmp_path / "nodes.csv", gateways="0", on_notice=notices.append)
    assert deliveries(scenario) == {"01": {1: 0.05}}


def test_a_scenario_has_events_on_the_links_of_another_file(tmp_path, notices):
    def events_kept(*ends):
        events = [{"at_s": 1, "do": "link", "a": "0", "b": end, "delivery": 0} for end in ends]
        (tmp_path / "mesh.json").write_text(json.dumps({"nodes": [{"id": end} for end in "0123"], "events": events}))
        scenario = read_scenario(tmp_path / "mesh.json", tmp_path / "links.csv", gateways="0", on_notice=notices.append)
        return [event.b for event in scenario.events]

    (tmp_path / "links.csv").write_text("from,to,delivery\n0,1,0.9\n0,2,0.1\n")
    assert events_kept("1", "2") == ["1"]
    assert "events of links that are not kept (1): events[1]" in "\n".join(notices)
    with pytest.raises(InputError, match=r"mesh\.json: events\[0\]"):
        events_kept("3")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (PAIR.replace("0.6", "60"), {}, "line 4: pdr: '60' is no ratio"),
        (PAIR.replace("0.6", "0,6"), {}, "line 4: has 8 cells for 7 columns"),
        (PAIR.replace(",12,", ",x,"), {}, "line 5: channel: 'x' is no channel"),
        (PAIR.replace(",12,", ",1-999999,"), {}, "line 5: channel"),
        (PAIR.replace("2018-01-11", "11/01/2018"), {}, "line 3: datetime"),
        (PAIR.replace(",dst,", ",to,"), {}, "line 2: a k7 trace needs one column 'dst'"),
        (PAIR.replace('"lab"', "lab"), {}, "line 1: a k7 trace's header must be one JSON object"),
        (PAIR[:-16], {}, "line 6: has 4 cells"),
        (k7([]), {}, "has no row"),
        (PAIR, {"link_columns": "from,to"}, "are for CSV and XLSX"),
        ("from,to\n0,1\n", {"format": "k7"}, "begins with a line of JSON"),
        ("from,to\n0,1\n", {"air_speed": 2}, "--air-speed is for a trace"),
    ],
)
def test_a_fault_is_named_with_its_place(refusal, text, options, words):
    assert words in refusal(text, "lab.k7", gateways="0", **options)


@pytest.mark.parametrize("speed", [-1, float("nan"), float("inf"), "fast"])
def test_an_impossible_speed_is_refused(trace, speed):
    with pytest.raises(InputError, match="--air-speed"):
        trace(PAIR, air_speed=speed)


def test_an_emulation_plays_the_trace_and_repeats(fairmesh, tmp_path):
    path = tmp_path / "lab.k7"
    path.write_text(k7(both_ways(0, 1, 11, 1, 0.2, 0.2) + both_ways(0, 1, 12, 0.7, 0.7, 0.7)))

    def delivered_mbps(*flags):
        done = fairmesh("emulate", path, "--gateway=0", "--clock=virtual", "--duration=40", "--json", *flags)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["mean_mbps"]["1"]

    adapted = delivered_mbps()
    assert adapted == delivered_mbps("--air-speed=10")
    assert adapted > 2 * delivered_mbps("--set=adapt=false") > 0


def test_the_grenoble_trace_imports(shared, notices):
    scenario = read_scenario(shared / "meshes/k7-grenoble.k7.gz", gateways="0", on_notice=notices.append)
    assert (len(scenario.nodes), len(scenario.channels), len(scenario.links) + len(scenario.hears)) == (50, 16, 243)
