"""A figure's style, size and fonts. Nothing is told apart by hue alone, and the same input gives the same bytes."""

import base64
import io
import logging
import math
import re
import string
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rich.cells import cell_len

from fairmesh.formats.files.output import refuse_overwriting, write_whole
from fairmesh.formats.files.source import OnNotice
from fairmesh_agent.common.errors import FairmeshError, InputError, suggest
from fairmesh_agent.common.text import printable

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
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_CM_PER_INCH = 2.54
_DEFAULT_FONT = "DejaVu Sans"
_MAX_NAME = 36
_MAX_LABEL = 200
_TITLE_PT = 9
_TITLE_LINE_CM = 0.5
_TITLE_LETTERS_PER_CM, _LABEL_LETTERS_PER_CM = 5.3, 6.5
ROW_CM = 0.28
"""The minimum height of a labelled row."""


def line_style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def marker_style(number: int) -> dict[str, Any]:
    """Markers are hollow, so that equal values do not hide each other."""
    marker = _MARKERS[number % len(_MARKERS)]
    return line_style(number) | {"marker": marker, "markerfacecolor": "none", "markeredgewidth": 0.8}


def bar_style(number: int) -> dict[str, Any]:
    hatch = _HATCHES[number % len(_HATCHES)]
    return {"color": line_style(number)["color"], "hatch": hatch, "edgecolor": "black", "linewidth": 0.4}


def check_output(path: Path, inputs: Collection[Path] = ()) -> None:
    """Raise now, before any long work, if the figure could not be written."""
    if path.suffix[1:].lower() not in _UNDATED:
        raise InputError(f"{path}: a figure's name must end in .svg, .pdf or .png")
    refuse_overwriting(path, inputs)
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
    require_matplotlib()


def require_matplotlib() -> None:
    for library in ("matplotlib", "fontTools"):
        logging.getLogger(library).setLevel(logging.ERROR)
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise FairmeshError("figures need Matplotlib: pip install 'fairmesh[plots]'") from None


class Captions(NamedTuple):
    """The user's own words for a figure."""

    title: str | None = None
    x_labels: Sequence[str] = ()
    y_labels: Sequence[str] = ()
    """One for each different label that such axes have, in the order of the panels."""
    renamings: Sequence[str] = ()
    """Each is NAME=TEXT. It stays whole, since both a policy's name and the text may hold an equals sign."""


