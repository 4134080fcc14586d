import json
import tomllib

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from fairmesh.cli import application
from fairmesh_agent.common.errors import InputError

MESH = {
    "channels": [{"id": 1, "capacity_mbps": 11, "range_m": 500, "interference_range_m": 1000}],
    "nodes": [{"id": "roof", "x": 0, "y": 0, "gateway": True}, {"id": "shed", "x": 300, "y": 40}],
}


def run(command):
    result = CliRunner().invoke(application(command.split()), command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def plan_text(fairmesh, tmp_path_factory):
    (mesh := tmp_path_factory.mktemp("plan") / "mesh.json").write_text(json.dumps(MESH))
    return fairmesh("plan", mesh, "--json", "--set", "nodes/*/radios=3").stdout


@pytest.fixture
def folder(tmp_path, monkeypatch, plan_text):
    monkeypatch.chdir(tmp_path)
    plan = json.loads(plan_text)
    files = {
        "plan.json": plan,
        "plan.nems.json": plan,
        "bare.json": {key: value for key, value in plan.items() if key != "scenario"},
        "edited.json": plan | {"scenario": MESH | {"nodes": MESH["nodes"] * 2}},
        "mesh.json": MESH,
        "other.json": MESH | {"nodes": MESH["nodes"][:1]},
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    (tmp_path / "cut.json").write_text(plan_text[:-9])
    (tmp_path / "taken.links.csv").mkdir()
    return tmp_path


def test_a_plan_alone_is_enough_for_every_format(folder):
    (folder / "plan.json").write_text((folder / "plan.json").read_text(), encoding="utf-16")
    for kind in ("emane", "netjson", "geojson", "graphml", "csv"):
        run(f"export plan.json --format {kind} -o out.{kind}")
    assert len(list(folder.glob("out.*"))) == 7
    assert len(json.loads((folder / "out.nems.json").read_text())["nems"]) == 6


def test_a_plan_without_its_scenario_takes_one(folder):
    graph = json.loads(run("export bare.json --scenario mesh.json --format netjson -o -").stdout)
    assert graph["nodes"][1]["properties"]["plan_bandwidth_mbps"] == pytest.approx(9.9)


def test_a_mesh_is_exported_directly_and_put_on_earth(folder):
    collection = json.loads(run("export mesh.json --format geojson --origin -33.9,151.2 -o -").stdout)
    assert collection["features"][0]["geometry"]["coordinates"] == [151.2, -33.9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan.json --format netjson -o plan.json", "plan.json: is the input"),
        ("plan.nems.json --format emane -o plan.xml", "plan.nems.json: is the input"),
        ("bare.json --scenario mesh.json --format csv -o mesh.json", "mesh.json: is the input"),
        ("plan.json --format csv -o taken.csv", "taken.links.csv: cannot be written"),
        ("plan.json --format emane -o missing/out", "missing/out: cannot be written"),
        ("plan.json --format emane -o .", "cannot be written"),
        ("plan.json --format emane -o -", "writes two files"),
        ("bare.json --format emane -o out", "bare.json: does not carry its scenario; name that with --scenario"),
        ("bare.json --scenario other.json --format emane -o out", "no valid plan for other.json: .* no node shed"),
        ("edited.json --format emane -o out", r"edited.json, line 1: scenario.nodes\[2\].id: duplicate id"),
        ("cut.json --format emane -o out", "cut.json, line 1: is not valid JSON"),
        ("mesh.json --format emane -o out", "mesh.json: is a mesh, and EMANE needs a plan"),
        ("plan.json --gateway shed --format csv -o out", "'shed' is no gateway of this plan"),
        ("plan.json --format geojson --origin 151.2,-33.9 -o out", "--origin must be a latitude"),
        ("plan.json --format emane --upload-share nan -o out", "--upload-share must be from"),
    ],
)
def test_a_refused_export_changes_no_file(folder, arguments, message):
    def contents():
        return {file: file.is_file() and file.read_bytes() for file in folder.iterdir()}

    before = contents()
    with pytest.raises(InputError, match=message):
        run(f"export {arguments}")
    assert contents() == before


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(run("schema").stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_every_example_fits_the_schema(validator, checkout):
    files = [file for file in (checkout / "examples").iterdir() if file.suffix in (".json", ".toml")]
    assert files
    for file in files:
        validator.validate((json if file.suffix == ".json" else tomllib).loads(file.read_text()))


def test_every_reference_case_fits_the_schema(validator, checkout):
    for file in set(checkout.glob("benchmarks/cases/*.json")) - {checkout / "benchmarks/cases/answers.json"}:
        validator.validate(json.loads(file.read_text()))


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({"$schema": "./scenario.schema.json"}, True),
        ({"channels": None, "name": None}, True),
        ({"chanels": []}, False),
        ({"version": 2}, False),
        ({"nodes": [MESH["nodes"][0] | {"radios": 0}]}, False),
        ({"nodes": [MESH["nodes"][0] | {"id": "x" * 201}]}, False),
        ({"channels": [MESH["channels"][0] | {"range_m": -1}]}, False),
    ],
)
def test_the_schema_and_the_reader_agree(validator, read, refusal, change, valid):
    assert validator.is_valid(MESH | change) == valid
    (read if valid else refusal)(MESH | change)
