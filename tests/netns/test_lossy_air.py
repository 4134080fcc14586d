"""Real packets under `emulate --netns`, when a link fails and the controller is not told."""

import json

import pytest

from benchmarks.live_mesh import LiveMesh
from control.deployment import until

pytestmark = pytest.mark.usefixtures("fm_names")

TRIANGLE = {
    "channels": [{"id": 1, "capacity_mbps": 2}],
    "nodes": [{"id": "g", "gateway": True}, {"id": "a"}, {"id": "b"}],
    "links": [{"a": "g", "b": "a"}, {"a": "g", "b": "b"}, {"a": "a", "b": "b"}],
    "events": [{"at_s": 2, "do": "link", "a": "g", "b": "b", "delivery": 0}],
}


def test_the_alarm_names_a_link_that_dies_and_pings_go_round_it(tmp_path):
    (scenario := tmp_path / "triangle.json").write_text(json.dumps(TRIANGLE))
    with LiveMesh(scenario, 600, "--slots=12") as mesh:

        def dead_links():
            alarms = mesh.operator.status()["alarms"]
            return [tuple(alarm["nodes"]) for alarm in alarms if alarm["name"] == "link.dead"]

        until(dead_links)
        assert dead_links() == [("b", "g")]
        until(lambda: mesh.ping([("b", "internet")], "-c1", "-w2")["b", "internet"])

        def detour_when_counted():
            links = {link["a"] + link["b"]: link for link in mesh.operator.status()["measured"]["links"]}
            return links["ag"]["received"] and links["ag"]

        assert until(detour_when_counted)["rate_mbps"] == 2
