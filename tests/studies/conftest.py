import json

import pytest


@pytest.fixture(scope="session")
def small_mesh():
    """A gateway and four routers, two of whose names a spreadsheet or a terminal would act on."""
    places = {"gate": (0, 0), "=1+1": (200, 0), "[bold]\x1b[2J": (400, 50), "mill": (-150, 120), "farm": (-300, 250)}
    return {
        "name": "small",
        "channels": [
            {"id": 1, "capacity_mbps": 54, "range_m": 250, "interference_range_m": 500},
            {"id": 2, "capacity_mbps": 11, "range_m": 250, "interference_range_m": 500},
        ],
        "nodes": [{"id": name, "x": x, "y": y, "gateway": name == "gate"} for name, (x, y) in places.items()],
    }


@pytest.fixture
def mesh_file(tmp_path, small_mesh):
    (path := tmp_path / "mesh.json").write_text(json.dumps(small_mesh))
    return path
