import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_every_script_runs_and_is_listed(script):
    done = subprocess.run([sys.executable, script], text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Mb/s" in done.stdout
    if script.name == "learn_channels.py":
        rewards = dict(re.findall(r"(?m)^(.*?) +reward ([\d.]+)", done.stdout))
        assert float(rewards["learned"]) > float(rewards["random free"]) > float(rewards["random"])
    assert f"`{script.name}`" in (EXAMPLES / "README.md").read_text()


def test_the_first_experiment_is_short():
    assert len((EXAMPLES / "first_experiment.py").read_text().splitlines()) <= 25
