"""Measure how quickly the commands start, against a bare interpreter.

    python benchmarks/startup.py

Exits with 1 if `fairmesh --help` takes more than 0.3 s by the wall clock.
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from report import print_table

MAX_HELP_S = 0.3
ROUNDS = 15
BARE, HELP = "python -c pass", "fairmesh --help"
LINES = (BARE, HELP, "fairmesh --version", "fairmesh plan --help", "fairmesh-agent --help")


def processor_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(line):
    """Return wall and CPU seconds. Bytecode may be written, since an installed package has it."""
    program, *arguments = line.split()
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    began_s, used_s = time.perf_counter(), processor_s()
    subprocess.run(
        [Path(sys.executable).with_name(program), *arguments], capture_output=True, check=True, env=environment
    )
    return time.perf_counter() - began_s, processor_s() - used_s


def main():
    # The commands alternate, so that a busy machine slows all alike.
    rounds = [{line: measure(line) for line in LINES} for _ in range(ROUNDS)]
    wall_s, cpu_s = ({line: median(one[line][kind] for one in rounds) for line in LINES} for kind in (0, 1))
    rows = [[line, f"{wall_s[line]:.3f}", f"{cpu_s[line]:.3f}", f"{cpu_s[line] / cpu_s[BARE]:.1f}"] for line in LINES]
    print_table(f"Medians of {ROUNDS} starts", ["Command", "Wall s", "Processor s", "Times bare Python"], rows)
    return int(wall_s[HELP] > MAX_HELP_S)


if __name__ == "__main__":
    sys.exit(main())
