"""The README and the tutorial do what they say. Their code is taken from the pages."""

import re
import subprocess
import sys

import pytest
from jupyter_client.manager import run_kernel

from docs.pages import code_blocks, shell_sections
from docs.terminal import NOT_AS_WRITTEN, follow

README, TUTORIAL = "README.md", "docs/tutorial.md"
NEEDS_ROOT = {(README, "Your own programs")}  # tests/netns/test_readme.py follows it
SWAP = r"s  mmba: .*s  proportional: .*Planned Mb/s"
PRINTS = {
    (README, "Fairmesh"): r"dashboard is at http://127\.0\.0\.1:\d+/.*plan 1 in force",
    (README, "Your own mesh"): r"Jain's index.*dashboard is at http://.*town-hall.*\bmmba",
    (TUTORIAL, "Take flags"): rf"{SWAP}.*{SWAP} +Delivered Mb/s",
    (TUTORIAL, "Go live"): rf"{SWAP} +Delivered Mb/s.*\nn5 ",
}


def python_of(page):
    return [code for _, language, code in code_blocks(page) if language == "python"]


def test_no_block_is_left_out():
    sections = {
        (page, heading): blocks for page in (README, TUTORIAL) for heading, blocks in shell_sections(page).items()
    }
    assert sections.keys() == PRINTS.keys() | NEEDS_ROOT
    assert {language for page in (README, TUTORIAL) for _, language, _ in code_blocks(page)} == {"sh", "python"}
    assert all(any(command in block for blocks in sections.values() for block in blocks) for command in NOT_AS_WRITTEN)


@pytest.mark.parametrize(("page", "heading"), PRINTS)
def test_the_shell_commands_run(page, heading, tmp_path):
    printed = follow(page, heading, tmp_path)
    assert re.search(PRINTS[page, heading], printed, re.DOTALL), printed


def test_the_readmes_python_runs(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", "".join(python_of(README))], cwd=tmp_path, text=True)
    assert re.search(r"Planned Mb/s +Delivered Mb/s.*\nn5 ", printed, re.DOTALL)


def test_the_tutorial_runs_in_a_jupyter_kernel(tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "jupyter"))
    cells = python_of(TUTORIAL)
    cells.append("import asyncio; asyncio.get_running_loop(); print(trial.main(1, 'loopback'))")
    printed = []
    with run_kernel(cwd=str(tmp_path)) as kernel:
        for cell in cells:
            reply = kernel.execute_interactive(cell, output_hook=lambda m: printed.append(m["content"].get("text", "")))
            assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
    assert re.search("in virtual time.*mba plans.*Capped.cap_mbps=12.*on loopback", "".join(printed), re.DOTALL)
    assert (tmp_path / "result.json").exists()
