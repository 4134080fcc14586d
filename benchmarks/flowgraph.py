"""How soon the driver reports a flowgraph whose thread has died, or whose device has stopped.

    python benchmarks/flowgraph.py [--runs N]

Needs GNU Radio and python3-soapysdr, and uses the tests' stand-ins for the devices. Exits with 1 if a dead thread
took over a second.
"""

import argparse
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.drivers.gnuradio import GnuRadioDriver
from fairmesh_agent.protocol.messages import Band

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = [ROOT / "tests/hardware/gnuradio/stand_ins.py", ROOT / "examples/gnuradio/flowgraph.py"]
DEVICES = {"B210": ["--radio=uhd"], "HackRF": ["--radio=soapy", "--sample-rate=8e6"]}
FAULTS = ("sender dies", "receiver dies", "sender stalls", "receiver stalls")


def seconds_to_report(flags: list[str], fault: str) -> float:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        ends = f"ipc://{folder}/in", f"ipc://{folder}/out"
        flags = [*flags, f"--device={folder}/a", f"--to-flowgraph={ends[0]}", f"--from-flowgraph={ends[1]}"]
        command = ["/usr/bin/python3", "-B", *map(str, SCRIPTS), *flags]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        if not process.stdout or b"ready\n" not in iter(process.stdout.readline, b""):
            sys.exit("the flowgraph does not start: run `make system-packages`")
        driver = stack.enter_context(closing(GnuRadioDriver(*ends, gain_db=20, latency_s=2, timeout_s=10)))
        driver.configure({1: Band(1, 915, 0.5)}, None)
        driver.time_retune(0, 1)
        driver.activate(0, 1, "peer", broken_s := time.monotonic(), broken_s + 10)
        (folder / "a.fault").write_text(fault)
        driver.send(0, b"x")
        try:
            while time.monotonic() < broken_s + 10:
                driver.check()
                time.sleep(0.01)
        except DriverError:
            return time.monotonic() - broken_s
        return float("inf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs, missed = parser.parse_args().runs, False
    for device, flags in DEVICES.items():
        for fault in FAULTS:
            longest_s = max(seconds_to_report(flags, fault) for _ in range(runs))
            missed |= fault.endswith("dies") and longest_s > 1
            print(f"{device}, {fault}: at most {longest_s:.2f} s", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
