import pytest

import fairmesh as fm


@pytest.fixture(autouse=True)
def _keep_off_real_testbeds(monkeypatch):
    monkeypatch.setenv("FAIRMESH_CONTROLLER", "tcp://127.0.0.1:0")
    monkeypatch.delenv("FAIRMESH_KEY", raising=False)


@pytest.fixture
def small():
    """Makes an experiment on n0 (the gateway), n1 and n2 in a row, with frames of 0.2 s."""

    def make(placement=None, **options):
        experiment = fm.Experiment(placement or fm.line(3), fm.channels([20, 10]), **options)
        experiment.set("policy/slots", 10)
        return experiment

    return make
