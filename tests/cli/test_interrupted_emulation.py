import signal
import subprocess

import pytest


def interrupted(start, checkout, number, *flags):
    process = start(
        "fairmesh", "emulate", checkout / "examples/office.json", "--duration=600", *flags, stderr=subprocess.PIPE
    )
    assert any("plan 1 in force" in line for line in process.stderr)
    process.send_signal(number)
    told = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    return told


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_watched_run_keeps_its_trace_and_says_that_it_has_no_results(fairmesh, start, checkout, tmp_path, number):
    trace, results = tmp_path / "trace.jsonl", tmp_path / "results.json"
    told = interrupted(start, checkout, number, "--http=0", "--trace", trace, "--results", results)
    assert f"{trace} holds its trace" in told
    assert f"only a whole run is saved to {results}" in told
    assert list(tmp_path.iterdir()) == [trace]
    replayed = fairmesh("replay", trace)
    assert replayed.returncode == 0
    assert "is cut off at" in replayed.stderr


def test_another_run_says_why_it_has_no_trace(start, checkout, tmp_path):
    trace = tmp_path / "trace.jsonl"
    assert f"only a whole run is saved to {trace}" in interrupted(start, checkout, signal.SIGINT, "--trace", trace)
