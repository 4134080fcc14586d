"""A sensor that reads the output of rtl_power, hackrf_sweep or soapy_power."""

import math
import os
import select
import shutil
import signal
import stat
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.terminal import split_line
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.sensors import Reading
from fairmesh_agent.hardware.sensors.listening import MISSED_VISITS, ListeningSensor, unsensed
from fairmesh_agent.hardware.sensors.sweep.judge import Judge, Verdict
from fairmesh_agent.hardware.sensors.sweep.lines import MAX_LINE_BYTES, SweepLine, parse, read_recording
from fairmesh_agent.hardware.sensors.sweep.spectrum import Panorama, SweepHop, recorded
from fairmesh_agent.protocol.messages import Band, QuietPeriod

_FALSE_ALARM_RATE = 0.01
_JUDGING_GAP_S = 0.1
_START_UP_S = 10.0
_CLOCK_SLACK_S = 0.05

_CHUNK_BYTES = 2**16
_TAIL_BYTES = 2**22
_WAIT_S = 0.05
_GRACE_S = 1.0


class SweepSensor(ListeningSensor):
    """Runs a `command`, follows a `file` or pipe, or trusts a `recording` for `trust_for_s`.

    A live line covers the `sweep_s` before its time stamp. With `hears_mesh`, it counts only if all that time was a
    quiet period, which the sensor requests once every `revisit_s`.
    """

    def __init__(
        self,
        command: Sequence[str] | None = None,
        file: str | None = None,
        recording: str | None = None,
        noise_floor_db: float | None = None,
        threshold_db: float | None = None,
        peak_db: float | None = None,
        sweep_s: float = 1.0,
        hears_mesh: bool = True,
        revisit_s: float = 30.0,
        trust_for_s: float = 60.0,
        false_alarm_rate: float | None = None,
        margin_db: float | None = None,
    ) -> None:
        super().__init__()
        _check_source(command, file, recording)
        if noise_floor_db is not None:
            check_number("noise_floor_db", noise_floor_db, -300, 300)
        for name, level_db in (("threshold_db", threshold_db), ("peak_db", peak_db), ("margin_db", margin_db)):
            if level_db is not None:
                check_number(name, level_db, 0, 100)
        if false_alarm_rate is not None:
            check_number("false_alarm_rate", false_alarm_rate, 1e-9, 0.5)
        if threshold_db is not None and (margin_db is not None or false_alarm_rate is not None):
            raise InputError("margin_db and false_alarm_rate have no meaning beside a fixed threshold_db")
        check_number("sweep_s", sweep_s, 0.01, 45)
        check_number("revisit_s", revisit_s, 0.1, 3600)
        check_number("trust_for_s", trust_for_s, 0, 86_400)
        if not isinstance(hears_mesh, bool):
            raise InputError(f"hears_mesh must be true or false, not {hears_mesh!r}")
        self._command, self._path, self._sweep_s = command, Path(file or recording or ""), sweep_s
        self._judge = Judge(noise_floor_db, threshold_db, peak_db, false_alarm_rate or _FALSE_ALARM_RATE, margin_db)
        self._recorded = recorded(read_recording(self._path)) if recording else None
        self._trust_for_s, self._expires_s = trust_for_s, math.inf

        # Sweeps are not aligned with quiet periods, so a period must hold two. A stamp may also be a second out.
        stamp_s = 0 if command and Path(command[0]).name == "hackrf_sweep" else 1
        whole_sweep_s = 2 * sweep_s + stamp_s + 2 * _CLOCK_SLACK_S
        self.max_age_s = sweep_s + whole_sweep_s
        if recording:
            structlog.get_logger().warning("sensor.goes_by_a_recording", file=recording, for_s=trust_for_s)
        elif hears_mesh:
            if revisit_s < 2 * whole_sweep_s:
                raise InputError(f"revisit_s must be at least {2 * whole_sweep_s:g}, twice the silence of one visit")
            self.quiet_period = self.hush = QuietPeriod(round(whole_sweep_s * 1e6), round(revisit_s * 1e6))
            self.max_age_s = MISSED_VISITS * revisit_s

    def configure(self, bands: Mapping[int, Band]) -> None:
        if self._recorded is None:
            super().configure(bands)
        else:
            self._bands, self._findings = bands, self._judge.findings(self._recorded, bands)

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        if self._recorded is not None:
            self._expires_s = min(self._expires_s, now_s + self._trust_for_s)
            if now_s >= self._expires_s:
                self._fail(FairmeshError(f"the recording's trust_for_s of {self._trust_for_s:g} s has run out"))
        return super().read(channels, now_s)

    def judged(self) -> tuple[Sequence[SweepHop], Mapping[int, Verdict]]:
        """Return the last hops that were judged, and each channel's verdict."""
        return self._judge.last

    def _listen(self) -> None:
        feed = Tool(self._command, _START_UP_S + 3 * self._sweep_s) if self._command else GrowingFile(self._path)
        panorama, unfinished = Panorama(), b""
        trouble, due_s, news = "no line has come yet", 0.0, False
        with closing(feed):
            while not self._closed.is_set():
                *whole, unfinished = (unfinished + feed.take()).split(b"\n")
                if len(unfinished) > MAX_LINE_BYTES:
                    raise InputError(f"a line of the sweep is longer than the limit of {MAX_LINE_BYTES >> 20} MB")
                for data in whole:
                    if not (text := split_line(data.decode("utf-8-sig", errors="replace"))[1]).strip():
                        continue
                    try:
                        line = parse(text)
                        sensed_at_s = self._began_s(line)
                    except InputError as error:
                        trouble = str(error)
                    else:
                        panorama.add(line, sensed_at_s)
                        trouble = "no recent lines, or too few to average"
                    news = True
                # A tool that fails as it starts stays reported until it prints again.
                if (now_s := time.monotonic()) >= due_s and (news or not (self._findings or self._fault)):
                    self._publish_findings(panorama, now_s, trouble)
                    # Judge a large sweep less often, to leave the interpreter to the agent's slots.
                    due_s, news = now_s + max(_JUDGING_GAP_S, 10 * (time.monotonic() - now_s)), False

    def _began_s(self, line: SweepLine) -> float:
        """Return the monotonic start of the line's measurement. Raise InputError if it does not count."""
        now_s, wall_s = time.monotonic(), time.time()
        earliest_s, latest_s = (at_s - wall_s + now_s for at_s in line.ended(wall_s))
        began_s = earliest_s - self._sweep_s
        if earliest_s > now_s + _CLOCK_SLACK_S:
            raise InputError(f"a line is dated {line.stamp}, in the future: check the tool's clock and time zone")
        if now_s - began_s >= self.max_age_s:
            raise InputError(f"the last line is stale, from {line.stamp}; an old file goes under `recording`")
        if self.quiet_period and not self._quiet.cover(began_s, min(latest_s, now_s)):
            raise InputError("no whole sweep has fallen within a quiet period")
        return began_s

    def _publish_findings(self, panorama: Panorama, now_s: float, trouble: str) -> None:
        panorama.forget(now_s - self.max_age_s)
        bands, hops = self._bands, [hop for hop in panorama.hops.values() if hop.steady]
        self._publish(bands, self._judge.findings(hops, bands) if hops else dict.fromkeys(bands, unsensed(trouble)))


