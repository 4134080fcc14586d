"""The `plot` command."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairmesh.results.display import print_notice, stderr
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.figures.sheet import Captions, Drawing

_MIN_WIDTH_CM, _MAX_WIDTH_CM = 6, 60

Width = Annotated[
    str | None,
    typer.Option(
        metavar="single|double|CM", help="One column, a full page, or centimetres. Default: depends on the figure."
    ),
]


def plot(
    path: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A plan; a run's --results, --json or --trace; a sweep's folder or CSV."),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="PATH", help="An .svg, .pdf or .png file.")],
    figure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For a plan: mesh, frame, bandwidth; if its scenario has radio, also links, signal, rate, margin."
            " For a run: timeline, bandwidth, routers, spectrum."
            " For a sweep: metrics, distribution. Default: the first that suits the file.",
        ),
    ] = None,
    width: Width = None,
    metrics: Annotated[
        list[str] | None,
        typer.Option("--metric", metavar="NAME", help="A sweep's metric to draw, such as ideal_jain. Repeatable."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A sweep's x axis: scenario, policy or an attribute.")
    ] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="A title above the figure.")] = None,
    x_labels: Annotated[list[str] | None, typer.Option("--xlabel", metavar="TEXT", help="The x axis's label.")] = None,
    y_labels: Annotated[
        list[str] | None,
        typer.Option("--ylabel", metavar="TEXT", help="The y axis's label. Repeat it for each quantity drawn."),
    ] = None,
    renamings: Annotated[
        list[str] | None,
        typer.Option(
            "--label", metavar="NAME=TEXT", help="What to call a policy, metric, attribute or node. Repeatable."
        ),
    ] = None,
) -> None:
    """Draw a plan, a run or a sweep, as publication-quality SVG, PDF or PNG."""
    from fairmesh.figures.choice import choose_drawing
    from fairmesh.figures.sheet import Captions, check_output

    for renaming in renamings or ():
        if "=" not in renaming:
            raise InputError(f"--label {renaming}: write NAME=TEXT, such as 'lmmba=Max-min fair'")
    width_cm = parse_width_cm(width)
    check_output(output, [path])
    with stderr().status("Reading"):
        drawing = choose_drawing(path, figure, metrics or (), against, print_notice)
    write_figure(drawing, output, width_cm, Captions(title, x_labels or (), y_labels or (), renamings or ()))


def parse_width_cm(text: str | None) -> float | None:
    from fairmesh.figures.sheet import COLUMN_CM, PAGE_CM

    if text is None:
        return None
    try:
        width_cm = {"single": COLUMN_CM, "double": PAGE_CM}.get(text) or float(text.removesuffix("cm"))
    except ValueError:
        width_cm = math.nan
    if not _MIN_WIDTH_CM <= width_cm <= _MAX_WIDTH_CM:
        raise InputError(f"--width must be single, double, or {_MIN_WIDTH_CM} to {_MAX_WIDTH_CM} cm, not {text!r}")
    return width_cm


def write_figure(drawing: "Drawing", output: Path, width_cm: float | None, captions: "Captions | None" = None) -> None:
    from fairmesh.figures.sheet import save_figure

    with stderr().status("Drawing"):
        save_figure(drawing, output, width_cm, print_notice, captions)
    print(printable(f"Wrote {output}"), file=sys.stderr)
