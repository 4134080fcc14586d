"""A terminal gets the first names of a long list and a count, and JSON gets them all."""

import json


def test_a_plan_names_a_few_unreachable_routers_and_its_json_all(fairmesh, tmp_path):
    nodes = [{"id": "gw", "gateway": True}, *({"id": f"n{number}"} for number in range(41))]
    (path := tmp_path / "mesh.json").write_text(json.dumps({"nodes": nodes, "links": [{"a": "gw", "b": "n0"}]}))

    def plan(*flags):
        return fairmesh("plan", path, *flags).stdout

    (line,) = (line for line in plan().splitlines() if line.startswith("Unreachable"))
    assert line.count(",") == 11 and line.endswith(" and 28 more")
    assert len(json.loads(plan("--json"))["unreachable"]) == 40
