import pytest

from fairmesh.formats import read_scenario


@pytest.fixture(autouse=True)
def _keep_off_the_default_port(monkeypatch):
    monkeypatch.setenv("FAIRMESH_CONTROLLER", "tcp://127.0.0.1:0")


@pytest.fixture(scope="session")
def example(checkout):
    """`example("demo.toml", events=[])` gives that scenario with the fields replaced."""

    def load(name, **fields):
        scenario = read_scenario(checkout / "examples" / name, on_notice=print)
        return type(scenario).model_validate(scenario.model_dump() | fields)

    return load
