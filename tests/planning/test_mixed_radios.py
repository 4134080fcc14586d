"""Random meshes of shipped profiles and made-up radios. The plans are judged here, without the verifier."""

import json
import random
import tomllib
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import pytest

from fairmesh.formats import read_plan, read_scenario
from fairmesh.model.policy import Policy
from fairmesh.planning.planner import Planner
from fairmesh_agent.common.errors import InputError
from planning.small_meshes import near

SHIPPED = Path(__file__).parents[2] / "firmware_profiles"
PROFILES = ("ath9k", "usb-wifi", "hackrf", "usrp")
BANDS = dict(enumerate([(2412, 20), (2437, 20), (2462, 20), (5180, 20), (5200, 20), (600, 2), (915, 2)], start=1))
CHANNELS = [{"id": n, "capacity_mbps": 24, "frequency_mhz": mhz, "width_mhz": w} for n, (mhz, w) in BANDS.items()]


def radios_in(profile):
    """Straight from the file."""
    document = tomllib.loads((SHIPPED / f"{profile}.toml").read_text())
    variables = {f"{{{name}}}": value for name, value in document.get("variables", {}).items()}
    for table in document["radios"]:
        channels = [
            number
            for number, (mhz, width) in BANDS.items()
            if any(low <= mhz - width / 2 and mhz + width / 2 <= high for low, high in table["bands_mhz"])
            and width in table.get("widths_mhz", [width])
            and mhz in table.get("centres_mhz", [mhz])
        ]
        figures = {key: variables.get(table[key], table[key]) for key in ("retune_us", "min_slot_us", "rate_mbps")}
        yield from [{"channels": channels, **figures}] * table.get("count", 1)


def made_up(rng):
    return {
        "channels": rng.choice([[1, 2, 3], [4, 5], [6, 7], rng.sample(sorted(BANDS), rng.randint(1, 7))]),
        "retune_us": rng.choice([0, 800, 12_000, 90_000]),
        "min_slot_us": rng.choice([0, 10_000, 45_000]),
        "rate_mbps": rng.choice([2, 11, 54]),
    }


def read(folder, nodes, links=(), channels=CHANNELS):
    path = folder / "mesh.json"
    nodes = [node | {"gateway": number == 0} for number, node in enumerate(nodes)]
    path.write_text(json.dumps({"version": 1, "channels": channels, "nodes": nodes, "links": links}))
    return read_scenario(path)


def random_mesh(rng, folder):
    """Every mesh has three profiles or more."""
    kinds = [*rng.sample(PROFILES, 3), *rng.choices([*PROFILES, None, None, None], k=rng.randint(1, 6))]
    rng.shuffle(kinds)
    nodes, radios = [], {}
    for name, profile in zip("Gabcdefgh", kinds, strict=False):
        count = rng.randint(1, 3)
        if profile:
            radios[name] = list(radios_in(profile)) * count
            nodes.append({"id": name, "profile": profile, "radios": len(radios[name])})
        else:
            radios[name] = [made_up(rng) for _ in range(count)]
            nodes.append({"id": name, "abilities": radios[name]})
        if rng.random() < 0.2:
            nodes[-1]["hush"] = {"length_us": rng.randint(1, 50_000), "every_us": rng.randint(3 * 10**6, 6 * 10**6)}
    names = list(radios)
    links = {(a, b) for n, b in enumerate(names) for a in rng.sample(names[:n], min(n, 3))}
    return read(folder, nodes, [{"a": a, "b": b} for a, b in sorted(links)]), radios


def assert_radios_can_follow(frame, radios, free):
    turns, supply_mbps = defaultdict(list), Counter()
    for slot in frame.slots:
        ends = [end for a, b, _, radio_a, radio_b in slot for end in ((a, radio_a), (b, radio_b))]
        assert len(set(ends)) == len(ends)
        for a, b, channel, radio_a, radio_b in slot:
            assert channel in free[a] & free[b]
            turns[a, radio_a].append(channel)
            turns[b, radio_b].append(channel)
            mbps = min(24, radios[a][radio_a]["rate_mbps"], radios[b][radio_b]["rate_mbps"])
            supply_mbps[frozenset((a, b))] += mbps * (1 - frame.guard_us / frame.slot_us) / len(frame.slots)
    for (node, number), channels in turns.items():
        radio = radios[node][number]
        assert set(channels) <= set(radio["channels"])
        assert frame.slot_us >= radio["min_slot_us"]
        if len(set(channels)) > 1:
            assert radio["retune_us"] <= min(frame.guard_us - 2000, 20_000)
    for source, target, mbps in frame.flows:
        assert mbps <= supply_mbps[frozenset((source, target))] + 1e-4


