import gc
import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings
from structlog.testing import capture_logs

from warm_start import WarmInterpreter

settings.register_profile(
    "fairmesh", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("fairmesh")

# A shell's background job ignores SIGINT, and so would every command that a test sends Ctrl-C to.
signal.signal(signal.SIGINT, signal.default_int_handler)

CHECKOUT = Path(__file__).resolve().parents[1]


def pytest_collection_modifyitems(items):
    """A long test that started last would leave the other workers idle."""
    items.sort(key=lambda item: not item.get_closest_marker("long"))


def pytest_collection_finish():
    """Spare the garbage collector from walking every module and test, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def _command_line(program, arguments):
    return [str(Path(sysconfig.get_path("scripts")) / program), *map(str, arguments)]


def _plain_environment(extra):
    """Output is compared as text, so the developer's colour settings must not reach the command."""
    kept = {name: value for name, value in os.environ.items() if name not in ("FORCE_COLOR", "TTY_COMPATIBLE")}
    return kept | (extra or {})


@pytest.fixture(scope="session")
def checkout():
    return CHECKOUT


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real meshes, which is no part of the repository."""
    folder = CHECKOUT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the reference cases and real meshes, which are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def fairmesh():
    """Run a command to its end: `fairmesh("plan", path, "--json")` gives a CompletedProcess with text output.

    With `fresh=True` it is the installed program, started from nothing and writing to pipes.
    """
    warm = WarmInterpreter(_plain_environment({})) if sys.platform == "linux" else None

    def run(*arguments, program="fairmesh", env=None, timeout=100, fresh=False, **options):
        command, env = _command_line(program, arguments), _plain_environment(env)
        may_be_warm = warm and program == "fairmesh" and not fresh and options.keys() <= {"cwd"}
        if may_be_warm and (done := warm.run(command, env, timeout, **options)):
            return done
        return subprocess.run(command, capture_output=True, text=True, env=env, timeout=timeout, **options)

    yield run
    if warm:
        warm.close()


@pytest.fixture
def start():
    """Start a command that ends with the test at the latest: `start("fairmesh-agent", "--node", "a")` gives a Popen.

    Its output goes to the test's own unless `stdout` or `stderr` is given.
    """
    started = []

    def spawn(program, *arguments, env=None, **options):
        process = subprocess.Popen(_command_line(program, arguments), text=True, env=_plain_environment(env), **options)
        started.append(process)
        return process

    yield spawn
    for process in started:
        process.terminate()
    for process in started:
        with process:
            try:
                process.wait(timeout=10)
            except subprocess.TimeoutExpired:
                process.kill()


@pytest.fixture
def logged():
    """The log's lines, whatever level an earlier test's command has set."""
    config = structlog.get_config()
    structlog.reset_defaults()
    with capture_logs() as lines:
        yield lines
    structlog.configure(**config)