def _check_source(command: object, file: object, recording: object) -> None:
    if sum(source is not None for source in (command, file, recording)) != 1:
        raise InputError("give one of command, file and recording")
    for name, path in (("file", file), ("recording", recording)):
        if path is not None and not (isinstance(path, str) and path and "\0" not in path):
            raise InputError(f"{name} must be a path, not {path!r}")
    if command is not None:
        if not (isinstance(command, list | tuple) and command and all(isinstance(word, str) for word in command)):
            raise InputError(f'command must be a list of words, such as ["rtl_power", "-i", "1"], not {command!r}')
        if not shutil.which(command[0]):
            raise InputError(f"command: {command[0]!r} is not installed, or not on the PATH")


class Tool:
    """A running sweep command. It has failed if it ends, or prints nothing for `timeout_s`."""

    def __init__(self, command: Sequence[str], timeout_s: float) -> None:
        self._name = command[0]
        self._timeout_s = timeout_s
        self._heard_s = time.monotonic()
        self._error_text = b""
        self._process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
        )
        assert self._process.stdout and self._process.stderr
        self._output = self._process.stdout.fileno()
        self._pipes = [self._process.stderr.fileno(), self._output]

    def take(self) -> bytes:
        for pipe in select.select(self._pipes, [], [], _WAIT_S)[0]:
            data = os.read(pipe, _CHUNK_BYTES)
            if pipe == self._output:
                if not data:
                    raise self._error("has ended")
                self._heard_s = time.monotonic()
                return data
            self._error_text = (self._error_text + data)[-1000:]
            if not data:
                self._pipes.remove(pipe)
        if time.monotonic() - self._heard_s > self._timeout_s:
            raise self._error(f"has printed no sweep for {self._timeout_s:g} s")
        return b""

    def close(self) -> None:
        """End the whole process group, since the command may be a script around the tool."""
        with self._process:
            for ending in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(self._process.pid, ending)
                    self._process.wait(_GRACE_S)

    def _error(self, what: str) -> FairmeshError:
        last_lines = self._error_text.decode(errors="replace").strip().splitlines()[-1:]
        return FairmeshError(": ".join([f"{self._name} {what}", *(repr(words[:120]) for words in last_lines)]))


class GrowingFile:
    """Follows a file or named pipe that a tool writes, even if it is replaced or truncated."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = self._open()

    def take(self) -> bytes:
        with suppress(BlockingIOError):
            if data := os.read(self._descriptor, _CHUNK_BYTES):
                return data
        time.sleep(_WAIT_S)
        now = self._path.stat()
        shortened = stat.S_ISREG(now.st_mode) and now.st_size < os.lseek(self._descriptor, 0, os.SEEK_CUR)
        if shortened or not os.path.samestat(now, os.fstat(self._descriptor)):
            old, self._descriptor = self._descriptor, self._open()
            os.close(old)
            return b"\n"
        return b""

    def close(self) -> None:
        os.close(self._descriptor)

    def _open(self) -> int:
        descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        if os.fstat(descriptor).st_size > _TAIL_BYTES:
            os.lseek(descriptor, -_TAIL_BYTES, os.SEEK_END)
        return descriptor
