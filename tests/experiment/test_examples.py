import re
import subprocess
import sys
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel

from control.deployment import until
from fairmesh.control.client import Operator

EXAMPLES = Path(__file__).parents[2] / "examples"
FIRST = EXAMPLES / "first_experiment.py"


def launch(script, *flags):
    return subprocess.Popen([sys.executable, script, *flags], text=True, stdout=-1, stderr=-1)


def outcome(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_every_script_runs_and_is_listed(script):
    out, err = outcome(launch(script))
    assert "Mb/s" in out
    assert not err
    assert f"`{script.name}`" in (EXAMPLES / "README.md").read_text()


def test_the_first_experiment_is_short_and_also_runs_on_loopback_and_live(start, tmp_path):
    assert len(FIRST.read_text().splitlines()) <= 25
    flags = ["--bind=127.0.0.1:0", "--first-start", "--store", tmp_path / "store.db"]
    controller = start("fairmesh", "controller", EXAMPLES / "first_mesh.toml", *flags, stdout=subprocess.PIPE)
    endpoint = controller.stdout.readline().strip()
    assert endpoint.startswith("tcp://127.0.0.1:")
    for number in range(6):
        start("fairmesh-agent", f"--node=n{number}", "--profile=emulated", "--controller", endpoint)
    status = Operator(endpoint, timeout_s=30).status
    found = until(lambda: (state := status())["plan"] and all(node["up"] for node in state["nodes"]) and state)

    scripts = [launch(FIRST, "--backend", backend) for backend in ("loopback", endpoint)]
    (loopback, _), (live, notices) = map(outcome, scripts)
    for out in (loopback, live):
        assert re.search(r"s  mmba: .*s  proportional: .*Planned Mb/s.*\nn5 ", out, re.DOTALL)
    assert "Delivered Mb/s" in loopback
    assert "delivered" not in live.lower()
    assert "primary users" in notices
    assert status()["policy"] == found["policy"]


def test_the_tutorial_runs_in_a_jupyter_kernel(checkout, tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "jupyter"))
    cells = re.findall(r"```python\n(.*?)```", (checkout / "docs/tutorial.md").read_text(), re.DOTALL)
    cells.append("import asyncio; asyncio.get_running_loop(); print(trial.main(1, 'loopback'))")
    printed = []
    with run_kernel(cwd=str(tmp_path)) as kernel:
        for cell in cells:
            reply = kernel.execute_interactive(cell, output_hook=lambda m: printed.append(m["content"].get("text", "")))
            assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
    assert re.search("in virtual time.*mba plans.*cap_mbps=12.*on loopback", "".join(printed), re.DOTALL)
    assert (tmp_path / "result.json").exists()
