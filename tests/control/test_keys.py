"""Making, keeping and reading keys."""

import json
import stat

import pytest

from control.rig import chain
from fairmesh.control.transport.keyring import Keyring
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.keys import read_key


def secrets_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.key")}


def test_the_commands_make_add_revoke_and_list_and_overwrite_nothing(fairmesh, tmp_path):
    def keys(*arguments):
        return fairmesh("keys", *arguments, cwd=tmp_path, umask=0)

    (tmp_path / "mesh.json").write_text(chain(2).model_dump_json(exclude_none=True))
    assert "keys/nodes/1.key" in keys("make", "mesh.json").stdout
    folder = tmp_path / "keys"
    assert {stat.S_IMODE(path.stat().st_mode) for path in [folder, *folder.rglob("*")]} == {0o600, 0o700}
    first = secrets_in(folder)
    assert not any(json.loads(data)["secret"] in (folder / "public.json").read_text() for data in first.values())

    again = keys("add", "node", "1")
    assert (again.returncode, "has a key already" in again.stderr) == (2, True)
    assert "did you mean 'admin'" in keys("revoke", "operator", "admn").stderr
    assert keys("revoke", "node", "1").returncode == 0
    assert "made 0 keys" in keys("make", "mesh.json").stderr
    assert keys("add", "node", "1").returncode == 0
    listed = [(key["name"], key["revoked"]) for key in json.loads(keys("list", "--json").stdout)["keys"]]
    assert listed == [("0", False), ("1", True), ("admin", False), ("1", False)]
    assert first.items() < secrets_in(folder).items()
    assert not any(line.endswith(" ") for line in keys("list").stdout.splitlines())


def test_any_id_gets_a_file_of_its_own_inside_the_folder(tmp_path):
    names = ["../up", "/root", "a/b", "a_b", "a b", "Roof", "roof", ".", "..", "-rf", "塔", "\x1b[2J\0", "x" * 999]
    entries = Keyring(tmp_path).make(names, ["roof"])
    paths = [tmp_path / entry.file for entry in entries[:-1]]
    assert {path.parent for path in paths} == {tmp_path / "nodes"}
    assert len({path.name.casefold() for path in paths}) == len(names)
    assert [read_key(path, "node").name for path in paths] == names


@pytest.mark.parametrize(
    ("changes", "mode", "cause"),
    [
        ({}, 0o644, "chmod 600"),
        ({}, 0o640, "chmod 600"),
        ({"role": "operator"}, 0o600, "is an operator's key, and a node's is needed"),
        ({"role": []}, 0o600, "damaged"),
        ({"secret": "short"}, 0o600, "damaged"),
        ({"controller_public": "~" * 40}, 0o600, "damaged"),
        ({"version": 2}, 0o600, "has version 2"),
    ],
)
def test_an_unfit_key_file_is_refused_with_the_cause(tmp_path, changes, mode, cause):
    path = tmp_path / Keyring(tmp_path).make(["a"], [])[0].file
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    path.chmod(mode)
    with pytest.raises(InputError, match=cause):
        read_key(path, "node")
