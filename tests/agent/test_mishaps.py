"""Slow readers, hung disks and bugs cost an agent no more than they must."""

import os
import threading
import time
from contextlib import closing
from random import Random

import pytest
from structlog.testing import capture_logs

from agent.test_core import SCHEDULE, Bench
from control.deployment import until
from fairmesh_agent.common.writer import Writer
from fairmesh_agent.hardware.sensors.static import StaticSensor
from fairmesh_agent.runtime.guard import GuardedShell


@pytest.mark.parametrize("seed", range(6))
def test_each_line_is_written_whole_or_counted_in_its_place(seed):
    random, (reading, writing) = Random(seed), os.pipe()
    os.set_blocking(writing, seed % 2 == 0)
    writer = Writer(writing, lambda count, _: b"lost %d\n" % count, max_queued_bytes=20_000)
    lines, data = [b"%d %s" % (number, b"x" * random.randrange(6000)) for number in range(500)], b""
    for number, line in enumerate(lines):
        if writer.write(line + b"\n") and number > 100:
            data += os.read(reading, random.randrange(1, len(line) + 1))
    threading.Thread(target=writer.close).start()
    with os.fdopen(reading, "rb") as rest:
        data += rest.read()
    at = lost = 0
    for line in data.splitlines():
        count = int(line[5:]) if line.startswith(b"lost ") else 0
        assert count or line == lines[at]
        at, lost = at + (count or 1), lost + count
    assert at == len(lines)
    assert lost == writer.lost > 0


def test_a_hung_taken_file_makes_the_reading_stale(tmp_path, monkeypatch):
    disk_answers, real_open = threading.Event(), os.open
    with closing(StaticSensor(taken_file=str(tmp_path / "taken"))) as sensor:
        until(lambda: sensor.read(frozenset({1}), 1) == ({1}, 1))
        monkeypatch.setattr(os, "open", lambda *arguments: disk_answers.wait() and real_open(*arguments))
        assert [sensor.read(frozenset({1}), now_s).sensed_at_s for now_s in (2, 3)] == [1, 1]
        assert "slow to read" in sensor.trouble
        disk_answers.set()
        until(lambda: sensor.read(frozenset({1}), 4) == ({1}, 4))


def test_an_error_silences_the_radios_until_the_newest_schedule_comes_again():
    bench = Bench().run_to(0.51)
    newer = SCHEDULE._replace(revision=2, channels=(1, 3))
    bench.configure = lambda _: 1 / 0
    bench.on_readable = lambda: bench.hear(newer)
    guarded = GuardedShell(bench, lambda _: bench.core.recover(bench.now_s))
    with capture_logs() as logged:
        began_s = time.monotonic()
        for _ in range(20):
            guarded.on_readable()
        assert 1 <= len(logged) <= 1 + time.monotonic() - began_s
    assert "ZeroDivisionError" in logged[0]["reason"]

    configured = []
    bench.configure = configured.append
    bench.hear(SCHEDULE).run_to(1)
    assert bench.windows[-1][1] == 0.51
    assert bench.report()["revision"] == 0
    bench.hear(newer).run_to(2.9)
    assert configured
    assert bench.windows[-1][1] > 2.8
