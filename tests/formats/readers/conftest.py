import functools
import json
from pathlib import Path

import pytest

from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.recognition import read_content
from fairmesh.formats.readers import READERS, Hints

_names = functools.cache(READERS.names)


@pytest.fixture
def find():
    """What the reader that recognises some content finds in it. `find.told` then holds its remarks."""

    def recognise_and_read(content):
        content = json.dumps(content) if isinstance(content, dict | list) else content
        source = Source(Path("mesh"), content.encode() if isinstance(content, str) else content)
        recognise_and_read.title, mesh = read_content(source, None, Hints())
        recognise_and_read.told = "\n".join(map(str, source.remarks.values()))
        return mesh

    return recognise_and_read


@pytest.fixture(autouse=True)
def installed_readers_listed_once(monkeypatch):
    """Looking through the installed packages takes far longer than reading these small files."""
    monkeypatch.setattr(READERS, "names", _names)
