"""A scenario that is saved with estimates has the links that the controller planned by."""

import json
from itertools import combinations
from random import Random

import pytest

from fairmesh.formats.importing.mesh import import_files
from fairmesh.formats.measured import measured_scenario_file
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Scenario

CHANNELS = (1, 2, 3)
PAIRS = list(combinations("abcd", 2))


def live_links(scenario):
    model = InterferenceModel(scenario)
    return {(a, b, c): delivery for a, b in PAIRS for c, delivery in model.deliveries(a, b).items() if delivery}


@pytest.mark.parametrize("seed", range(30))
def test_saving_keeps_every_delivery(seed, tmp_path):
    random = Random(seed)

    def delivery(*choices):
        by_channel = {str(channel): random.choice(choices) for channel in random.sample(CHANNELS, random.randint(1, 3))}
        return random.choice([by_channel, random.choice(choices)])

    pairs = random.sample(PAIRS, random.randint(1, len(PAIRS)))
    document = {
        "channels": [{"id": n, "capacity_mbps": 10, "range_m": 99, "interference_range_m": 99} for n in CHANNELS],
        "nodes": [{"id": name, "x": x, "y": 0, "gateway": not x} for x, name in enumerate("abcd")],
        "measured_links": [{"a": b, "b": a, "delivery": delivery(0, 0, 0.3, 1)} for a, b in pairs[seed % 2 :]],
    }
    if is_listed := seed % 5 > 0:
        document["links"] = [{"a": a, "b": b, "delivery": delivery(0.5, 1)} for a, b in pairs]
    (path := tmp_path / "saved.json").write_text(measured_scenario_file(document))
    saved = import_files([path]).scenario
    assert live_links(saved) == live_links(Scenario.model_validate_json(json.dumps(document)))
    if is_listed:
        assert not saved.measured_links
        assert {*saved.hears, *((link.a, link.b) for link in saved.links)} == set(pairs)
