import json

import pytest

from fairmesh.formats import read_scenario
from fairmesh_agent.common.errors import InputError


@pytest.fixture
def notices():
    return []


@pytest.fixture
def read(tmp_path, notices):
    """Save a dictionary, text or bytes as a file, and read it back."""

    def save_and_read(content, name="mesh.json", reader=read_scenario, **options):
        content = json.dumps(content, indent=1) if isinstance(content, dict) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(tmp_path / name, on_notice=notices.append, **options)

    return save_and_read


@pytest.fixture
def refusal(read, tmp_path, notices):
    """The message that refuses a file. It always names the file, and no notice comes with it."""

    def refuse(content, name="mesh.json", **options):
        notices.clear()
        with pytest.raises(InputError) as refused:
            read(content, name, **options)
        assert str(refused.value).startswith(str(tmp_path / name))
        assert not notices
        return str(refused.value)

    return refuse
