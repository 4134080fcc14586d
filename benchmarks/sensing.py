"""The sweep sensor's misses and false alarms, on generated scans from many receivers.

    python benchmarks/sensing.py [--scans N]

Takes a few minutes, and prints Markdown tables. A level is that of a signal's bins, with their noise, over the floor.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from fairmesh_agent.common.logs import configure_logging
from report import print_table, with_progress

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from sensors.scans import RECEIVERS, errors

SIGNALS = (("wide", 2), ("wide", 3), ("wide", 6), ("wide", 10), ("carrier", 6), ("carrier", 15), ("burst", 10))
OCCUPANCIES = (0.2, 0.8)


def row(path, name, seeds):
    receiver = RECEIVERS[name]
    on_noise = errors(path, receiver, seeds)
    cells, beside = [], 0
    for kind, over_db in SIGNALS:
        counts = [errors(path, receiver, seeds, occupancy=share, over_db=over_db, kind=kind) for share in OCCUPANCIES]
        cells.append(" / ".join(f"{100 * missed / occupied:.0f}" if missed else "-" for missed, occupied, *_ in counts))
        beside += sum(counts)
    return name, *(f"{100 * alarms / empty:.1f}" for *_, alarms, empty in (on_noise, beside)), *cells


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scans", type=int, default=30, help="Scans of each kind.")
    seeds = range(1000, 1000 + parser.parse_args().scans)
    configure_logging("error")
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(Path(folder, "scan.csv"), name, seeds) for name in with_progress(RECEIVERS, "Measuring")]
    title = "Per cent of channels; misses with 20 % / 80 % of them occupied, where a dash is none"
    misses = (f"Missed: {kind}, {over_db} dB" for kind, over_db in SIGNALS)
    print_table(title, ("Scan", "False alarms on noise", "Beside signals", *misses), rows)


if __name__ == "__main__":
    main()
