"""The style that all figures share. Nothing is distinguished by hue alone."""

from typing import Any

COLUMN_CM = 8.5
PAGE_CM = 17.8
SMALL_PT = 6.5

BLUE, ORANGE, GREEN, VERMILION, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9"
DARK, GREY, PALE = "#333333", "#999999", "#D0D0D0"
SCALE = "viridis"
"""This colour map's lightness rises steadily, so it survives printing in grey."""

# Okabe and Ito's colours. The lists differ in length, so that their combinations are slow to repeat.
_COLOURS = (BLUE, ORANGE, GREEN, VERMILION, SKY, "#CC79A7", DARK)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>P"
_HATCHES = ("", "//////", "......", "xxxxxx", "\\\\\\\\\\\\", "++++", "oooo", "||||||")

SETTINGS = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 9),
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.4,
    "savefig.dpi": 300,
    "text.parse_math": False,  # a node may be called $x$
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "fairmesh",  # Otherwise ids are random.
}


def line_style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def marker_style(number: int) -> dict[str, Any]:
    """Markers are hollow, so that equal values do not hide each other."""
    marker = _MARKERS[number % len(_MARKERS)]
    return line_style(number) | {"marker": marker, "markerfacecolor": "none", "markeredgewidth": 0.8}


def bar_style(number: int) -> dict[str, Any]:
    hatch = _HATCHES[number % len(_HATCHES)]
    return {"color": line_style(number)["color"], "hatch": hatch, "edgecolor": "black", "linewidth": 0.4}
