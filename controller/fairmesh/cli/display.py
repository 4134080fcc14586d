"""Results to stdout, everything else to stderr. Rich and the model are imported late, so that --help is quick."""

import json
import re
import sys
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_UNWRAPPED_WIDTH = 10_000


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


def print_notice(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


def print_error(text: str) -> None:
    print(f"error: {printable(text)}", file=sys.stderr)


def table(*headings: str, numbers: tuple[str, ...] = ()) -> "Table":
    """An empty table in the house style: columns of text, then right-aligned columns of numbers."""
    from rich import box
    from rich.table import Table

    result = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False)
    for heading in headings:
        result.add_column(printable(heading), overflow="fold")
    for heading in numbers:
        result.add_column(printable(heading), justify="right", overflow="fold")
    return result


def bandwidth_table(columns: Mapping[str, Mapping[str, float]], wait_s: Mapping[str, float] | None = None) -> "Table":
    """A row for each node, then the minimum, the total and Jain's index. `columns` maps a heading to Mb/s by node."""
    from fairmesh.model.plan import jain_index

    result = table("Node", numbers=(*columns, *(["Worst wait s"] if wait_s else [])))
    per_node = [*columns.values(), *([wait_s] if wait_s else [])]
    for node in dict.fromkeys(node for mbps in columns.values() for node in mbps):
        result.add_row(printable(node), *(_figure(by_node.get(node)) for by_node in per_node))
    result.add_section()
    for label, summary in (("Minimum", min), ("Total", sum), ("Jain's index", jain_index)):
        figures = (_figure(summary(mbps.values()) if mbps else None) for mbps in columns.values())
        result.add_row(label, *figures, style="bold")
    return result


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:z.3f}"
