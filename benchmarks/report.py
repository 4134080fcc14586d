"""Progress bars and Markdown tables for the benchmarks."""

import sys

from rich.console import Console
from rich.progress import track


def with_progress(items, label):
    return track(items, label, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())


def print_table(title, heads, rows):
    print(f"\n### {title}\n")
    for row in (heads, ["---"] * len(heads), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
