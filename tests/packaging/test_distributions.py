import ast
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest

AGENT_LIBRARIES = {"msgpack": "msgpack", "pyzmq": "zmq", "structlog": "structlog"}
AGENT_PACKAGE = {"fairmesh_agent": "agents/fairmesh_agent"}
PACKAGES = {".": AGENT_PACKAGE | {"fairmesh": "controller/fairmesh"}, "agents": AGENT_PACKAGE}


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("route", [["--wheel"], []], ids=["from the checkout", "from the sdist"])
@pytest.mark.parametrize("folder", PACKAGES)
def test_a_wheel_holds_its_code_its_data_and_the_licence_and_nothing_else(checkout, tmp_path, folder, route):
    build = [sys.executable, "-m", "build", "--no-isolation", *route, "--outdir", tmp_path, checkout / folder]
    subprocess.run(build, check=True, cwd=tmp_path)
    data = {f"fairmesh_agent/firmware_profiles/{file.name}": file for file in checkout.glob("firmware_profiles/*")}
    assert data
    if folder == ".":
        page = (file for file in checkout.glob("controller/fairmesh/web/static/**/*") if file.is_file())
        ns3 = checkout.glob("controller/fairmesh/formats/exporters/*.cc")
        data |= {str(file.relative_to(checkout / "controller")): file for file in (*page, *ns3)}
        data["fairmesh/demo.toml"] = checkout / "examples/demo.toml"
        data["fairmesh/deploy/fairmesh-agent.service"] = checkout / "examples/systemd/fairmesh-agent.service"
        data["fairmesh/deploy/playbook/nodes.yml"] = checkout / "controller/fairmesh/deploy/playbook/nodes.yml"
    expected = set(data)
    for package, source in PACKAGES[folder].items():
        modules = (file.relative_to(checkout / source) for file in (checkout / source).rglob("*.py"))
        expected |= {f"{package}/py.typed", *(f"{package}/{module}" for module in modules)}

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        assert all(wheel.read(name) == file.read_bytes() for name, file in data.items())
        about = {name.partition(".dist-info/")[2]: wheel.read(name) for name in wheel.namelist()}
    assert about["licenses/LICENSE"] == (checkout / "LICENSE").read_bytes()
    assert b"License-Expression: MIT" in about["METADATA"]


def test_the_agent_distribution_is_the_agents_part_of_the_full_one(checkout):
    full, agent = project(checkout), project(checkout / "agents")

    def of_the_agent(entry_points):
        return {name: target for name, target in entry_points.items() if target.startswith("fairmesh_agent.")}

    assert (agent["version"], agent["requires-python"]) == (full["version"], full["requires-python"])
    assert set(agent["dependencies"]) <= set(full["dependencies"])
    assert {re.match(r"\w+", requirement)[0] for requirement in agent["dependencies"]} == set(AGENT_LIBRARIES)
    assert agent["scripts"] == of_the_agent(full["scripts"])
    for group, entry_points in full["entry-points"].items():
        assert agent["entry-points"].get(group, {}) == of_the_agent(entry_points)


def test_the_agent_imports_only_its_three_libraries_even_late(checkout):
    imported = set()
    for file in (checkout / "agents/fairmesh_agent").rglob("*.py"):
        names = set()
        for statement in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(statement, ast.Import):
                names |= {alias.name for alias in statement.names}
            elif isinstance(statement, ast.ImportFrom) and statement.level == 0:
                names.add(statement.module)
        imported |= names - ({"numpy", "numpy.typing"} if file.parent.name == "soapy" else set())  # its extra
    outside = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names - {"fairmesh_agent"}
    assert outside == set(AGENT_LIBRARIES.values())
