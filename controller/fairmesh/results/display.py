"""Tables and notices, for commands and scripts. Results go to stdout, and everything else to stderr.

Rich and the model are imported late, so that --help is quick.
"""

import json
import math
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache
from io import StringIO
from itertools import islice
from typing import TYPE_CHECKING, Any

from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from fairmesh.interference.budget import LinkBudget

_UNWRAPPED_WIDTH = 10_000
_MAX_LINK_ROWS = 40
_SLOW_MBPS, _NOTHING_MBPS = 0.1, 1e-6


@cache
def stdout() -> "Console":
    return _console(to_stderr=False)


@cache
def stderr() -> "Console":
    return _console(to_stderr=True)


def _console(to_stderr: bool) -> "Console":
    """A console that reads no markup, and neither wraps nor pads a line on its way to a file or a pipe."""
    from rich.console import Console

    class Piped(Console):
        def print(self, *objects: Any, **options: Any) -> None:
            with self.capture() as captured:
                super().print(*objects, **options)
            self.file.write(re.sub(r" +\n", "\n", captured.get()))
            self.file.flush()

    kind, width = (Console, None) if (sys.stderr if to_stderr else sys.stdout).isatty() else (Piped, _UNWRAPPED_WIDTH)
    return kind(stderr=to_stderr, width=width, markup=False, emoji=False, highlight=False)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def print_json(document: object, indent: int | None = None) -> None:
    print(json.dumps(document, allow_nan=False, indent=indent))


def print_notice(*texts: str) -> None:
    for text in texts:
        print(f"note: {printable(text)}", file=sys.stderr)


def print_error(text: str) -> None:
    print(f"error: {printable(text)}", file=sys.stderr)


def table(*headings: str, numbers: tuple[str, ...] = ()) -> "Table":
    """Make an empty table with columns of text, then right-aligned columns of numbers."""
    from rich import box
    from rich.table import Table

    result = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False)
    for heading in headings:
        result.add_column(printable(heading), overflow="fold")
    for heading in numbers:
        result.add_column(printable(heading), justify="right", overflow="fold")
    return result


def summaries() -> dict[str, Callable[[Collection[float]], float]]:
    from fairmesh.model.plan import jain_index

    return {"Minimum": min, "Total": sum, "Jain's index": jain_index}


def bandwidth_table(
    columns: Mapping[str, Mapping[str, Any]],
    wait_s: Mapping[str, float] | None = None,
    unsummed: Collection[str] = (),
    among: Collection[str] | None = None,
) -> "Table":
    """Make a table with a row for each node, then the minimum, the total and Jain's index.

    `columns` maps a heading to Mb/s by node. Headings in `unsummed` hold other figures, which get no summary.
    Where columns cover different nodes, `among` names those that the summaries count, so that they compare.
    """
    nodes = dict.fromkeys(node for by_node in columns.values() for node in by_node)
    if wait_s:
        columns, unsummed = {**columns, "Worst wait s": wait_s}, {*unsummed, "Worst wait s"}
    result = table("Node", numbers=tuple(columns))
    decimals = decimals_for(mbps for heading in columns.keys() - {*unsummed} for mbps in columns[heading].values())
    for node in nodes:
        cells = (figure(of.get(node), 3 if heading in unsummed else decimals) for heading, of in columns.items())
        result.add_row(printable(node), *cells)
    result.add_section()
    if among is not None:
        columns = {heading: {node: mbps[node] for node in among if node in mbps} for heading, mbps in columns.items()}
    for label, summary in summaries().items():
        cells = (
            "" if heading in unsummed else figure(summary(mbps.values()) if mbps else None, decimals)
            for heading, mbps in columns.items()
        )
        result.add_row(label, *cells, style="bold")
    return result


def print_link_budgets(links: Collection["LinkBudget"], max_rows: int | None = _MAX_LINK_ROWS) -> None:
    """Print a row for each of the first links, and a blank line. Nothing is printed if there are none."""
    if not links:
        return
    rows = table("Link", "Mb/s (cells)", "Channels", numbers=("Signal dBm", "SINR dB", "Margin dB"))
    for link in islice(links, max_rows):
        cells = Counter[float]()
        for rate in link.rates:
            cells[rate.mbps] += rate.cells
        rows.add_row(
            printable(f"{link.a} - {link.b}"),
            ", ".join(f"{mbps:g} ({count})" for mbps, count in cells.items()),
            ", ".join(map(str, sorted({rate.channel for rate in link.rates}))),
            *(figure(db, 1) for db in (link.signal_dbm, link.sinr_db, link.margin_db)),
        )
    stdout().print(rows)
    if hidden := len(links) - rows.row_count:
        stdout().print(f"and {counted(hidden, 'more link')}, with no less margin")
    stdout().print()


def plain_lines(rows: "Table") -> list[str]:
    """Render a table with ASCII rules and no styles, for a string that may be printed anywhere."""
    from rich.box import Box
    from rich.console import Console

    rows.box, rows.padding = Box(str(rows.box).replace("─", "-")), (0, 1, 0, 0)
    text = StringIO()
    Console(file=text, width=_UNWRAPPED_WIDTH, color_system=None, force_jupyter=False, markup=False, emoji=False).print(
        rows
    )
    return [line.rstrip() for line in text.getvalue().splitlines()]


def print_facts(facts: Mapping[str, object], notes: Iterable[str] = (), width: int = 18) -> None:
    for label, fact in (*facts.items(), *(("Note", note) for note in notes)):
        stdout().print(f"{label + ':':<{width}}{printable(fact)}", soft_wrap=True)


def figure(value: float | None, decimals: int = 3) -> str:
    return "-" if value is None else f"{value:z.{decimals}f}"


def decimals_for(mbps: Iterable[float | None], usual: int = 3) -> int:
    """Enough decimals to give the least of these rates three figures, if it is as slow as those of 802.15.4."""
    least = min((rate for rate in mbps if rate and rate >= _NOTHING_MBPS), default=_SLOW_MBPS)
    return usual if least >= _SLOW_MBPS else min(6, 2 - math.floor(math.log10(least)))