def assert_silence(frame, hush):
    quiet = [not frame.slots[n] and n in frame.quiet for n in range(len(frame.slots))] * 3
    run = -(-(hush.length_us + frame.guard_us) // frame.slot_us)
    starts = [n for n in range(len(quiet) - run + 1) if all(quiet[n : n + run])]
    assert max(b - a for a, b in pairwise(starts)) * frame.slot_us <= hush.every_us


@pytest.mark.parametrize("seed", range(24))
def test_a_plan_never_asks_a_radio_for_a_channel_or_a_retune_that_it_cannot_do(seed, tmp_path):
    rng = random.Random(seed)
    scenario, radios = random_mesh(rng, tmp_path)
    finder = rng.choice(["column-generation", "column-generation", "greedy-hops"])
    policy = Policy(allocator=rng.choice(["lmmba", "mmba"]), mode_finder=finder, slots=rng.choice([10, 30]))
    planner, free, plans = Planner(scenario), scenario.free_channels(), [None]
    for _ in range(2):
        early = []
        plans.append(planner.plan(policy, free, plans[-1], on_plan=early.append))
        for plan in (*early, plans[-1]):
            assert_radios_can_follow(plan.frame, radios, free)
            assert all(mbps > 0 for mbps in plan.frame.bandwidth_mbps.values())
            for hush in filter(None, (node.hush for node in scenario.nodes)):
                assert_silence(plan.frame, hush)
        free = {node: channels - {rng.choice(sorted(BANDS))} for node, channels in free.items()}
    at_gateway = {channel for radio in radios["G"] for channel in radio["channels"]}
    near_it = [radio for link in scenario.links if link.a == "G" for radio in radios[link.b]]
    assert any(plans[1].frame.slots) == any(at_gateway.intersection(radio["channels"]) for radio in near_it)


@pytest.mark.parametrize("seed", range(5))
def test_radios_for_different_bands_still_get_the_true_optimum(seed, tmp_path):
    rng = random.Random(seed)
    bands = ([1, 2], [4], [6, 7])
    nodes = [
        {
            "id": name,
            "abilities": [
                {"channels": channels, "rate_mbps": rng.choice([6, 54])} for channels in rng.sample(bands, 2)
            ],
        }
        for name in "Gabc"
    ]
    scenario = read(tmp_path, nodes, [{"a": a, "b": b} for a, b in ("Ga", "Gb", "ab", "bc")])
    found, best = (
        Planner(scenario).plan(Policy(mode_finder=finder, slots=10), scenario.free_channels())
        for finder in ("column-generation", "exhaustive")
    )
    assert found.status == best.status == "optimal"
    assert found.ideal.bandwidth_mbps == near(best.ideal.bandwidth_mbps)


def test_a_profile_beside_the_scenario_is_read_and_quiet_slots_survive_the_plan_file(tmp_path):
    (tmp_path / "two.toml").write_text('version = 1\nextends = ["ath9k", "usb-wifi"]')
    scenario = read(tmp_path, [{"id": "G", "profile": "two.toml", "hush": {"length_us": 1, "every_us": 10**6}}])
    slowest = {"latency_us": 4000, "frame_overhead_us": 183, "max_frame_bytes": 1452}
    expected = [radio | slowest for radio in (*radios_in("ath9k"), *radios_in("usb-wifi"))]
    assert [radio.model_dump(mode="json") for radio in scenario.nodes[0].abilities] == expected
    plan = Planner(scenario).plan(Policy(), scenario.free_channels())
    (tmp_path / "plan.json").write_text(json.dumps(plan.to_dict()))
    assert read_plan(tmp_path / "plan.json").frame.quiet == (0, 50)


@pytest.mark.parametrize(
    ("node", "channels", "cause"),
    [
        ({"profile": "ath9"}, CHANNELS, r"nodes\[0\].profile \(node 'G'\).*did you mean 'ath9k'"),
        ({"profile": "ath9k"}, [{"id": 1, "capacity_mbps": 6}], "needs channels that have frequency_mhz"),
        ({"profile": "ath9k", "abilities": [{}]}, CHANNELS, "cannot be given with abilities"),
        ({"radios": 3, "abilities": [{}]}, CHANNELS, "has 3 radios, but abilities for 1"),
        ({"abilities": [{"channels": [9]}]}, CHANNELS, "there is no channel 9"),
        ({"abilities": [{"retune": 9}]}, CHANNELS, "did you mean 'retune_us'"),
    ],
)
def test_a_node_that_misdescribes_its_radios_is_refused(node, channels, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, [{"id": "G", **node}], channels=channels)
