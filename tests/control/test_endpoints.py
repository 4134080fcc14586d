import pytest

from fairmesh.control.transport.socket import address_to_bind
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.endpoints import resolve_endpoint


def test_a_flag_beats_the_environment_which_beats_the_loopback_default(monkeypatch):
    monkeypatch.delenv("FAIRMESH_CONTROLLER", raising=False)
    assert address_to_bind(resolve_endpoint(), insecure=False) == "tcp://127.0.0.1:5577"
    monkeypatch.setenv("FAIRMESH_CONTROLLER", "localhost:1")
    assert resolve_endpoint() == "tcp://localhost:1"
    assert resolve_endpoint("tcp://[::1]:2") == "tcp://[::1]:2"


@pytest.mark.parametrize("text", ["lab", "lab:http", ":1", "http://lab:1", "lab:70000"])
def test_what_is_no_endpoint_is_refused(text):
    with pytest.raises(InputError, match="expected tcp://HOST:PORT"):
        resolve_endpoint(text)


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example"])
def test_beyond_loopback_takes_insecure(host):
    with pytest.raises(InputError, match="--insecure"):
        address_to_bind(f"tcp://{host}:1", insecure=False)
    assert address_to_bind(f"tcp://{host}:1", insecure=True) == f"tcp://{host}:1"