class Sheet:
    """The canvas for a drawing function, which calls `begin` first and passes all user text through `name`."""

    figure: Any

    def __init__(self, file_format: str, width_cm: float | None, captions: Captions) -> None:
        self._format = file_format
        self._captions = captions
        self._names: dict[str, None] = {}
        """All that could have been renamed."""
        self._are_axes_labelled = False
        self._width_cm = width_cm
        self._fonts = Fonts()
        self._characters = set(string.printable + "\N{MINUS SIGN}")
        self.missing_glyphs: set[str] = set()

    def width_cm(self, wide: bool = False) -> float:
        return self._width_cm or (PAGE_CM if wide else COLUMN_CM)

    def begin(self, height_cm: float, wide: bool = False) -> Any:
        from matplotlib.figure import Figure

        self._width_cm = self.width_cm(wide)
        title = textwrap.wrap(self._captions.title or "", int(self._width_cm * _TITLE_LETTERS_PER_CM))
        height_cm += _TITLE_LINE_CM * len(title)
        self.figure = Figure(figsize=(self._width_cm / _CM_PER_INCH, height_cm / _CM_PER_INCH), layout="constrained")
        if title:
            self.figure.suptitle("\n".join(self._shown(line, _MAX_LABEL) for line in title), fontsize=_TITLE_PT)
        return self.figure

    def name(self, text: str, longest: int = _MAX_NAME) -> str:
        """Make a name drawable, or give what the user calls it."""
        return self.label(text, text, longest)

    def label(self, name: str, default: str, longest: int = 48) -> str:
        """Give what the user calls a thing, by its name or by its default label, or else that default."""
        self._names |= dict.fromkeys((name, default))
        for renaming in reversed(self._captions.renamings):
            for old in (name, default):
                if renaming.startswith(f"{old}="):
                    return self._shown(renaming[len(old) + 1 :], _MAX_LABEL)
        return self._shown(default, longest)

    def _shown(self, text: str, longest: int) -> str:
        """Long text loses its middle, since names tend to differ at their ends."""
        shown = "".join(map(self._drawable, printable(text)))
        if cell_len(shown) > longest:
            kept = max(1, len(shown) * (longest - 1) // cell_len(shown) // 2)
            shown = f"{shown[:kept]}\N{HORIZONTAL ELLIPSIS}{shown[-kept:]}"
        self._characters.update(shown)
        return shown

    def name_rows(self, axes: Any, names: Sequence[str], height_cm: float) -> None:
        """Label the rows from the top, skipping some if not all fit."""
        rows = range(0, len(names), max(1, math.ceil(len(names) * ROW_CM / height_cm - 1e-6)))
        axes.set_yticks(rows, [self.name(names[row]) for row in rows], fontsize=SMALL_PT)
        axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
        axes.tick_params(axis="y", length=2)

    def legend(self, handles: Mapping[str, Any]) -> None:
        """Put a legend above the panels, or below if a title is there, in as many columns as fit."""
        place = "outside lower center" if self._captions.title else "outside upper center"
        labels = [self.name(label, 48) for label in handles]
        placeholders = ["-"] * len(labels)  # Matplotlib would drop a label that begins with an underscore.
        for columns in range(len(labels), 0, -1):
            legend = self.figure.legend(handles.values(), placeholders, loc=place, ncols=columns)
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set(text=label, fontfamily=self._fonts.families)
            if columns == 1 or legend.get_window_extent().width < 0.98 * self.figure.bbox.width:
                return
            legend.remove()

    def settle(self) -> None:
        """Fix the panels' positions, so that they can be measured."""
        self._label_axes()
        self._apply_fonts()
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")

    def render(self) -> bytes:
        self._label_axes()
        for renaming in self._captions.renamings:
            if not any(renaming.startswith(f"{name}=") for name in self._names):
                old = renaming.rpartition("=")[0]
                raise InputError(f"--label {renaming}: the figure shows no {old!r}; {suggest(old, self._names)}")
        self._apply_fonts()
        self.figure.savefig(image := io.BytesIO(), format=self._format, metadata=_UNDATED[self._format])
        if self._format != "svg":
            return image.getvalue()
        svg = re.sub(rb"<!DOCTYPE[^>]*>\n", b"", image.getvalue(), count=1)  # The doctype names a remote host.
        return self._fonts.embed(svg, "".join(sorted(self._characters)))

    def _label_axes(self) -> None:
        if self._are_axes_labelled:
            return
        self._are_axes_labelled = True
        panels = [axes for axes in self.figure.axes if axes.axison and axes.get_label() != "<colorbar>"]
        for letter, texts in (("x", self._captions.x_labels), ("y", self._captions.y_labels)):
            if not texts:
                continue
            labels = [getattr(axes, f"{letter}axis").label for axes in panels]
            labels = [label for label in labels if label.get_text()] or labels[:1]
            defaults = list(dict.fromkeys(label.get_text() for label in labels))
            if len(texts) != len(defaults):
                wanted = f"give one for each of {', '.join(map(repr, defaults))}" if defaults else "it has no axes"
                raise InputError(f"--{letter}label: {len(texts)} given, which does not suit this figure; {wanted}")
            for label in labels:
                label.set_text(self._shown(texts[defaults.index(label.get_text())], _MAX_LABEL))
        if self._captions.y_labels or self._captions.renamings:  # the panels were sized for the default labels
            for axes in panels:
                height_cm = axes.get_position().height * self.figure.get_figheight() * _CM_PER_INCH
                letters = max(26, int(height_cm * _LABEL_LETTERS_PER_CM))
                axes.yaxis.label.set_text(textwrap.fill(axes.get_ylabel(), letters))

    def _apply_fonts(self) -> None:
        import matplotlib
        from matplotlib.text import Text

        families = matplotlib.rcParams["font.family"] = [*self._fonts.families, "sans-serif"]
        for text in self.figure.findobj(Text):
            text.set_fontfamily(families)

    def _drawable(self, character: str) -> str:
        # An SVG's viewer may have a font that this machine lacks.
        if self._fonts.find(character) or self._format == "svg":
            return character
        self.missing_glyphs.add(character)
        return ascii(character)[1:-1]


Drawing = Callable[[Sheet], None]


def save_figure(
    draw: Drawing, path: Path, width_cm: float | None, on_notice: OnNotice, captions: Captions | None = None
) -> None:
    """Draw and write a figure. This ignores the user's matplotlibrc, and restores Matplotlib's settings."""
    check_output(path)
    import matplotlib.style

    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("error", "constrained_layout not applied")
        sheet = Sheet(path.suffix[1:].lower(), width_cm, captions or Captions())
        try:
            draw(sheet)
            image = sheet.render()
        except UserWarning:
            raise InputError(f"{path}: the labels leave no room for the figure; give a larger --width") from None
    with write_whole(path) as stream:
        stream.buffer.write(image)
    if sheet.missing_glyphs:
        some = "".join(sorted(sheet.missing_glyphs)[:5])
        on_notice(f"no font here has {some}, so such characters are shown as codes; install one, or write SVG")


class Fonts:
    """Matplotlib's own font, and the system fonts that names in other scripts need."""

    def __init__(self) -> None:
        from matplotlib import font_manager

        self._paths: dict[str, str] = {_DEFAULT_FONT: font_manager.findfont(_DEFAULT_FONT)}

    @property
    def families(self) -> list[str]:
        return list(self._paths)

    def find(self, character: str) -> bool:
        """Say whether any font has the character, and add that font to `families`."""
        from matplotlib import font_manager

        if any(ord(character) in _characters_of(path) for path in self._paths.values()):
            return True
        for family, path in _system_fonts():
            if family not in self._paths and ord(character) in _characters_of(path):
                font_manager.fontManager.addfont(path)  # Matplotlib's own list may be older than the font
                self._paths[family] = path
                return True
        return False

    def embed(self, svg: bytes, text: str) -> bytes:
        """Embed the glyphs of `text`, so that the SVG looks the same without these fonts."""
        faces = "".join(
            f"@font-face{{font-family:'{family}';src:url(data:font/woff;base64,{_subset(path, text)})}}"
            for family, path in self._paths.items()
        )
        return svg.replace(b"</style>", faces.encode() + b"</style>", 1)


@cache
def _characters_of(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    return frozenset(FT2Font(path).get_charmap())


@cache
def _system_fonts() -> list[tuple[str, str]]:
    """List each family's plainest face. TrueType comes first, since it embeds best in PDF."""
    faces = sorted(_faces(), key=lambda face: (face.style != "normal", abs(face.weight - 400), face.fname))
    plainest = {face.name: face.fname for face in reversed(faces)}
    return sorted(plainest.items(), key=lambda font: (not font[1].endswith(".ttf"), "Sans" not in font[0], font))


def _faces() -> Iterator[Any]:
    from matplotlib import font_manager, ft2font

    for path in font_manager.findSystemFonts():
        try:
            face = font_manager.ttfFontProperty(ft2font.FT2Font(path))
        except (OSError, RuntimeError, ValueError):  # a damaged or bitmap font
            continue
        # The name must be safe in a style sheet. "Last Resort" has only a placeholder for every character.
        name = face.name.replace(" ", "")
        if name.replace("-", "").isalnum() and "lastresort" not in name.lower():
            yield face


def _subset(path: str, text: str) -> str:
    from fontTools import subset, ttLib

    font = ttLib.TTFont(path, fontNumber=0, recalcTimestamp=False, recalcBBoxes=False, lazy=True)
    options = subset.Options(hinting=False, notdef_outline=True)
    options.drop_tables += ["kern", "MATH", "GPOS"]  # fine spacing, which takes most of the time
    subsetter = subset.Subsetter(options)
    subsetter.populate(text=text)
    subsetter.subset(font)
    font.flavor = "woff"
    font.save(packed := io.BytesIO())
    return base64.b64encode(packed.getvalue()).decode()
