import os
from pathlib import Path

import pytest

from fairmesh.formats.files.output import write_together, write_whole
from fairmesh_agent.common.errors import InputError


def test_an_interrupted_write_keeps_the_old_file_and_leaves_no_other(tmp_path):
    target = tmp_path / "trace.jsonl"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), write_whole(target) as stream:
        stream.write("new")
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(target, "old")]


def test_replacing_keeps_the_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with write_whole(link) as stream:
        stream.write("new")
    assert (target.read_text(), target.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o600, True)


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with write_whole(pipe) as stream:
            stream.write("line")
        assert reader.read() == "line"


@pytest.mark.parametrize("name", [".", "missing/trace.jsonl"])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(tmp_path, name):
    with pytest.raises(InputError, match="cannot be written"), write_whole(tmp_path / name):
        pytest.fail("the work began")


@pytest.mark.parametrize("old", [{}, {"first": "old"}, {"first": "old", "second": "older"}])
@pytest.mark.parametrize("failing", ["first", "second"])
def test_files_that_belong_together_are_all_replaced_or_none(tmp_path, monkeypatch, old, failing):
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    replace = Path.replace

    def interrupted(draft, target):
        if target.name == failing:
            raise KeyboardInterrupt
        return replace(draft, target)

    texts = {tmp_path / "first": "new", tmp_path / "second": "newer"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        write_together(texts)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == old
    write_together(texts)
    assert {file: file.read_text() for file in tmp_path.iterdir()} == texts
